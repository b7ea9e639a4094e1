"""Queues whose service rate follows a Markov chain (Huang, 2013)."""

from sojourn.models.modulated.model import ModulatedService

__all__ = ["ModulatedService"]
