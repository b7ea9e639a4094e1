"""When `up` has rank one, so has R, and R = up (-local - decay down)^-1 with one unknown number."""

import numpy as np

from sojourn.chains.solvers.shared import Found, Jumps, common_row, exhausted, from_rate
from sojourn.linalg.compiling import EPSILON, Array
from sojourn.linalg.elimination import Factored

_MAX_STEPS = 100


def solve(blocks: Array, jumps: Jumps | None) -> Found:
    """The decay rate is the trace of R, which is convex in it, so Newton steps from 0 rise to it."""
    down, local, up = blocks
    landing, rising, falling = common_row(up, "up"), up.sum(axis=1), down.sum(axis=1)
    decay = 0.0
    for step in range(1, _MAX_STEPS + 1):
        factored = Factored(local + decay * down, rising + (1 - decay) * falling)
        times = factored.row(landing)
        correction = (times @ rising - decay) / (1 - times @ down @ factored.column(rising))
        if correction <= EPSILON * decay:
            return from_rate(blocks, np.outer(rising, times), step)
        decay += correction
    raise exhausted("rank-one-up", _MAX_STEPS)
