import json
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import sojourn
from sojourn.chains.precise import solve_precise
from sojourn.cli.app import run


def close(value, fraction):
    return abs(value * fraction.denominator / fraction.numerator - 1) < 1e-50


def test_mm1_reads_decimals_and_leaves_mpmath_alone():
    before = mpmath.mp.dps
    result = sojourn.Queue(arrivals=0.1, service=0.7).solve(digits=50)
    assert close(result.metrics["mean_sojourn_time"], Fraction(10, 6))
    assert close(result.solution.tail(999), Fraction(1, 7) ** 1000)
    assert close(result.solution.moment(2), Fraction(2, 9))
    assert type(result.metrics["sojourn_p50"]) is float
    assert mpmath.mp.dps == before


def test_finite_chain_in_overload():
    solution = solve_precise(sojourn.QBD(down=[[0.1]], local=[[-0.4]], up=[[0.3]], top_level=500), "auto", 50)
    assert close(solution.pmf(0), Fraction(2, 3**501 - 1))


def test_speed_switching_conserves_work():
    power = {"idle_power": 0.08, "slow_power": 0.6, "fast_power": 26}
    model = sojourn.SpeedSwitching(arrival_rate=2.3, slow_rate=1, fast_rate=8, p_up=0.9, p_down=0.4, **power)
    metrics = model.solve(digits=50).metrics
    assert close(metrics["slow_probability"] + 8 * metrics["fast_probability"], Fraction(23, 10))
    assert close(metrics["always_fast_in_system"], Fraction(23, 57))


@pytest.mark.parametrize("kind", ["GM1", "MG1"])
def test_regrouped_chains_agree_with_doubles(kind):
    small, large = np.array([[0.1, 0.2], [0.3, 0.1]]), np.array([[1, 1.5], [2, 0.5]])
    blocks = {"up": small, "down": [large, small]} if kind == "GM1" else {"up": [small, small], "down": large}
    chain = getattr(sojourn, kind)(local=[[-4.1, 1], [1, -4.3]], **blocks)
    precise, double = solve_precise(chain, "auto", 30), chain.solve()
    for name in ("level", "pmf", "tail", "moment", "mean_beyond", "phases_from"):
        for k in (0, 1, 2, 5):
            np.testing.assert_allclose(np.array(getattr(precise, name)(k), float), getattr(double, name)(k), rtol=1e-12)


def test_limits():
    with pytest.raises(sojourn.ModelError, match="limit of 1,000"):
        sojourn.Queue(arrivals=1, service=2).solve(digits=10**6)
    with pytest.raises(sojourn.ModelError, match="limit of 24"):
        sojourn.Queue(arrivals=1, service=sojourn.PH.erlang(30, 60)).solve(digits=20)


def test_command(tmp_path, capsys):
    (path := tmp_path / "queue.json").write_text('{"model": "queue", "arrivals": 0.1, "service": 0.4}')
    assert run(["solve", str(path), "--digits", "40", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["metrics"]["mean_in_system"] == "0." + "3" * 40
