"""Wall time of `sojourn solve` on the `iot` example, with an empty kernel cache and then with a full one."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from importlib.resources import files
from pathlib import Path

from benchmarks._measure import best_times, duration, elapsed, print_table, verdict

FIRST_SECONDS = 15
LATER_RATIO = 1.5
IMPORTS = "import numba, scipy.linalg"


def run() -> None:
    command = Path(sys.executable).with_name("sojourn")
    with tempfile.TemporaryDirectory() as cache:
        call = partial(subprocess.run, env={**os.environ, "NUMBA_CACHE_DIR": cache}, check=True, capture_output=True)
        solve = partial(call, [command, "solve", str(files("sojourn") / "examples" / "iot.toml")])
        first = elapsed(solve)
        later, imports, usage = best_times(
            solve, partial(call, [sys.executable, "-c", IMPORTS]), partial(call, [command, "--help"]), rounds=9
        )
    ratio = later / imports
    rows = [
        ["First solve", duration(first), f"{FIRST_SECONDS} s", verdict(first <= FIRST_SECONDS)],
        [
            "Later solves",
            f"{duration(later)} ({ratio:.2f}x)",
            f"{LATER_RATIO}x the imports",
            verdict(ratio <= LATER_RATIO),
        ],
        [f"`{IMPORTS}`", duration(imports), "", ""],
        ["`sojourn --help`", duration(usage), "", ""],
    ]
    print_table(["Run", "Time", "Target", "Result"], rows)
