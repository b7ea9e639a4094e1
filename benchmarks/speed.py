"""From arrays to the mean level, on dense random blocks at load 0.9. The gain is over the faster peer."""

import math
from functools import partial

import numpy as np
from line_solver.lib.thirdparty.butools.mam import QBDSolve
from most_queue.theory.matrix.qbd import QBDSolver

from benchmarks._chains import dense_blocks, mean_level
from benchmarks._measure import best_times, duration, print_table, verdict

TARGETS = {2: 10, 4: 10, 8: 5, 16: 2, 64: 1.5, 256: 1.5}


def mean_from_level_one(first: np.ndarray, rate: np.ndarray) -> float:
    sums = np.linalg.inv(np.eye(len(rate)) - rate)
    return float((first @ sums @ sums).sum())


def most_queue(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> float:
    solver = QBDSolver(up, local, down, local + down, up, down)
    solver.solve()
    return mean_from_level_one(solver.pi1, solver.r)


def line_solver(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> float:
    empty, rate = QBDSolve(*map(np.asmatrix, (down, local, up, local + down)))
    return mean_from_level_one(np.asarray(empty @ rate), np.asarray(rate))


def run() -> None:
    rows = []
    for phases, target in TARGETS.items():
        blocks = dense_blocks(phases)
        tasks = [partial(solver, *blocks) for solver in (mean_level, most_queue, line_solver)]
        means = [task() for task in tasks]
        if not math.isclose(min(means), max(means), rel_tol=1e-8):
            raise RuntimeError(f"the solvers disagree at {phases} phases: {means}")
        times = best_times(*tasks, rounds=40 if phases < 256 else 10)
        gain = min(times[1:]) / times[0]
        rows.append([phases, *map(duration, times), f"{gain:.1f}x", f"{target}x", verdict(gain >= target)])
    print_table(["Phases", "Sojourn", "most-queue", "line-solver", "Gain", "Target", "Result"], rows)
