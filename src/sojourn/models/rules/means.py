"""The mean of an expression over the states, with the infinite tail summed exactly where it ends as a polynomial."""

import math

import numpy as np

from sojourn.chains.law import Law
from sojourn.chains.repeating import Repeating
from sojourn.errors import ConvergenceError
from sojourn.linalg.compiling import EPSILON, Array
from sojourn.linalg.elimination import Factored
from sojourn.models.rules.evaluation import State, evaluate, finite_value
from sojourn.models.rules.eventual import Analysis, Form
from sojourn.models.rules.expressions import Expression
from sojourn.models.rules.ratios import Ratio, as_float, shifted
from sojourn.models.rules.space import Space

MAX_TERMS = 2**26  # states of the tail that may be summed one by one
_CHUNK = 2**18


def signed_sums(term: Expression, state: State, probabilities: Array) -> Array:
    """The positive and the negative part of the sum of the term's values times their probabilities."""
    values = np.where(probabilities > 0, evaluate(term.root, state), 0.0)
    for index in np.argwhere(~np.isfinite(values))[:1]:
        finite_value(
            term, {name: np.broadcast_to(column, values.shape)[tuple(index)] for name, column in state.items()}
        )
    products = values * probabilities
    return np.array([products[products > 0].sum(), -products[products < 0].sum()])


def analyse(term: Expression, space_axis: tuple[str, int], state: State) -> tuple[Analysis, list[list[Form]]]:
    """The term's eventual form in the phase of each of the states, for each remainder of the level."""
    analysis = Analysis(*space_axis)
    names = sorted(term.root.variables - {analysis.level})
    phases = [tuple(row[1:]) for row in np.column_stack([state[name] for name in (analysis.level, *names)]).tolist()]

    def forms() -> list[list[Form]]:
        found = {
            phase: [analysis.form(term.root, dict(zip(names, phase, strict=True)), r) for r in range(analysis.period)]
            for phase in set(phases)
        }
        return [found[phase] for phase in phases]

    return analysis, analysis.until_periodic(forms)


def mean(term: Expression, space: Space, law: Law) -> float:
    listed, repeating = law._listed, law._repeating
    gains, losses = signed_sums(term, space.first(len(listed)), listed)
    if repeating is None:
        return float(gains - losses)
    return float(
        gains - losses + _Tail(term, space, repeating, listed[-len(repeating.excess) :], gains + losses).total()
    )


class _Tail:
    """The groups of levels above the listed ones. `vector` holds the probabilities of the one numbered `group`."""

    def __init__(self, term: Expression, space: Space, repeating: Repeating, last_listed: Array, scale: float) -> None:
        self._term, self._space, self._repeating, self._scale = term, space, repeating, scale
        self._last_listed, self._group = last_listed, 1

    def _vector(self) -> Array:
        return self._repeating.advance(self._last_listed, self._group)[0]

    def total(self) -> float:
        axis, stride = self._space.axis, self._space.layout.stride
        first = self._space.group()
        analysis, forms = analyse(self._term, (axis.name, axis.least), first)
        settled = -(-(analysis.settled_from - int(first[axis.name].min())) // stride)
        exact = all(_is_polynomial(form) for row in forms for form in row)
        total, count = 0.0, 16
        while (mass := self._vector() @ (1 + self._repeating.excess)) > 0:
            if exact and self._group >= settled:
                return total + self._polynomial_rest(forms, analysis.period // math.gcd(analysis.period, stride))
            count = min(2 * count, max(_CHUNK // len(forms), 1), settled - self._group if exact else _CHUNK)
            start = self._group
            gains, losses = self._next_groups(count)
            total, self._scale = total + gains - losses, self._scale + gains + losses
            # With no closed form, stop once a stretch that took most of the remaining mass added nothing.
            remaining = self._vector() @ (1 + self._repeating.excess)
            negligible = max(gains + losses, mass * self._scale) * mass <= EPSILON / 16 * self._scale * (
                mass - remaining
            )
            if not exact and start > max(settled, analysis.period) and self._scale > 0 and negligible:
                break
        return total

    def _next_groups(self, count: int) -> Array:
        if (self._group + count) * len(self._last_listed) > MAX_TERMS:
            raise ConvergenceError(
                f"{self._term.where} needs more than the limit of {MAX_TERMS:,} states summed one by one, because the "
                "tail is long and the expression is not yet a polynomial there."
            )
        rows, power = self._vector()[None], self._repeating.rate
        while len(rows) < count:
            rows, power = np.vstack((rows, rows @ power)), power @ power
        state = self._space.group(np.arange(self._group, self._group + count)[:, None])
        self._group += count
        return signed_sums(self._term, state, rows[:count])

    def _polynomial_rest(self, forms: list[list[Form]], cycle: int) -> float:
        """The sum from the present group on, where each state's polynomial comes round every `cycle` groups."""
        rate, weight = self._repeating.rate, 1 + self._repeating.excess
        # (I - R^c) (I - R)^-1 1 = (I + R + ... + R^(c-1)) 1 gives the row sums, as a sum of non-negative terms.
        exits, step = np.zeros(len(weight)), np.ones(len(weight))
        for _ in range(cycle):
            exits, step = exits + step, rate @ step
        power = np.linalg.matrix_power(rate, cycle)
        gap = Factored(power * weight, exits)
        degree = max(form.degree if isinstance(form, Ratio) else 0 for row in forms for form in row)
        sums = [gap.row(self._vector() * weight)]
        for order in range(1, degree + 1):
            sums.append(gap.row(sum(math.comb(order, j) * sums[j] for j in range(order)) @ power * weight))
        moments, total = np.array(sums), 0.0
        length = cycle * self._space.layout.stride
        for offset in range(cycle):
            levels = self._space.group(self._group + offset)[self._space.axis.name].astype(int).tolist()
            for state, level in enumerate(levels):
                form = forms[state][level % len(forms[state])]
                terms = (
                    [as_float(c * length**k) for k, c in enumerate(shifted(form.top, level))]
                    if isinstance(form, Ratio)
                    else [form]
                )
                total += float(np.dot(terms, moments[: len(terms), state]))
            moments = moments @ rate
        return total


def _is_polynomial(form: Form) -> bool:
    return math.isfinite(form) if isinstance(form, float) else isinstance(form, Ratio) and form.is_polynomial
