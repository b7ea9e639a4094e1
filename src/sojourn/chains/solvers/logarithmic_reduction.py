"""Logarithmic reduction (Latouche and Ramaswami), without subtraction."""

import numpy as np

from sojourn.chains.solvers.shared import Found, Jumps, exhausted, times_before
from sojourn.linalg.compiling import EPSILON, Array
from sojourn.linalg.cyclic import MAX_STEPS


def solve(blocks: Array, jumps: Jumps | None) -> Found:
    """Step k watches moves of 2^k levels: where they end (`rise`, `fall`) and how long they take (`duration`)."""
    down, local, up = blocks
    times = times_before(local, (down + up).sum(axis=1))
    rise, fall, duration = times @ up, times @ down, times.sum(axis=1)
    climbing, returns, excess = up, np.zeros_like(up), np.zeros(len(up))
    for step in range(1, MAX_STEPS + 1):
        returned, spent = climbing @ fall, climbing @ duration
        returns += returned
        excess += spent
        climbing = climbing @ rise
        finished = (climbing.sum(axis=1) <= EPSILON * up.sum(axis=1)).all()
        if finished and (returned <= EPSILON * returns).all() and (spent <= EPSILON * excess).all():
            return Found(returns, step, excess)
        rise_twice, fall_twice = rise @ rise, fall @ fall
        visits = times_before(rise @ fall + fall @ rise, (rise_twice + fall_twice).sum(axis=1))
        duration = visits @ (duration + (rise + fall) @ duration)
        rise, fall = visits @ rise_twice, visits @ fall_twice
    raise exhausted("logarithmic-reduction", MAX_STEPS)
