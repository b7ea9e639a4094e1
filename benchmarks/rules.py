"""Rule models of 100,000 states, 1,000 levels of 100: building takes at most three times as long as solving."""

from functools import partial

import sojourn
from benchmarks._measure import best_times, duration, print_table, verdict

MOST_RATIO = 3


def build(jobs: dict[str, int], service: str) -> sojourn.Rules:
    """A queue whose arrival rate follows a walk over 100 phases."""
    return sojourn.Rules(
        variables={"n": jobs, "k": {"min": 0, "max": 99}},
        transitions=[
            {
                "name": "arrive",
                "when": f"n < {jobs['max']}" if "max" in jobs else "True",
                "rate": "0.5 + k / 100",
                "set": {"n": "n + 1"},
            },
            {"name": "serve", "when": "n > 0", "rate": service, "set": {"n": "n - 1"}},
            {"name": "rise", "when": "k < 99", "rate": 1, "set": {"k": "k + 1"}},
            {"name": "fall", "when": "k > 0", "rate": 1, "set": {"k": "k - 1"}},
        ],
        metrics={"jobs": "mean(n)"},
    )


def run() -> None:
    builders = {
        "Finite": partial(build, {"min": 0, "max": 999}, "1.1"),
        "Infinite, threshold at 1,000": partial(build, {"min": 0}, "1.1 if n < 1000 else 2"),
    }
    rows = []
    for name, builder in builders.items():
        building, solving = best_times(builder, builder().solve, rounds=3)
        ratio = building / solving
        rows.append([name, duration(building), duration(solving), f"{ratio:.2f}", verdict(ratio <= MOST_RATIO)])
    print_table(["Model", "Build", "Solve", "Ratio", "Target"], rows)
