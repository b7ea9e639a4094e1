"""Seeded simulation of any model, with confidence intervals."""

from sojourn.studies.simulation.result import Simulation, simulate

__all__ = ["Simulation", "simulate"]
