"""Every case in cases/*.json: a model with either its known answers or the error it must raise."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import sojourn

ZERO = 1e-14  # the absolute tolerance where the right answer is exactly 0
CASES = {
    f"{path.stem}-{case['name']}": case
    for path in sorted(Path(__file__).with_name("cases").glob("*.json"))
    for case in json.loads(path.read_text(encoding="utf-8"))
}


def answers(case):
    result = sojourn.from_dict(case["model"]).solve()
    return {key: getattr(result, key) if key in ("R", "G") else result.metrics[key] for key in case.get("expected", ())}


@pytest.mark.parametrize("name", [name for name in CASES if "error" not in CASES[name]])
def test_known_answer(name):
    case = CASES[name]
    for key, answer in answers(case).items():
        found, right = np.asarray(answer, float), np.asarray(case["expected"][key], float)
        allowed = np.where(right == 0, ZERO, case["rtol"] * np.abs(right))
        assert found.shape == right.shape, key
        assert np.all(np.abs(found - right) <= allowed), f"{key} is {found.tolist()}, not {right.tolist()}"


@pytest.mark.parametrize("name", [name for name in CASES if "error" in CASES[name]])
def test_refusal(name):
    case = CASES[name]
    with pytest.raises(getattr(sojourn, case["error"]), match=re.escape(case["mentions"]) or None):
        answers(case)
