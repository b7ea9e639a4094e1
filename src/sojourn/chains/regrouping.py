"""Any chain with bounded jumps is a QBD, once `stride` of its levels are taken as one."""

import numpy as np

from sojourn.chains.layout import Layout, check_storage, compress
from sojourn.linalg.compiling import Array, Indices
from sojourn.linalg.levels import LOCAL
from sojourn.validation.arrays import check_phases


def from_moves(source: Indices, target: Indices, rate: Array, sizes: Indices, stride: int, *, infinite: bool) -> Layout:
    """The layout of moves between states that are numbered level by level, none longer than `stride` levels.

    If `infinite`, the last three groups of `stride` levels in `sizes` have the same phases, and the moves out of
    the middle one hold for ever. The first of them must have the same moves up. The third needs no moves.
    """
    level_starts = np.concatenate(([0], np.cumsum(sizes)))
    starts = np.unique(np.append(level_starts[len(sizes) :: -stride], 0))
    size = np.diff(starts)
    check_phases(int(size.max()), f"the chain, with {stride:,} levels taken as one," if stride > 1 else "a level")
    listed = len(size) - 2 * infinite
    check_storage(listed, float(size[:listed] @ size[:listed]))

    moving = source != target
    source, target, rate = source[moving], target[moving], rate[moving]
    group = np.repeat(np.arange(len(size)), size)
    origin, arrival = group[source], group[target]
    kind, phase = arrival - origin + LOCAL, target - starts[arrival]
    tail = None
    if infinite:
        tail, repeating = np.zeros((3, size[-1], size[-1])), origin == listed
        np.add.at(tail, (kind[repeating], source[repeating] - starts[listed], phase[repeating]), rate[repeating])
        kept = origin < listed
        source, kind, phase, rate, sizes = source[kept], kind[kept], phase[kept], rate[kept], sizes[: -2 * stride]
    return Layout(compress(3 * source + kind, phase, rate, starts[:listed], size[:listed]), sizes, tail, stride)
