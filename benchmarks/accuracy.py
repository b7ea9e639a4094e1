"""Relative error in the mean level of a two-state channel, against 60 digits, as its environment slows down."""

import numpy as np
from line_solver.lib.thirdparty.butools.mam import QBDSolve
from most_queue.theory.matrix.qbd import QBDSolver

import sojourn
from benchmarks._measure import print_table

CASES = [
    ("Ordinary", 0.5, 0.1),
    ("Environment 1e-6 times slower", 0.5, 1e-6),
    ("Environment 1e-10 times slower", 0.5, 1e-10),
    ("Environment 1e-14 times slower", 0.5, 1e-14),
    ("Load 1 - 1e-8", 0.6799999932, 0.1),
]


def _mean(first, rate, start):
    gap = np.eye(len(rate)) - rate
    return np.ravel(first) @ np.linalg.solve(
        gap, np.linalg.solve(gap, np.linalg.matrix_power(rate, 1 - start).sum(axis=1))
    )


def _line_solver(down, local, up):
    return _mean(*map(np.asarray, QBDSolve(*map(np.asmatrix, (down, local, up, local + down)))), start=0)


def _most_queue(down, local, up):
    solver = QBDSolver(up, local, down, local + down, up, down)
    solver.solve()
    return _mean(solver.pi1, solver.r, start=1)


@np.errstate(all="ignore")
def _error(solve, blocks, exact):
    try:
        return f"{float(abs(solve(*blocks) / exact - 1)):.0e}"
    except (ArithmeticError, ValueError, RuntimeError):
        return "raises"


def run():
    rows = []
    for name, arrivals, switching in CASES:
        down, up, moves = np.diag([0.8, 0.2]), arrivals * np.eye(2), np.array([[0, switching], [4 * switching, 0]])
        local = moves - np.diag((down + moves + up).sum(axis=1))
        chain = sojourn.QBD(down=down, local=local, up=up)
        exact, solution = chain.solve(digits=60).mean_level, chain.solve()
        ours = [f"{float(abs(solution.mean_level / exact - 1)):.0e}", f"{solution.error_estimate:.0e}"]
        rows.append([name, *ours, *(_error(peer, (down, local, up), exact) for peer in (_most_queue, _line_solver))])
    print_table(("Case", "Sojourn", "Its estimate", "most-queue", "line-solver"), rows)
