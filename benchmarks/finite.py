"""Finite chains: ten times the levels take about ten times the time and the memory (target: at most 13)."""

from functools import partial

import sojourn
from benchmarks._chains import dense_blocks
from benchmarks._measure import best_times, duration, peak_bytes, print_table, verdict

LEVELS = (1_000, 10_000)
MOST_GROWTH = 13


def run() -> None:
    rows = []
    for phases in (2, 10, 30):
        down, local, up = dense_blocks(phases)
        chains = [sojourn.QBD(down=down, local=local, up=up, top_level=levels - 1) for levels in LEVELS]
        tasks = [partial(sojourn.QBD.solve, chain) for chain in chains]
        (quick, slow), (small, large) = best_times(*tasks, rounds=7), map(peak_bytes, tasks)
        times = [duration(quick), duration(slow), f"{slow / quick:.1f}"]
        memory = [f"{small / 1e6:.2f} MB", f"{large / 1e6:.2f} MB", f"{large / small:.1f}"]
        rows.append([phases, *times, *memory, verdict(max(slow / quick, large / small) <= MOST_GROWTH)])
    print_table(["Phases", "Time, 1,000", "10,000", "Ratio", "Memory, 1,000", "10,000", "Ratio", "Target"], rows)
