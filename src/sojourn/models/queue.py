"""The MAP/PH/1 and MAP/MAP/1 queues. A phase is (arrival phase, service phase)."""

from functools import cache
from typing import Any

import numpy as np

from sojourn.chains.layout import Layout, settling
from sojourn.chains.solution import Solution
from sojourn.models.base import Delays, Model, queue_means
from sojourn.models.delays import Workload
from sojourn.processes.map import MAP
from sojourn.processes.ph import PH
from sojourn.processes.tables import process
from sojourn.validation.arrays import check_phases


class Queue(Model):
    """A first-come-first-served queue. `arrivals` and `service` are each a rate, a PH, a MAP or a table for one.

    The phase of a service MAP is frozen while the system is empty.
    """

    kind = "queue"
    arrivals: PH | MAP
    service: PH | MAP

    def __init__(self, *, arrivals: Any, service: Any) -> None:
        self._store(arrivals=process(arrivals, "arrivals"), service=process(service, "service"))
        check_phases(self.arrivals.order * self.service.order, "the queue (arrival phases x service phases)")

    def _layout(self) -> Layout:
        arrivals, service = self.arrivals.to_map(), self.service.to_map()
        same_arrival, same_service = np.eye(arrivals.order), np.eye(service.order)
        up, idle = np.kron(arrivals.D1, same_service), np.kron(arrivals.D0, same_service)
        local = idle + np.kron(same_arrival, service.D0)
        return settling([(None, idle, up)], (np.kron(same_arrival, service.D1), local, up), None)

    def _metrics(self, solution: Solution) -> dict[str, Any]:
        return queue_means(solution, self.arrivals.rate) | {"loss_probability": 0.0}

    def _delays(self, solution: Solution) -> Delays:
        repeating = solution._solved_tail("a delay distribution")
        opening = solution.level(0) @ repeating.blocks[2]

        @cache
        def workload() -> Workload:
            return Workload(repeating, np.kron(np.eye(self.arrivals.order), self.service.to_map().D0), opening)

        return {"waiting": lambda: workload().waiting(opening.sum()), "sojourn": lambda: workload().sojourn()}
