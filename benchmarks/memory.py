"""Peak memory from arrays to the mean level, in units of one block."""

from functools import partial

from benchmarks._chains import dense_blocks, mean_level
from benchmarks._measure import peak_bytes, print_table, verdict

TARGET = 30


def run() -> None:
    rows = []
    for phases in (16, 64, 256, 512):
        blocks = dense_blocks(phases)
        peak = peak_bytes(partial(mean_level, *blocks)) / blocks[0].nbytes
        rows.append([phases, f"{peak:.1f}", f"under {TARGET}", verdict(peak < TARGET)])
    print_table(["Phases", "Blocks", "Target", "Result"], rows)
