"""Large and structured models, from arrays to the mean number in the system, beside the peer that solves each."""

import numpy as np
from line_solver.api.mam import ldqbd
from line_solver.lib.thirdparty.butools.mam import QBDSolve
from line_solver.lib.thirdparty.butools.queues import MAPMAP1
from line_solver.lib.thirdparty.smc import mg1_is
from most_queue.random.map_ph import MAPParams, PHParams
from most_queue.theory.matrix.map_phc import MapPhCCalc
from scipy.linalg import block_diag

import sojourn
from benchmarks._chains import dense_blocks, with_diagonal
from benchmarks._measure import best_times, duration, print_table, verdict

LOAD = 0.9


def _blocks(rng, phases, ups=1):
    """Dense random down, local and up blocks, the last scaled to the load."""
    down, local, *up = rng.random((2 + ups, phases, phases))
    phase_law = sojourn.MAP(with_diagonal(local + sum(up), down), down).phase_law
    rising = sum(length * phase_law @ block.sum(axis=1) for length, block in enumerate(up, 1))
    up = [block * LOAD * (phase_law @ down.sum(axis=1)) / rising for block in up]
    return down, with_diagonal(local, down, *up), up


def _processes(rng, arrival_phases, service_phases, servers=1):
    """D0, D1, alpha and T of dense random processes."""
    events, exits, alpha = rng.random((arrival_phases,) * 2), *rng.random((2, service_phases))
    arrivals = sojourn.MAP(with_diagonal(rng.random(events.shape), events), events).rescaled(1 / (LOAD * servers))
    service = sojourn.PH(
        alpha / alpha.sum(), with_diagonal(rng.random((service_phases,) * 2), exits[:, None])
    ).rescaled(1)
    return [np.array(array) for array in (arrivals.D0, arrivals.D1, service.alpha, service.T)]


def _queue(D0, D1, alpha, T, servers=1):
    return sojourn.Queue(arrivals=sojourn.MAP(D0, D1), service=sojourn.PH(alpha, T), servers=servers).solve().metrics


def _single_server(rng):
    D0, D1, alpha, T = processes = _processes(rng, 16, 32)
    matrices = [np.asmatrix(block) for block in (D0, D1, T, np.outer(-T.sum(axis=1), alpha))]
    return lambda: _queue(*processes)["mean_in_system"], lambda: np.ravel(MAPMAP1(*matrices, "ncMoms", 1))[0], processes


def _many_servers(rng):
    D0, D1, alpha, T = processes = _processes(rng, 2, 2, 50)

    def peer():
        calculator = MapPhCCalc(50)
        calculator.set_sources(MAPParams(D0, D1))
        calculator.set_servers(PHParams(alpha, T))
        return calculator.get_v()[0] * LOAD * 50

    return lambda: _queue(*processes, 50)["mean_in_system"], peer


def _finite(rng):
    down, local, (up,) = _blocks(rng, 16)
    locals_ = [local + down, *[local] * 998, local + up]
    return (
        lambda: sojourn.QBD(down=down, local=local, up=up, top_level=999).solve().mean_level,
        lambda: np.ravel(ldqbd([up] * 999, locals_, [down] * 999).pi) @ np.arange(1000),
    )


def _slow_environment():
    """Two dense halves, at loads 0.8 and 0.95, that exchange 10,000 times more slowly than they move."""
    halves = zip(dense_blocks(128, 0.8), dense_blocks(128, 0.95, seed=1), strict=True)
    down, local, up = (block_diag(*pair) for pair in halves)
    return down, with_diagonal(local + 1e-4, down, up), up


def _dense(down, local, up):
    def peer():
        first, rate = map(np.asarray, QBDSolve(*map(np.asmatrix, (down, local, up, local + down))))
        gap = np.eye(len(rate)) - rate
        return np.linalg.solve(gap.T, first.ravel() @ rate) @ np.linalg.solve(gap, np.ones(len(rate)))

    return lambda: sojourn.QBD(down=down, local=local, up=up).solve().mean_level, peer, lambda: down @ up


def _skipping(rng, phases):
    down, local, up = _blocks(rng, phases, ups=4)
    pace = -1.01 * local.diagonal().min()
    down, local, *up = down / pace, local / pace + np.eye(phases), *(block / pace for block in up)
    row = np.hstack([down, local, *up])
    return lambda: sojourn.MG1(down=down, local=local, up=up, time="discrete").solve().G, lambda: mg1_is(row)


def run():
    rng = np.random.default_rng(0)
    *single, processes = _single_server(rng)
    down, local, (up,) = _blocks(rng, 1024)
    *dense, product = _dense(down, local, up)
    cases = [
        ("MAP(16)/PH(32)/1", "line-solver `MAPMAP1`", single, 8, 5),
        ("MAP(2)/PH(2)/50", "most-queue `MapPhCCalc`", _many_servers(rng), 10, 5),
        ("Finite QBD, 16 phases, 1,000 levels", "line-solver `ldqbd`", _finite(rng), 4, 25),
        ("Dense QBD, 1,024 phases", "line-solver `QBDSolve`", dense, 1.5, 3),
        ("G of M/G/1-type, 6 blocks of 4", "line-solver `mg1_is`", _skipping(rng, 4), 3, 25),
        ("G of M/G/1-type, 6 blocks of 32", "line-solver `mg1_is`", _skipping(rng, 32), 3, 25),
    ]
    rows = []
    for name, peer_name, (ours, peer), target, rounds in cases:
        np.testing.assert_allclose(ours(), peer(), rtol=1e-8, err_msg=name)
        our_time, peer_time = best_times(ours, peer, rounds=rounds)
        gain = peer_time / our_time
        rows.append(
            (
                name,
                duration(our_time),
                peer_name,
                duration(peer_time),
                f"{gain:.1f}x",
                f"{target}x",
                verdict(gain >= target),
            )
        )
    print_table(("Workload", "Sojourn", "Peer", "Its time", "Gain", "Target", "Result"), rows)

    ours, peer, unit = best_times(*dense, product, rounds=2)
    print(f"\nThe dense QBD takes {ours / unit:.0f} matrix products of its size, and the peer {peer / unit:.0f}.")
    *slow, _ = _dense(*_slow_environment())
    np.testing.assert_allclose(*(solve() for solve in slow), rtol=1e-8)
    ours, peer = best_times(*slow, rounds=10)
    print(f"256 phases in a slow environment take {duration(ours)}, and the peer {duration(peer)}.")
    everything, peer = best_times(lambda: dict(_queue(*processes)), single[1], rounds=3)
    print(
        f"MAP(16)/PH(32)/1 with all six percentiles takes {duration(everything)}: {everything / peer:.2f} times the "
        f"peer's time for the mean, against a limit of 3 ({verdict(everything <= 3 * peer)})."
    )
