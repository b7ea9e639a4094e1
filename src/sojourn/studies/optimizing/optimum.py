"""`optimize` and `trade_off`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

from sojourn.chains.metrics import Metrics
from sojourn.errors import ConvergenceError, ModelError, UnstableError
from sojourn.studies.optimizing.request import Constraint, Goal, parse_goal, parse_ranges
from sojourn.studies.optimizing.search import search
from sojourn.studies.optimizing.trials import Standing, Trial, Trials
from sojourn.validation import numbers
from sojourn.validation.keys import shown

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_BUDGETS = 1000


@dataclass(frozen=True)
class Optimum:
    """The best `parameters` found, the `model` that has them, its `metrics`, and how many points were tried."""

    parameters: Mapping[str, float]
    metrics: Metrics
    model: Any
    evaluations: int

    def __repr__(self) -> str:
        return f"<Optimum at {_listed(self.parameters)}, after {self.evaluations:,} evaluations>"

    def _repr_html_(self) -> str:
        caption = f"Optimum at {_listed(self.parameters)}, after {self.evaluations:,} evaluations"
        return self.metrics._html(caption)


def optimize(
    model: Any,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    vary: Mapping[str, tuple[float, float]],
    subject_to: str | Iterable[str] = (),
) -> Optimum:
    """The setting of the keys in `vary`, each within its (low, high), that makes an objective least or greatest.

    The objective is a metric or a varied key, and so is the left side of a constraint such as
    `"mean_in_system <= 0.5"`. The point returned meets every constraint; if none is found, `ModelError` is raised.
    """
    goal = parse_goal(minimize, maximize, subject_to)
    trials = Trials(model, parse_ranges(model, vary), goal.names)
    best = search(trials, goal, _own_setting(trials))
    _require_solved(best)
    if best.rank(goal)[0] != Standing.FEASIBLE:
        broken = [rule for rule in goal.constraints if not rule.holds(best.values[rule.name])]
        raise ModelError(
            f"the request is infeasible: no setting was found with {' and '.join(map(str, goal.constraints))}. "
            f"The nearest reached is {_listed({rule.name: best.values[rule.name] for rule in broken})}, "
            f"at {_listed(best.parameters)}. Loosen a constraint or widen a range."
        )
    chosen = model.replace(best.parameters)
    return Optimum(best.parameters, chosen.solve().metrics, chosen, len(trials))


def trade_off(
    model: Any,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    vary: Mapping[str, tuple[float, float]],
    budget: tuple[str, Iterable[float]],
    subject_to: str | Iterable[str] = (),
) -> "DataFrame":
    """The optimum for each upper limit in `budget`, which is (metric, limits). The rest is as for `optimize`.

    The columns are `budget`, the varied keys, the objective, the budgeted metric, and `status`.
    A row whose status is "infeasible" holds NaN.
    """
    import pandas

    base = parse_goal(minimize, maximize, subject_to)
    metric, limits = _parse_budget(budget)
    goals = {limit: replace(base, constraints=(*base.constraints, Constraint(metric, "<=", limit))) for limit in limits}
    trials = Trials(model, parse_ranges(model, vary), goals[limits[0]].names)
    columns = list(dict.fromkeys([*vary, base.objective, metric]))
    if taken := {"budget", "status"}.intersection(columns):
        raise ModelError(f"the table has its own column {min(taken)!r}. Rename that parameter or metric.")
    found: list[Trial] = []
    for limit in sorted(goals):
        found.append(search(trials, goals[limit], [trial.parameters for trial in found[-1:]] or _own_setting(trials)))
        _require_solved(found[-1])
    rows = [{"budget": limit, **_row(found, goals[limit], columns)} for limit in limits]
    table = pandas.DataFrame(rows)
    table.attrs.update(objective=base.objective, budget=metric)
    return table


def _row(found: list[Trial], goal: Goal, columns: list[str]) -> dict[str, Any]:
    """Every budget may take any budget's optimum, so a looser one never does worse."""
    best = min(found, key=partial(Trial.rank, goal=goal))
    if best.rank(goal)[0] != Standing.FEASIBLE:
        return {**dict.fromkeys(columns, math.nan), "status": "infeasible"}
    values = best.parameters | best.values
    return {**{name: values[name] for name in columns}, "status": "ok"}


def _parse_budget(budget: Any) -> tuple[str, list[float]]:
    try:
        metric, values = budget
        limits = list(islice(values, MAX_BUDGETS + 1))
    except (TypeError, ValueError):
        metric, limits = None, []
    if not (isinstance(metric, str) and 0 < len(limits) <= MAX_BUDGETS):
        raise ModelError(
            f"budget must be a metric and from 1 to {MAX_BUDGETS:,} limits, "
            f"as in ('mean_in_system', [0.5, 1]); got {shown(budget)}"
        )
    return metric, [numbers.finite(limit, f"a budget for {metric}") for limit in limits]


def _own_setting(trials: Trials) -> list[Mapping[str, float]]:
    values = {span.key: trials.model._value(span.key) for span in trials.ranges if not span.whole}
    return [] if None in values.values() else [values]


def _require_solved(best: Trial) -> None:
    if best.failure is None:
        return
    where = _listed(best.parameters)
    if best.load is not None:
        raise UnstableError(
            f"the request is infeasible: every setting tried is unstable. The nearest is {where}: {best.failure}",
            best.load,
        )
    kind = ConvergenceError if isinstance(best.failure, ConvergenceError) else ModelError
    raise kind(f"no setting tried in these ranges can be solved. At {where}: {best.failure}")


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.7g}" for name, value in values.items())
