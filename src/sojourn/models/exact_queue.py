"""The blocks of a single-server queue, from fractions or symbols."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from sojourn.chains.rational import Structure
from sojourn.linalg.generic import Matrix, identity, stationary


def queue_structure(queue: Any, values: Mapping[str, Any]) -> Structure | None:
    if values.get("servers", 1) != 1:
        return None
    (waiting, arriving), (serving, leaving) = (_process(values[k], getattr(queue, k)) for k in ("arrivals", "service"))
    same_arrival, same_service = identity(len(waiting)), identity(len(serving))
    up, idle = np.kron(arriving, same_service), np.kron(waiting, same_service)
    repeating = (np.kron(same_arrival, leaving), idle + np.kron(same_arrival, serving), up)
    return [(None, idle, up)], repeating, values.get("capacity")


def _process(form: Any, process: Any) -> tuple[Matrix, Matrix]:
    """The rates without and with an event. The diagonal of the first is not used."""
    if not isinstance(form, Mapping):
        form = {"type": "exponential", "rate": form}
    silent, events = _unscaled(form, process)
    if "mean" not in form and "mean_rate" not in form:
        return silent, events
    moves = [{target: rate for target, rate in enumerate(row) if rate != 0} for row in silent + events]
    weights = stationary(moves, Fraction(1))
    wanted = 1 / form["mean"] if "mean" in form else form["mean_rate"]
    speed = wanted * weights.sum() / (weights @ events.sum(axis=1))
    return silent * speed, events * speed


def _unscaled(form: Mapping[str, Any], process: Any) -> tuple[Matrix, Matrix]:
    part = {key: np.array(entry, dtype=object) for key, entry in form.items()}
    if form["type"] == "map":
        return part["D0"], part["D1"]
    if form["type"] == "mmpp":
        return part["generator"], np.diag(part["rates"])
    if form["type"] == "ph":
        start, silent = part["alpha"], part["T"]
        # A row that sums to zero but for rounding has no exit.
        totals = zip(silent.sum(axis=1), process._exits, strict=True)
        exits = np.array([-total if rate or not isinstance(total, Fraction) else 0 for total, rate in totals], object)
    elif form["type"] == "hyperexponential":
        start, exits = part["probabilities"], part["rates"]
        silent = 0 * identity(len(start))
    else:
        phases, rate = int(form.get("phases", 1)), form.get("rate", Fraction(1))
        first = identity(phases)[0]
        return np.eye(phases, k=1, dtype=object) * rate, np.outer(first[::-1], first) * rate
    return silent, np.outer(exits, start / start.sum())
