"""The 8,476-state base station: at least 3 times as fast as SciPy's sparse direct solve, and linear in its buffer."""

import tomllib
from functools import partial
from importlib.resources import files

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import spsolve

import sojourn
from benchmarks._measure import best_times, duration, peak_bytes, print_table, verdict

LEAST_GAIN = 3
MOST_GROWTH = 12
MOST_BYTES = 1e9


def from_parameters(parameters: dict) -> float:
    return sojourn.from_dict(parameters).solve().metrics["mean_in_system"]


def direct(balance: csc_array, levels: np.ndarray) -> float:
    """Fix the last state's weight at 1, which keeps the system as sparse as the generator."""
    weights = np.append(spsolve(balance[:-1, :-1], -balance[:-1, [-1]].toarray().ravel()), 1.0)
    return weights @ levels / weights.sum()


def run() -> None:
    parameters = tomllib.loads((files("sojourn.examples") / "station.toml").read_text(encoding="utf-8"))
    layout = sojourn.from_dict(parameters)._layout()
    source, target, rate = layout.moves()
    inflow = csc_array((rate, (target, source)))
    balance = csc_array(inflow - diags_array(inflow.sum(axis=0)))
    theirs = partial(direct, balance, np.repeat(np.arange(len(layout.sizes)), layout.sizes))
    ours = partial(from_parameters, parameters)
    longer = partial(from_parameters, parameters | {"capacity": 10 * parameters["capacity"]})
    np.testing.assert_allclose(ours(), theirs(), rtol=1e-9)

    # Ten short solves make one timing, so that all three last about as long and other load hits them alike.
    batch, sparse, slow = best_times(lambda: [ours() for _ in range(10)], theirs, longer, rounds=4)
    quick, memory = batch / 10, peak_bytes(longer)
    gain, growth = sparse / quick, slow / quick
    rows = [
        ["Sojourn, from parameters", duration(quick), "", ""],
        ["SciPy spsolve, from the generator", duration(sparse), f"{gain:.1f}", verdict(gain >= LEAST_GAIN)],
        ["Sojourn, ten times the buffer", duration(slow), f"{growth:.1f}", verdict(growth <= MOST_GROWTH)],
        ["Its peak memory", f"{memory / 1e6:.0f} MB", "", verdict(memory < MOST_BYTES)],
    ]
    print_table(["Case", "Cost", "Ratio", "Target"], rows)
