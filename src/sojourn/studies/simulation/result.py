"""`simulate`, and what it returns."""

import secrets
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn.chains.chain import Chain
from sojourn.chains.metrics import Metrics
from sojourn.errors import ModelError
from sojourn.models.base import Model
from sojourn.models.g_network import GNetwork
from sojourn.models.queue import Queue
from sojourn.studies.simulation.batches import Estimates
from sojourn.studies.simulation.chain import simulate_chain
from sojourn.studies.simulation.customers import simulate_queue
from sojourn.studies.simulation.network import simulate_network
from sojourn.validation import numbers
from sojourn.validation.display import html_table
from sojourn.validation.keys import shown

MIN_EVENTS, MAX_EVENTS = 1_000, 10**11


@dataclass(frozen=True)
class Simulation:
    """The estimates from one run, each with its 95% interval (low, high), and any reasons to doubt them."""

    metrics: Mapping[str, float]
    intervals: Mapping[str, tuple[float, float]]
    events: int
    seed: int
    warnings: tuple[str, ...]

    def _repr_html_(self) -> str:
        caption = " ".join([f"Simulation of {self.events:,} events, seed {self.seed}.", *self.warnings])
        rows = [(name, estimate, self.intervals.get(name)) for name, estimate in self.metrics.items()]
        return html_table(caption, ("Metric", "Estimate", "95% interval"), rows)


def simulate(model: Any, events: int = 10_000_000, seed: int | None = None) -> Simulation:
    """Estimate the steady-state metrics of a model or a chain from a run of `events` events, warm-up included.

    The same `seed` gives the same result. With none, one is drawn and kept in the result.
    """
    if not isinstance(model, Model | Chain):
        raise ModelError(f"simulate takes a model or a chain, such as sojourn.load returns; got {shown(model)}")
    events = numbers.count(events, "events", MIN_EVENTS, MAX_EVENTS)
    seed = secrets.randbits(32) if seed is None else numbers.count(seed, "seed")
    found = _run(model, events, np.random.Generator(np.random.SFC64(seed)))
    doubts = tuple(found.doubts(events))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return Simulation(Metrics(found.metrics), Metrics(found.intervals), events, seed, doubts)


def _run(model: Model | Chain, events: int, rng: np.random.Generator) -> Estimates:
    if isinstance(model, Queue):
        return simulate_queue(model, events, rng)
    if isinstance(model, GNetwork):
        return simulate_network(model, events, rng)
    return simulate_chain(model, events, rng)
