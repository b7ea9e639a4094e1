"""When every move down lands in the same law of phases, that law is each row of G."""

import numpy as np

from sojourn.chains.solvers.shared import Found, Jumps, common_row
from sojourn.linalg.compiling import Array


def solve(blocks: Array, jumps: Jumps | None) -> Found:
    return Found(np.outer(blocks[2].sum(axis=1), common_row(blocks[0], "down")))
