"""Solving a chunk of a sweep's points at once, for the models whose blocks are small."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sojourn.chains.batch import Batch, Laws, QBDBatch, place_of
from sojourn.errors import ModelError
from sojourn.linalg.batch import solve_chains
from sojourn.linalg.compiling import Array
from sojourn.models.batches import ModulatedBatch, SpeedSwitchingBatch
from sojourn.models.queue_batch import QueueBatch
from sojourn.validation.paths import value_at

OK, UNSTABLE, SINGLY = range(3)
MAX_PHASES = 40  # past this, the matrix products outweigh Python's share of a single solve
_CHUNK_ENTRIES = 80_000  # of one block, over a chunk's points
_BATCHES: dict[str, Any] = {
    "qbd": QBDBatch,
    "queue": QueueBatch,
    "speed-switching": SpeedSwitchingBatch,
    "modulated-service": ModulatedBatch,
}


class ChunkSolver:
    """Gives the metrics and the outcome of each point of a chunk. Threads may share one."""

    def __init__(self, batch: Batch, keys: Sequence[str], metrics: Sequence[str]) -> None:
        self._batch, self._metrics = batch, list(metrics)
        self._places = {key: place_of(key) for key in keys}
        self.chunk = _CHUNK_ENTRIES // max(batch.phases, 2) ** 2

    def __call__(self, points: Mapping[str, Array]) -> tuple[dict[str, Array], NDArray[np.int8]]:
        """A metric is NaN wherever the outcome is not OK."""
        metrics, outcome = self.solve(points)
        blank = np.where(outcome == OK, 0.0, np.nan)
        return {name: metrics[name] + blank for name in self._metrics}, outcome

    def solve(self, points: Mapping[str, Array]) -> tuple[dict[str, Any], NDArray[np.int8]]:
        """Every metric that the batch has, and the outcomes."""
        batch = self._batch
        columns = {place: np.asarray(points[key], dtype=float) for key, place in self._places.items()}
        count = len(next(iter(columns.values())))
        loads, sums = np.empty(count), np.full((4, batch.phases, count), np.nan)
        with np.errstate(all="ignore"):
            chains = batch.chains(columns, count)
            solve_chains(chains.blocks, 1 - batch.margin, loads, sums)
            metrics = chains.metrics(Laws(sums))
            solved = chains.valid & (loads < 1 - batch.margin)
            for name in metrics.keys() & self._metrics:
                solved &= np.isfinite(metrics[name])
        outcome = np.full(count, SINGLY, dtype=np.int8)
        outcome[solved] = OK
        outcome[chains.valid & (loads > 1 + Batch.margin)] = UNSTABLE
        return metrics, outcome


def prepare(model: Any, keys: Sequence[str], metrics: Sequence[str]) -> ChunkSolver | None:
    """A solver for chunks of points, or None if the model, a key or a metric cannot be batched."""
    kind, places = _BATCHES.get(model.kind), [place_of(key) for key in keys]
    if kind is None or not kind.covers(model) or not places or not all(map(kind(model).varies, places)):
        return None
    if sum(one == other[: len(one)] for one in places for other in places) > len(places):
        return None  # one key lies inside another
    held = {key: value for key in keys if (value := _held(model, key)) is not None}
    added = {key: 1.0 for key in keys if key not in held}  # a new time scale, or a rate in place of a process
    try:
        model.replace(held | added)
        batch = kind(model.replace(added))  # setting a rate to its own value may round a diagonal
    except ModelError:
        return None
    if batch.phases > MAX_PHASES:
        return None
    solver = ChunkSolver(batch, keys, metrics)
    available, _ = solver.solve({key: np.array([value]) for key, value in (held | added).items()})
    return solver if available.keys() >= set(metrics) else None


def _held(model: Any, key: str) -> float | None:
    """The number that the model's table spells out under `key`, if any."""
    try:
        value = value_at(model.to_dict(), key)
    except ModelError:
        return None
    return float(value) if isinstance(value, int | float) else None
