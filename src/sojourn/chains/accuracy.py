"""How far to trust a solution: its residual, and an estimate of the error in its mean level."""

import math
from dataclasses import replace

import numpy as np

from sojourn.chains.law import Law
from sojourn.chains.layout import Layout
from sojourn.chains.methods import ENGINE, solve_repeating
from sojourn.chains.reduction import listed_probabilities
from sojourn.chains.repeating import Repeating
from sojourn.errors import ConvergenceError, UnstableError
from sojourn.linalg.compiling import EPSILON, Array
from sojourn.validation.arrays import off_diagonal

_NUDGE = 64 * EPSILON
_SMALLEST = 1e-290  # below this, underflow leaves too few digits to compare


def estimate_error(layout: Layout, mean: float) -> float:
    """The relative error of `mean`, found by solving again with every rate nudged by a few roundings.

    A solver that never subtracts gives the exact answer for slightly different rates, so its error is the
    problem's own sensitivity times a few roundings. One nudge tilts the drift, which is usually what matters
    most; the other has scattered signs. Both use the default engine, so they also expose a weaker method's error.
    """
    if mean == 0:
        return 0.0
    kinds = np.repeat(np.arange(len(layout.strips.pointer) - 1) % 3, np.diff(layout.strips.pointer))
    shape = (3, 1, 1) if layout.tail is None else layout.tail.shape
    tilt = np.array([-1.0, 0.0, 1.0])
    try:
        tilted = _nudged_mean(layout, tilt[kinds], tilt.reshape(3, 1, 1))
        scattered = _nudged_mean(layout, _scattered(len(kinds)), _scattered(math.prod(shape)).reshape(shape))
    except (UnstableError, ConvergenceError):
        return 1.0
    rounding = EPSILON * (4 + math.sqrt(layout.strips.size.max()))
    return (abs(tilted - mean) + abs(scattered - mean)) / mean + rounding


def _scattered(count: int) -> Array:
    return np.sin(np.arange(1.0, count + 1) ** 2)


def _nudged_mean(layout: Layout, listed: Array, tail: Array) -> float:
    nudged = replace(layout, strips=layout.strips._replace(rate=layout.strips.rate * (1 + _NUDGE * listed)))
    repeating = None if layout.tail is None else solve_repeating(layout.tail * (1 + _NUDGE * tail), ENGINE)
    return Law(listed_probabilities(nudged, repeating), layout.sizes, repeating, layout.stride).mean_level


def repeating_residual(repeating: Repeating) -> float:
    """The largest relative mismatch in an entry of up + R local + R^2 down = 0."""
    down, local, up = repeating.blocks
    rate, moves = repeating.rate, off_diagonal(local)
    return _mismatch(up + rate @ (moves + rate @ down), rate * (down + moves + up).sum(axis=1))


def balance_residual(layout: Layout, probabilities: Array) -> float:
    """The largest relative mismatch between the flows into and out of a state of a finite chain."""
    source, target, rate = layout.moves()
    flows, states = probabilities[source] * rate, len(probabilities)
    return _mismatch(np.bincount(target, flows, states), np.bincount(source, flows, states))


def _mismatch(left: np.ndarray, right: np.ndarray) -> float:
    scale = np.maximum(left, right)
    kept = scale > _SMALLEST
    return float(np.max(np.abs(left - right)[kept] / scale[kept], initial=0.0))
