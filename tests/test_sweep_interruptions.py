"""Sweeps that are killed, or that lose a worker."""

import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import sojourn
from sojourn.studies.sweeping.chunks import Solver

MODEL = sojourn.Queue(arrivals=1.0, service=2.0)
GRID = {"arrivals": np.linspace(-0.1, 2.2, 100)}
METRICS = ["mean_in_system", "sojourn_p50"]
KILLED_MIDWAY = """
import os, signal, sys, numpy as np, sojourn
sojourn.sweep(
    sojourn.Queue(arrivals=1.0, service=2.0), {"arrivals": np.linspace(-0.1, 2.2, 100)},
    ["mean_in_system", "sojourn_p50"], sys.argv[1],
    progress=lambda done, total: done >= 40 and os.kill(os.getpid(), signal.SIGKILL),
)
"""


def test_killed_sweep_resumes_and_is_safe_from_other_sweeps(tmp_path, monkeypatch):
    out, parts, whole = tmp_path / "t.csv", tmp_path / "t.csv.parts", sojourn.sweep(MODEL, GRID, METRICS)
    assert subprocess.run([sys.executable, "-c", KILLED_MIDWAY, out]).returncode == -signal.SIGKILL
    before = {path: path.read_bytes() for path in parts.iterdir()}
    others = (MODEL.replace(service=3), GRID, METRICS), (MODEL, {"arrivals": [1]}, METRICS), (MODEL, GRID, METRICS[:1])
    for other in others:
        with pytest.raises(sojourn.ModelError, match="unfinished sweep"):
            sojourn.sweep(*other, out)
    assert before == {path: path.read_bytes() for path in parts.iterdir()} and not out.exists()

    damaged = sorted(parts.glob("*.npz"))[7]
    damaged.write_bytes(damaged.read_bytes()[:100])
    solved, solve = [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda self, at: solved.extend(at["arrivals"]) or solve(self, at))
    pd.testing.assert_frame_equal(sojourn.sweep(MODEL, GRID, METRICS, out), whole, check_exact=True)
    assert solved == list(GRID["arrivals"][[7, *range(40, 100)]])
    written = pd.read_csv(out, float_precision="round_trip")
    pd.testing.assert_frame_equal(written, whole.astype({"status": str}), check_exact=True)
    assert list(tmp_path.iterdir()) == [out]


def test_unwritable_output_is_refused(tmp_path):
    with pytest.raises(sojourn.ModelError, match="cannot write"):
        sojourn.sweep(MODEL, GRID, out=tmp_path / "missing" / "t.csv")


def test_cluster_that_loses_a_worker_gives_the_same_table(tmp_path):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **loopback) as cluster,
        Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill_midway(done, total):
            if done >= total // 3 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        table = sojourn.sweep(MODEL, GRID, METRICS, scheduler=cluster.scheduler_address, progress=kill_midway)
        assert not victims
        pd.testing.assert_frame_equal(table, sojourn.sweep(MODEL, GRID, METRICS), check_exact=True)
        table = sojourn.sweep(MODEL, GRID, scheduler=client)
        pd.testing.assert_frame_equal(table, sojourn.sweep(MODEL, GRID), check_exact=True)
