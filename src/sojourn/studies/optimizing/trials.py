"""Solving the model at a point, once, and ranking what comes of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from numbers import Real
from typing import Any

from sojourn.errors import ConvergenceError, ModelError, UnstableError
from sojourn.studies.optimizing.request import Goal, Range
from sojourn.validation.keys import shown, suggestion


class Standing(IntEnum):
    FEASIBLE = 0
    INFEASIBLE = 1
    UNSTABLE = 2
    INVALID = 3


Rank = tuple[Standing, float]


@dataclass(frozen=True)
class Trial:
    """One point. `values` holds the quantities that the goal names, or nothing if there is a `failure`."""

    parameters: dict[str, float]
    values: dict[str, float] = field(default_factory=dict)
    load: float | None = None
    failure: ModelError | ConvergenceError | None = None

    def rank(self, goal: Goal) -> Rank:
        """Lower is better. Among the infeasible the nearest is best, and among the unstable the least loaded."""
        if self.failure is not None:
            return (Standing.INVALID, 0.0) if self.load is None else (Standing.UNSTABLE, self.load)
        broken = [
            rule.slack(self.values[rule.name]) for rule in goal.constraints if not rule.holds(self.values[rule.name])
        ]
        if broken:
            return Standing.INFEASIBLE, math.hypot(*broken)
        return Standing.FEASIBLE, goal.sign * self.values[goal.objective]


class Trials:
    """Every point tried so far. Only the quantities in `names` are computed."""

    def __init__(self, model: Any, ranges: list[Range], names: list[str]) -> None:
        self.model = model
        self.ranges = ranges
        self._names = names
        self._tried: dict[tuple[float, ...], Trial] = {}

    def __len__(self) -> int:
        return len(self._tried)

    def at(self, parameters: Mapping[str, float]) -> Trial:
        ordered = {span.key: parameters[span.key] for span in self.ranges}
        point = tuple(ordered.values())
        if point not in self._tried:
            self._tried[point] = self._solve(ordered)
        return self._tried[point]

    def _solve(self, parameters: dict[str, float]) -> Trial:
        try:
            result = self.model.replace(parameters).solve()
            known = [*parameters, *result.metrics]
            values = {
                name: parameters[name] if name in parameters else result.metrics[name]
                for name in self._names
                if name in known
            }
        except (ModelError, ConvergenceError) as error:
            load = error.load if isinstance(error, UnstableError) else None
            if load is not None and math.isnan(load):
                load = math.inf
            # A fresh error has no traceback, which would keep the solver's arrays alive.
            return Trial(parameters, load=load, failure=type(error)(str(error)))
        for name in self._names:
            if name not in values:
                raise ModelError(f"{shown(name)} is neither a metric nor a varied key. {suggestion(name, known)}")
            if not isinstance(values[name], Real):
                raise ModelError(f"{name} is not a single number, so it cannot be an objective or be constrained")
            if math.isnan(values[name]):
                return Trial(parameters, failure=ModelError(f"{name} has no value"))
        return Trial(parameters, values, getattr(result, "solution", result).load)
