"""Exact delay distributions of first-come-first-served queues, as times to absorption."""

import numpy as np

from sojourn.chains.repeating import Repeating
from sojourn.linalg.compiling import Array
from sojourn.linalg.elimination import Factored
from sojourn.processes.absorption import AbsorptionTime


class Workload:
    """Delays when service does not react to arrivals. They have the order of the chain's phases, not its square.

    Lay the services end to end: the work ahead of each arrival is then a fluid queue whose first-return matrix
    is the chain's G. The density of a delay at t is `opening` exp(K t) times a closing vector, with
    K = `serving` + G up. Reversing time turns this into a phase-type law. `serving` holds the moves of the service
    process without a departure, and `opening` the rates of the arrivals that take the last free server.
    """

    def __init__(self, repeating: Repeating, serving: Array, opening: Array) -> None:
        down, _, up = repeating.blocks
        self._departing = down.sum(axis=1)
        restarts = repeating.passage @ up
        self._restarting = restarts.sum(axis=1)
        moves = serving + restarts
        # The mean number served in a busy period gives -K its row sums: -K served = departing.
        served = repeating.times @ repeating.sum_column(self._departing)
        occupancy = Factored(moves * served, self._departing).row(opening * served)
        self._states = states = np.flatnonzero(occupancy > _NEGLIGIBLE * occupancy.max())
        self._occupancy = occupancy = occupancy[states]
        self._rates = moves[np.ix_(states, states)].T * occupancy / occupancy[:, None]
        self._exits = opening[states] / occupancy

    def waiting(self, immediate: float) -> AbsorptionTime:
        """The wait, given the rate of the arrivals that find a free server."""
        return self._ending_in(self._restarting, immediate)

    def sojourn(self) -> AbsorptionTime:
        """Wait and service together, for a single server."""
        return self._ending_in(self._departing, 0.0)

    def _ending_in(self, closing: Array, immediate: float) -> AbsorptionTime:
        flows = self._occupancy * closing[self._states]
        total = flows.sum() + immediate
        return AbsorptionTime(flows / total, self._rates, self._exits, atom=immediate / total)


_NEGLIGIBLE = 1e-290  # phases rarer than this have lost their digits to underflow


def countdown(repeating: Repeating, first: Array, joining: Array, immediate: float) -> AbsorptionTime:
    """The time to a customer's last awaited departure, when later arrivals may change the service phase.

    An arrival awaits k + 1 departures at rate `first` R^k `joining`, by phase entered, and none at rate
    `immediate`. That count is unwound by the time-reversed R, so the order is the number of phases squared.
    """
    down, local, up = repeating.blocks
    total = repeating.sum_row(first)
    states = np.flatnonzero(total)
    unwinding = repeating.rate[np.ix_(states, states)].T * total[states] / total[states, None]
    rates = np.kron(np.eye(len(states)), local + up) + np.kron(unwinding, down)
    exits = np.kron(first[states] / total[states], down.sum(axis=1))
    flows = (total[:, None] * joining)[states].ravel()
    arriving = flows.sum() + immediate
    return AbsorptionTime(flows / arriving, rates, exits, atom=immediate / arriving)
