"""Simulation of M/M/1: at least 100 times the customers per second of most-queue, in memory that does not grow."""

import contextlib
import io
from functools import partial
from importlib.util import find_spec

import numpy as np

import sojourn
from benchmarks._measure import best_times, peak_bytes, print_table, verdict

LEAST_GAIN = 100
LOAD = 0.7
OUR_CUSTOMERS, THEIR_CUSTOMERS = 2_000_000, 20_000


def ours(customers: int = OUR_CUSTOMERS) -> float:
    queue = sojourn.from_dict({"model": "queue", "arrivals": LOAD, "service": 1.0})
    return sojourn.simulate(queue, 2 * customers, seed=1).metrics["mean_sojourn_time"]


def theirs() -> None:
    from most_queue.sim.base import QsSim

    peer = QsSim(1, verbose=False, seed=1)
    peer.set_sources(LOAD, "M")
    peer.set_servers(1.0, "M")
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        peer.run(THEIR_CUSTOMERS)


def run() -> None:
    np.testing.assert_allclose(ours(), 1 / (1 - LOAD), rtol=0.02)
    quick, *slow = best_times(ours, *([theirs] if find_spec("most_queue") else []), rounds=5)
    pace = OUR_CUSTOMERS / quick
    rows = [["Sojourn, with percentiles and intervals", f"{pace:,.0f} customers/s", "", ""]]
    for seconds in slow:
        gain = pace * seconds / THEIR_CUSTOMERS
        peer_pace = f"{THEIR_CUSTOMERS / seconds:,.0f} customers/s"
        rows.append(["most-queue QsSim", peer_pace, f"{gain:.0f}", verdict(gain >= LEAST_GAIN)])
    short, long = peak_bytes(ours), peak_bytes(partial(ours, 5 * OUR_CUSTOMERS))
    rows.append(
        ["Peak memory, 5 times the run", f"{long / 1e6:.1f} MB", f"{long / short:.2f}", verdict(long < 1.1 * short)]
    )
    print_table(["Case", "Cost", "Ratio", "Target"], rows)
