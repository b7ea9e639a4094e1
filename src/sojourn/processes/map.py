"""Markovian arrival processes."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sojourn.errors import ModelError
from sojourn.linalg.compiling import Array
from sojourn.linalg.elimination import Factored
from sojourn.processes.forms import Form, sped_up, with_mean, written
from sojourn.processes.ph import PH
from sojourn.processes.sampling import sample_gaps
from sojourn.validation import arrays, numbers
from sojourn.validation.elementwise import each_number
from sojourn.validation.keys import shown

MAX_LAG = 10**9


class MAP:
    """Events driven by a Markov chain: `D1` holds the rates of the moves that bring an event, `D0` the others.

    The moments and distribution functions are those of `interval`, the gap between events in the steady state.
    """

    _silent: Array  # D0 without its diagonal
    _events: Array
    _phase_law: Array
    _form: Form

    def __init__(self, D0: ArrayLike, D1: ArrayLike) -> None:
        silent = arrays.matrix(D0, "D0", free_diagonal=True)
        events = arrays.matrix(D1, "D1", (len(silent), len(silent)))
        arrays.check_balance({"D0": silent, "D1": events}, "D0")
        self._build(silent, events, None, "D0 + D1", "D1")

    def _build(self, silent: Array, events: Array, form: Form | None, chain: str, source: str) -> None:
        """Store the rates. `chain` and `source` name the phases' generator and the event rates in errors."""
        silent = arrays.off_diagonal(silent)
        factored = Factored(silent + events, np.zeros(len(events)))
        if factored.closed > 1:
            first, second = np.flatnonzero(factored.factors.diagonal() == 0)[:2]
            raise ModelError(
                f"{chain} has {factored.closed} closed classes: phases {first} and {second} (counted from 0) never "
                "reach each other, so the long run depends on the start. Link the classes, or keep one."
            )
        vars(self).update(_silent=silent, _events=events, _phase_law=factored.laws()[0])
        if not self.rate > 0:
            raise ModelError(f"the long-run rate is 0: {source} needs a positive rate in a phase that keeps recurring")
        vars(self)["_form"] = form or {"type": "map", "D0": self.D0, "D1": events}

    @classmethod
    def _trusted(cls, silent: Array, events: Array, form: Form | None = None) -> Self:
        built = cls.__new__(cls)
        built._build(silent, events, form, "D0 + D1", "D1")
        return built

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of order {self.order}, rate {self.rate:.6g}, scv {self.scv:.6g}>"

    @property
    def D0(self) -> Array:
        """The rates of the moves that bring no event, with the diagonal."""
        return arrays.read_only(arrays.with_diagonal(self._silent, self._events.sum(axis=1)))

    @property
    def D1(self) -> Array:
        """The rates of the moves that bring an event."""
        return arrays.read_only(self._events)

    @property
    def order(self) -> int:
        """The number of phases."""
        return len(self._events)

    @property
    def phase_law(self) -> Array:
        """The share of time spent in each phase."""
        return arrays.read_only(self._phase_law)

    @cached_property
    def rate(self) -> float:
        """Events per unit of time, in the long run."""
        return float(self._phase_law @ self._events.sum(axis=1))

    @cached_property
    def interval(self) -> PH:
        """The distribution of a gap between events, in the steady state."""
        return PH._trusted(self._phase_law @ self._events / self.rate, self._silent, self._events.sum(axis=1))

    @property
    def mean(self) -> float:
        """The mean gap."""
        return 1 / self.rate

    @property
    def scv(self) -> float:
        """A gap's variance over its squared mean; 1 for Poisson events."""
        return self.interval.scv

    def moment(self, k: int) -> float:
        """The mean of a gap to the power `k`."""
        return self.interval.moment(k)

    def cdf(self, t: ArrayLike) -> Any:
        """The probability that a gap is at most `t`."""
        return self.interval.cdf(t)

    def ccdf(self, t: ArrayLike) -> Any:
        """The probability that a gap exceeds `t`."""
        return self.interval.ccdf(t)

    def quantile(self, p: ArrayLike) -> Any:
        """The length that a gap stays within with probability `p`."""
        return self.interval.quantile(p)

    def autocorrelation(self, lag: ArrayLike = 1) -> Any:
        """The correlation between gaps that are `lag` events apart."""
        factored = self.interval._factored
        gaps = factored.column(np.full(self.order, self.rate))
        # With its limit taken out, the matrix that links the phases of successive events decays as the answer does.
        squares = [np.column_stack([factored.column(column) for column in self._events.T]) - self.interval.alpha]

        def correlation(distance: float) -> float:
            steps, later = numbers.count(distance, "lag", most=MAX_LAG), gaps
            for bit in range(steps.bit_length()):
                if bit == len(squares):
                    squares.append(squares[-1] @ squares[-1])
                if steps >> bit & 1:
                    later = squares[bit] @ later
            return float(self._phase_law @ later) / self.scv if steps else 1.0

        return each_number(correlation, lag, "lag")

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> Array:
        """`n` successive gaps, in the steady state. `rng` is a generator or a seed."""
        rates = np.hstack((self._silent, self._events))
        moves_per_gap = float(self._phase_law @ rates.sum(axis=1)) / self.rate
        return sample_gaps(self.interval.alpha, rates, moves_per_gap, n, rng)

    def superpose(self, other: "MAP | PH") -> "MAP":
        """The events of this process and of an independent one together. The phase of `other` varies fastest."""
        if not isinstance(other, MAP | PH):
            raise ModelError(f"superpose takes a MAP or a PH; got {shown(other)}")
        arrays.check_phases(self.order * other.order, "the superposition")
        second, left, right = other.to_map(), np.eye(self.order), np.eye(other.order)
        return MAP._trusted(
            np.kron(self._silent, right) + np.kron(left, second._silent),
            np.kron(self._events, right) + np.kron(left, second._events),
        )

    def rescaled(self, mean: float) -> Self:
        """The same process on a faster or slower clock, so that its mean gap is `mean`."""
        mean = numbers.positive(mean, "mean")
        silent, events = sped_up(self._silent, self.mean, mean), sped_up(self._events, self.mean, mean)
        return self._trusted(silent, events, with_mean(self._form, mean))

    def to_map(self) -> "MAP":
        """The process itself, so that a PH and a MAP can be treated alike."""
        return self

    def to_dict(self) -> Any:
        """The process as a model file holds it, in the form it was built from."""
        return written(self._form)


class MMPP(MAP):
    """Poisson events at `rates[i]` while a Markov chain with this `generator` is in phase `i`."""

    def __init__(self, generator: ArrayLike, rates: ArrayLike) -> None:
        switching = arrays.generator(generator, "generator")
        intensities = arrays.vector(rates, "rates", len(switching))
        form = {"type": "mmpp", "generator": switching, "rates": intensities}
        self._build(switching, np.diag(intensities), form, "generator", "rates")
