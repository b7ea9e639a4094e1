"""How a stationary law moves when the rates do: the matrix equations, differentiated.

With U = local + R down, the equation for R gives  dR U + R dR down = -(dup + R dlocal + R^2 ddown),  which is
summed by doubling (Smith, 1968). The listed levels then solve  dp Q = -p dQ  by level reduction. Unlike the
equations themselves these have terms of both signs, so each comes with a bound on what rounding may cost.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn.chains.layout import Layout
from sojourn.chains.repeating import Repeating
from sojourn.chains.solution import Solution, Source
from sojourn.linalg.compiling import EPSILON
from sojourn.linalg.occupancy import Occupancy
from sojourn.validation.arrays import with_diagonal

_SMALLEST = 1e-280  # below this, underflow has taken a probability's digits
_MAX_DOUBLINGS = 64


class Linearised:
    """A solved layout, prepared once for the derivatives along any number of parameters."""

    def __init__(self, layout: Layout, solution: Solution) -> None:
        self.layout, self.listed, self.repeating = layout, solution._listed, solution._repeating
        self.rates = _rate_matrix(layout)
        # An exit from the likeliest state makes the balance equations regular, and changes no zero-sum solution.
        exits = np.zeros(len(self.listed))
        exits[self.listed.argmax()] = 1e6 * layout.strips.rate.max(initial=1e-300)
        self.occupy = Occupancy(layout.strips, exits, self.repeating.returns if self.repeating else None)

    def fits(self, other: Layout) -> bool:
        return (
            np.array_equal(other.sizes, self.layout.sizes)
            and np.array_equal(other.strips.size, self.layout.strips.size)
            and (other.tail is None) == (self.layout.tail is None)
        )


def _rate_matrix(layout: Layout) -> Any:
    from scipy.sparse import csr_array

    source, target, rate = layout.moves()
    return csr_array((rate, (source, target)), shape=(layout.sizes.sum(),) * 2)


class Tangent:
    """The derivative of the law, where that of the rates is the weighted sum of `nearby` layouts less the base.

    `loss` bounds the error in a relative change, and `pace` is the fastest such change, both per unit of the
    parameter. `reach` is the step within which the linear law stays positive.
    """

    def __init__(self, base: Linearised, nearby: Sequence[tuple[float, Any]]) -> None:
        self._base, self.loss, self.pace = base, 0.0, 0.0
        listed, repeating = base.listed, base.repeating
        change: Any = sum(weight * (_rate_matrix(layout) - base.rates) for weight, layout in nearby)
        change = change.tocoo()
        source, target, rate = change.row, change.col, change.data
        if repeating:
            self._blocks = np.sum([weight * (layout.tail - repeating.blocks) for weight, layout in nearby], axis=0)
            self._differentiate_tail(repeating)
            rows, columns = np.nonzero(self._returns * (1 - np.eye(len(self._excess))))
            first = len(listed) - len(self._excess)
            source, target = np.append(source, first + rows), np.append(target, first + columns)
            rate = np.append(rate, self._returns[rows, columns])

        flows, rising = np.abs(listed[source] * rate), rate > 0
        gains, losses = (
            base.occupy(np.bincount(np.where(rising, *ends), flows, len(listed)).astype(float))
            for ends in ((target, source), (source, target))
        )
        moved = gains - losses
        total = moved.sum()
        if repeating:
            total += moved[first:] @ repeating.excess + listed[first:] @ self._excess
        self._listed = moved - total * listed
        known = listed > _SMALLEST
        self.loss += EPSILON * float(((gains + losses)[known] / listed[known]).max())
        self.reach = 1 / max(float(np.abs(self._listed[known] / listed[known]).max()), 1e-300)
        self.pace = max(self.pace, float(np.abs(self._listed).sum()))

    def _differentiate_tail(self, repeating: Repeating) -> None:
        down, rate, times, weight = repeating.blocks[0], repeating.rate, repeating.times, 1 + repeating.excess
        new_down, new_local, new_up = self._blocks
        new_local = with_diagonal(new_local, (new_down + new_up).sum(axis=1))
        moved = (new_up + rate @ (new_local + rate @ new_down)) @ times
        left, right = rate, down @ times
        for _ in range(_MAX_DOUBLINGS):
            term = left @ moved @ right
            moved = moved + term
            if (left @ weight / weight).max() < 0.5 and (np.abs(term) <= EPSILON * np.abs(moved)).all():
                break
            left, right = left @ left, right @ right
        else:
            self.loss = math.inf
        self._returns = moved @ down + rate @ new_down
        self._excess = repeating.sum_column(moved @ weight)
        size = np.abs(new_up) + rate @ (np.abs(new_local) + rate @ np.abs(new_down))
        self.loss += EPSILON * weight.max() * float((repeating.sum_column(size @ times @ weight) / weight).max())
        self.pace = float(np.abs(self._excess / weight).max())

    def solution(self, source: Source, step: float) -> Solution:
        """The law moved along the tangent, as a solution of `source`."""
        layout, repeating = self._base.layout, self._base.repeating
        if repeating:
            parts = np.empty_like(repeating.parts)
            parts[0] = repeating.returns + step * self._returns
            blocks, excess = repeating.blocks + step * self._blocks, repeating.excess + step * self._excess
            repeating = Repeating(blocks, parts, excess, repeating.load, repeating.method, 0)
        return Solution(source, self._base.listed + step * self._listed, layout.sizes, repeating, layout.stride)
