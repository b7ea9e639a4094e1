"""The best setting of a model under constraints, and how it moves with a budget."""

from sojourn.studies.optimizing.optimum import Optimum, optimize, trade_off

__all__ = ["Optimum", "optimize", "trade_off"]
