"""The single-server queue at many points. While it is empty, the service phase is that of the next customer."""

from typing import Any, NamedTuple

import numpy as np

from sojourn.chains.batch import Batch, Chains, Columns, Place, is_rate, keeps_moves, varied
from sojourn.linalg.batch import stationary_laws
from sojourn.linalg.compiling import EPSILON, Array
from sojourn.models.base import queue_means
from sojourn.validation.arrays import off_diagonal

_SCALES = (("mean",), ("mean_rate",))


class _Process(NamedTuple):
    silent: Array
    events: Array
    valid: Any

    @property
    def rate(self) -> Array:
        return (stationary_laws(self.silent + self.events) * self.events.sum(axis=1)).sum(axis=0)


class QueueBatch(Batch):
    margin = 2e-3  # rescaled rates may differ from a single solve's in the last bit, which 1 / (1 - load) magnifies

    def __init__(self, model: Any) -> None:
        super().__init__(model, model.arrivals.order * model.service.order)

    @staticmethod
    def covers(model: Any) -> bool:
        return model.servers == 1 and model.capacity is None

    def varies(self, place: Place) -> bool:
        if place[0] not in ("arrivals", "service"):
            return False
        inner = place[1:]
        if inner in ((), ("rate",), *_SCALES):
            return True
        shape = (inner[0], len(inner))
        return shape in (("rates", 2), ("t", 3)) or is_rate(inner, ["generator"]) or is_rate(inner, ["d0", "d1"])

    def chains(self, columns: Columns, points: int) -> Chains:
        arrivals, service = (
            _process(getattr(self.model, name), {key[1:]: column for key, column in columns.items() if key[0] == name})
            for name in ("arrivals", "service")
        )
        blocks, orders = self._no_moves(points), (len(arrivals.events), len(service.events))
        down, local, up, empty = blocks.reshape(4, *orders, *orders, points)
        for phase in range(orders[1]):
            up[:, phase, :, phase] = arrivals.events
            local[:, phase, :, phase] = empty[:, phase, :, phase] = arrivals.silent
        for phase in range(orders[0]):
            down[phase, :, phase] = service.events
            local[phase, :, phase] += service.silent
        rate: Any = arrivals.rate
        return Chains(
            blocks, arrivals.valid & service.valid, lambda laws: queue_means(laws, rate) | {"loss_probability": 0.0}
        )


def _process(process: Any, columns: Columns) -> _Process:
    """The rates of a process, where `columns` changes the table that it was written as."""
    if not columns:
        events = process.to_map()
        return _Process(events._silent[..., None], events._events[..., None], True)
    if () in columns:
        return _Process(np.zeros((1, 1, 1)), columns[()][None, None], columns[()] > 0)
    form = process._form
    unscaled = _unscaled(form, columns)
    for name in ("mean", "mean_rate"):
        if name in form:
            scale = varied(form[name], name, columns)
            old, new = 1 / unscaled.rate, scale if name == "mean" else 1 / scale
            silent, events = unscaled.silent * old / new, unscaled.events * old / new
            kept = ((silent + events > 0) == (unscaled.silent + unscaled.events > 0)).all(axis=(0, 1))
            return _Process(silent, events, unscaled.valid & (scale > 0) & kept)
    return unscaled


def _unscaled(form: dict[str, Any], columns: Columns) -> _Process:
    checks = []

    def rates(base: Any, name: str) -> Array:
        values = varied(base, name, columns)
        checks.append(keeps_moves(values, base))
        return values

    if form["type"] == "ph":
        return _phase_type(form["alpha"], form["T"], columns)
    if form["type"] == "map":
        silent, events = rates(off_diagonal(form["D0"]), "d0"), rates(form["D1"], "d1")
    elif form["type"] == "mmpp":
        silent = rates(off_diagonal(form["generator"]), "generator")
        events = np.eye(len(silent))[..., None] * rates(form["rates"], "rates")
    elif form["type"] == "hyperexponential":
        events = rates(form["rates"], "rates")[:, None] * form["probabilities"][:, None]
        silent = np.zeros((len(events), len(events), 1))
    else:
        phases, rate = form.get("phases", 1), rates(form.get("rate", 1.0), "rate")
        silent, events = (np.eye(phases, k=shift)[..., None] * rate for shift in (1, 1 - phases))
    return _Process(silent, events, np.all(np.broadcast_arrays(*checks), axis=0))


def _phase_type(alpha: Array, base: Array, columns: Columns) -> _Process:
    """As `replace` does, move the diagonal with each rate off it, and then read the exits from the rows' sums."""
    changed = {place[1:]: column for place, column in columns.items() if place[0] == "t"}
    matrix = np.repeat(base[..., None], max(map(len, changed.values()), default=1), axis=-1)
    for (row, target), column in sorted(changed.items(), key=lambda item: item[0][0] == item[0][1]):  # diagonals last
        matrix[row, row] = matrix[row, row] + matrix[row, target] - column
        matrix[row, target] = column
    phases = np.arange(len(base))
    lacking, rounding = _exits(matrix)
    exits = np.where(lacking > rounding, lacking, 0.0)
    matrix[phases, phases] = 0.0
    had_exit = np.greater(*_exits(base))
    valid = keeps_moves(matrix, off_diagonal(base)) & keeps_moves(exits, had_exit) & (lacking >= -rounding).all(axis=0)
    return _Process(matrix, exits[:, None] * alpha[:, None], valid)


def _exits(matrix: Array) -> tuple[Array, Array]:
    """What each row lacks of summing to 0, by a compensated sum, and the size below which that counts as 0."""
    total, lost = np.zeros_like(matrix[:, 0]), np.zeros_like(matrix[:, 0])
    for rates in matrix.swapaxes(0, 1):
        before, total = total, total + rates
        added = total - before
        lost += (before - (total - added)) + (rates - added)
    return -(total + lost), 2 * EPSILON * np.abs(matrix.diagonal().T)
