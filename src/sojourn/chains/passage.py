"""The time until a chain first enters a set of states."""

import math
from typing import Any, NamedTuple

import numpy as np

from sojourn.chains.cutting import never_repeats
from sojourn.chains.layout import MAX_STORED, Layout, check_storage, compress, from_blocks
from sojourn.chains.repeating import MAX_LOAD, unstable
from sojourn.chains.states import Start, Target, check_source
from sojourn.errors import ModelError, UnstableError
from sojourn.linalg import geometric
from sojourn.linalg.compiling import Array, Indices
from sojourn.linalg.graphs import reachable_states
from sojourn.linalg.levels import LOCAL, Strips
from sojourn.linalg.occupancy import Occupancy
from sojourn.processes.absorption import AbsorptionTime

MAX_CUT_LEVELS = 2**20  # above the start and the target
MAX_CALLED_LEVELS = 2**16  # the same, where each level costs a call of the user's function
MAX_CUT_MOVES = 2**24
_FIRST_MARGIN = 16
_NEGLIGIBLE = 1e-24  # of the mean; far below rounding, since high moments lean harder on long paths
_NO_RETURN = "The target may never be reached, or only after an infinite mean time. Limit the queue or lower the load."


def first_passage(model: Any, *, start: Any, target: Any) -> AbsorptionTime:
    """The distribution of the time (steps, in discrete time) that a chain or model takes from `start` to `target`.

    `start` is a level that has one phase, a (level, phase) pair, or {level: probabilities of its phases}. `target`
    is a level (to be reached or passed), a list of (level, phase) pairs, or a function from a level to a boolean
    mask over its phases. A start inside the target takes time 0.
    """
    check_source(model)
    origin = Start(start)
    goal = Target(target, origin)
    layout = None if never_repeats(model) else model._layout()
    if layout is None or layout.tail is not None:
        return _unbounded_passage(model, layout, origin, goal)
    return passage_time(layout, origin.vector(layout.sizes), goal.mask(layout.sizes, _skips(layout)))


def passage_time(layout: Layout, start: Array, target: np.ndarray) -> AbsorptionTime:
    """The passage time in a finite layout, from the flat law `start` to the flat boolean mask `target`."""
    return _absorb(layout, _paths(layout, start, target), start, target)


class _Paths(NamedTuple):
    """The states that may be visited before a stop, and the moves out of them."""

    visited: np.ndarray
    source: Indices
    target: Indices
    rate: Array


def _skips(layout: Layout) -> bool:
    return len(layout.sizes) != len(layout.strips.size)


def _paths(layout: Layout, start: Array, stops: np.ndarray) -> _Paths:
    source, target, rate = layout.moves()
    live = ~stops[source] & (rate > 0) & (source != target)
    visited = reachable_states(source[live], target[live], start > 0) & ~stops
    live &= visited[source]
    paths = _Paths(visited, source[live], target[live], rate[live])
    stuck = np.flatnonzero(visited & ~reachable_states(paths.target, paths.source, stops))
    if len(stuck):
        level = int(np.searchsorted(np.cumsum(layout.sizes), stuck[0], side="right"))
        raise ModelError(
            f"the target may never be reached: the chain can visit level {level}, phase "
            f"{stuck[0] - layout.sizes[:level].sum()}, from which no path leads to it. Widen the target or change "
            "the start."
        )
    return paths


def _absorb(layout: Layout, paths: _Paths, start: Array, stops: np.ndarray) -> AbsorptionTime:
    """The time to leave the visited states, which form a smaller block-tridiagonal chain."""
    from scipy.sparse import csr_array

    visited, count = paths.visited, int(paths.visited.sum())
    if count == 0:
        return AbsorptionTime(np.zeros(1), np.zeros((1, 1)), np.ones(1), atom=1.0, discrete=layout.discrete)
    number, inside = np.cumsum(visited) - 1, visited[paths.target]
    exits = np.bincount(number[paths.source[~inside]], paths.rate[~inside], count).astype(float)
    source, target, rate = number[paths.source[inside]], number[paths.target[inside]], paths.rate[inside]
    strip = np.repeat(np.arange(len(layout.strips.size)), layout.strips.size)[visited]
    _, level, size = np.unique(strip, return_inverse=True, return_counts=True)
    first = np.cumsum(size) - size
    slots = 3 * source + LOCAL + level[target] - level[source]
    occupy = Occupancy(compress(slots, target - first[level[target]], rate, first, size), exits)
    rates, atom = csr_array((rate, (source, target)), shape=(count, count)), float(start[stops].sum())
    time = AbsorptionTime(start[visited], rates, exits, atom=atom, discrete=layout.discrete, occupy=occupy)
    with np.errstate(over="ignore"):
        if occupy.trapped or not math.isfinite(time.mean):
            raise ModelError("the mean passage time is past the limit of floating point, 1e308. Use a nearer target.")
    return time


def _extended(layout: Layout, level: int) -> Layout:
    """The listed levels and enough of the tail to hold `level` below the top strip. That strip has no way up."""
    assert layout.tail is not None
    listed, width = layout.strips, layout.tail.shape[1]
    added = max(level - len(layout.sizes), 0) // layout.stride + 2
    check_storage(len(listed.size) + added, int(listed.size @ listed.size) + added * width**2)
    tail = from_blocks([(layout.tail[0], layout.tail[1], layout.tail[2])]).strips
    strips = Strips(
        np.append(listed.pointer, listed.pointer[-1] + tail.pointer[1:]),
        np.append(listed.phase, tail.phase),
        np.append(listed.rate, tail.rate),
        np.append(listed.first_row, np.full(added, len(listed.pointer) // 3)),
        np.append(listed.size, np.full(added, width)),
    )
    sizes = np.append(layout.sizes, np.tile(layout.sizes[-layout.stride :], added))
    return Layout(strips, sizes, discrete=layout.discrete)


def _tail_load(tail: Array, entered: np.ndarray) -> float:
    """The load of the phases that can follow those in the mask `entered`."""
    source, target = np.nonzero((tail > 0).any(axis=0))
    phases = np.flatnonzero(reachable_states(source, target, entered))
    return geometric.load(np.ascontiguousarray(tail[:, phases][:, :, phases]))


def _unbounded_passage(source: Any, layout: Layout | None, origin: Start, goal: Target) -> AbsorptionTime:
    """Stop the chain at a cut too, and raise the cut until that changes nothing. No `layout`: it never repeats."""
    named = max(*origin.levels, goal.highest)
    most = MAX_CALLED_LEVELS if layout is None or goal.rule else MAX_CUT_LEVELS
    margin, load, escapes = _FIRST_MARGIN, 0.0, []
    while True:
        cut = source._cut_at(named + margin) if layout is None else _extended(layout, named + margin)
        start, target = origin.vector(cut.sizes), goal.mask(cut.sizes, _skips(cut))
        width, states = int(cut.strips.size[-1]), len(start)
        edge = ~target & (np.arange(states) >= states - width)
        paths = _paths(cut, start, target | edge)
        leaving = edge[paths.target]
        if not leaving.any():
            return _absorb(cut, paths, start, target)
        if layout is not None and layout.tail is not None:
            load = _tail_load(layout.tail, np.isin(np.arange(states - width, states), paths.target[leaving]))
        if load >= MAX_LOAD and goal.rule is None:
            raise unstable(load, _NO_RETURN)
        # A chain that drifts away can be caught only by a target that goes on upwards.
        if target[paths.target].any() and (not load >= MAX_LOAD or target[-2 * width * _FIRST_MARGIN :].any()):
            time = _absorb(cut, paths, start, target)
            number = np.cumsum(paths.visited) - 1
            escapes.append(float(time._occupancy[number[paths.source[leaving]]] @ paths.rate[leaving]))
            # The mean times from all the states, added up, stand for what a path beyond the cut could cost.
            if time._occupy(np.full(len(time._occupancy), escapes[-1])).sum() <= _NEGLIGIBLE * time.mean:
                return time
        margin = 2 * max(margin, len(cut.sizes) - 1 - named)
        growth = (named + margin) / len(cut.sizes)
        stored = int(cut.strips.size @ cut.strips.size)
        if margin > 1.5 * most or growth * stored > MAX_STORED or growth * len(paths.rate) > MAX_CUT_MOVES:
            raise _out_of_reach(len(cut.sizes), load, escapes if layout is None else [])


def _out_of_reach(levels: int, load: float, escapes: list[float]) -> ModelError:
    if load >= MAX_LOAD:
        return unstable(load, _NO_RETURN)
    if len(escapes) > 1 and escapes[-1] > 0.9 * escapes[-2]:
        return UnstableError(
            f"the chain drifts away: it climbs {levels:,} levels before the target with probability "
            f"{escapes[-1]:.3g}, and that hardly falls with height. {_NO_RETURN}"
        )
    return ModelError(
        f"the chain may climb past {levels:,} levels before it reaches the target, which is the limit for a chain "
        "of this width. Check that the target can be reached, lower the load, or give the chain a top level."
    )
