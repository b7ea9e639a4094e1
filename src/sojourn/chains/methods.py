"""The named ways to solve the repeating part of a chain, and the rule by which `auto` picks one."""

from collections.abc import Callable, Mapping

import numpy as np

from sojourn.chains.repeating import Repeating, stable_load
from sojourn.errors import ConvergenceError, ModelError
from sojourn.linalg import cyclic, two_phase
from sojourn.linalg.compiling import Array
from sojourn.validation.keys import choice

ENGINE = "cyclic-reduction"
_TWO_PHASE_LIMIT = 1e-6  # asked for by name, the formula may lose this much before it is refused

# A method reads the stacked blocks, fills `returns` and `excess` (see linalg.cyclic), and counts its iterations.
Method = Callable[[Array, Array, Array], int]


def _cyclic_reduction(blocks: Array, returns: Array, excess: Array) -> int:
    size = len(excess)
    work, clock = np.empty((cyclic.WORK_BLOCKS, size, size)), np.empty(size)
    steps, finished = cyclic.reduce(blocks, returns, excess, work, clock)
    if steps == cyclic.FAILED or not (finished or cyclic.collapse(returns, excess, work, clock)):
        raise ConvergenceError(
            f"cyclic reduction did not converge in {cyclic.MAX_STEPS} steps: the load is too close to 1, or the "
            "rates are too far apart for floating point."
        )
    return steps + (not finished)


def _two_phase(blocks: Array, returns: Array, excess: Array) -> int:
    if len(excess) != 2:
        raise ModelError(f"the method two-phase needs 2 phases, and this chain has {len(excess)}. Use auto.")
    if not two_phase.two_phase(blocks, returns, excess) <= _TWO_PHASE_LIMIT:
        raise ConvergenceError("the two-phase formula loses too many digits on this chain. Use the method auto.")
    return 0


METHODS: dict[str, Method] = {ENGINE: _cyclic_reduction, "two-phase": _two_phase}


def solve_repeating(blocks: Array, method: str, jumps: Mapping[int, Array] | None = None) -> Repeating:
    """Solve stacked blocks. `auto` takes the two-phase formula where it keeps its digits, else cyclic reduction."""
    if method != "auto":
        method = choice(method, "method", ["auto", *METHODS])
    load = stable_load(blocks)
    size = blocks.shape[1]
    parts, excess = np.empty((4, size, size)), np.empty(size)
    if method == "auto":
        if size == 2 and two_phase.two_phase(blocks, parts[0], excess) <= two_phase.TRUSTED:
            return Repeating(blocks, parts, excess, load, "two-phase", 0)
        method = ENGINE
    return Repeating(blocks, parts, excess, load, method, METHODS[method](blocks, parts[0], excess))
