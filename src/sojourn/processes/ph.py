"""Phase-type distributions."""

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sojourn.errors import ModelError
from sojourn.linalg.compiling import EPSILON, Array
from sojourn.linalg.geometric import BALANCE_TOLERANCE
from sojourn.processes.absorption import AbsorptionTime
from sojourn.processes.forms import Form, sped_up, with_mean, written
from sojourn.validation import arrays, numbers

if TYPE_CHECKING:
    from sojourn.processes.map import MAP


class PH(AbsorptionTime):
    """The time to leave a set of phases: `alpha` is the law of the first phase, and `T` the rates among them."""

    _form: Form

    def __init__(self, alpha: ArrayLike, T: ArrayLike) -> None:
        rates = arrays.matrix(T, "T", free_diagonal=True)
        initial = arrays.distribution(alpha, "alpha", len(rates))
        super().__init__(initial, rates, _exit_rates(rates))
        vars(self)["_form"] = {"type": "ph", "alpha": initial, "T": rates}
        if self._factored.closed:
            phase = int(self._factored.factors.diagonal().argmin())
            raise ModelError(
                f"T has no way out from phase {phase} (counted from 0), so the time would never end. "
                "Every phase must lead to one whose row sums to less than 0."
            )

    @classmethod
    def _trusted(cls, alpha: Array, rates: Array, exits: Array, form: Form | None = None) -> Self:
        """Build from exit rates that are known exactly, and so need not be recovered from a diagonal."""
        built = cls.__new__(cls)
        AbsorptionTime.__init__(built, alpha, rates, exits)
        vars(built)["_form"] = form or {"type": "ph", "alpha": built.alpha, "T": built.T}
        return built

    @classmethod
    def exponential(cls, rate: float) -> Self:
        """An exponential time with mean 1 / `rate`."""
        rate = numbers.positive(rate, "rate")
        return cls._trusted(np.ones(1), np.zeros((1, 1)), np.array([rate]), {"type": "exponential", "rate": rate})

    @classmethod
    def erlang(cls, phases: int, rate: float) -> Self:
        """The sum of `phases` exponential times, each with this `rate`."""
        phases, rate = numbers.count(phases, "phases", 1, arrays.MAX_PHASES), numbers.positive(rate, "rate")
        first = np.eye(1, phases)[0]
        form = {"type": "erlang", "phases": phases, "rate": rate}
        return cls._trusted(first, rate * np.eye(phases, k=1), rate * first[::-1], form)

    @classmethod
    def hyperexponential(cls, probabilities: ArrayLike, rates: ArrayLike) -> Self:
        """An exponential time whose rate is drawn from `rates` with the given `probabilities`."""
        alpha = arrays.distribution(probabilities, "probabilities")
        exits = arrays.vector(rates, "rates", len(alpha))
        numbers.positive(float(exits.min()), f"rates[{exits.argmin()}]")
        form = {"type": "hyperexponential", "probabilities": alpha, "rates": exits}
        return cls._trusted(alpha, np.zeros((len(alpha), len(alpha))), exits, form)

    @property
    def alpha(self) -> Array:
        """The law of the first phase."""
        return arrays.read_only(self._initial)

    @property
    def T(self) -> Array:
        """The rates among the phases, with the diagonal."""
        return arrays.read_only(arrays.with_diagonal(self._rates, self._exits))

    @property
    def exit_rates(self) -> Array:
        """The rate at which the time ends from each phase."""
        return arrays.read_only(self._exits)

    @property
    def order(self) -> int:
        """The number of phases."""
        return len(self._exits)

    @property
    def rate(self) -> float:
        """1 / mean."""
        return 1 / self.mean

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> Array:
        """`n` independent times. `rng` is a generator or a seed."""
        return self.to_map().sample(n, rng)

    def rescaled(self, mean: float) -> Self:
        """The same shape with another mean."""
        mean = numbers.positive(mean, "mean")
        rates, exits = sped_up(self._rates, self.mean, mean), sped_up(self._exits, self.mean, mean)
        return self._trusted(self._initial, rates, exits, with_mean(self._form, mean))

    def to_map(self) -> "MAP":
        """The renewal process with these gaps."""
        from sojourn.processes.map import MAP

        return MAP._trusted(self._rates, np.outer(self._exits, self._initial))

    def to_dict(self) -> Any:
        """The process as a model file holds it, in the form it was built from."""
        return written(self._form)

    def __repr__(self) -> str:
        return f"<PH of order {self.order}, mean {self.mean:.6g}, scv {self.scv:.6g}>"


def _exit_rates(rates: Array) -> Array:
    """What each row lacks of summing to 0. A sum as small as the diagonal's rounding counts as 0."""
    scale = np.abs(rates.diagonal())
    try:
        exits = np.array([-math.fsum(row[row != 0].tolist()) for row in rates])
    except OverflowError:
        raise ModelError("T has a row whose sum is out of floating-point range. Use another unit of time.") from None
    for row in np.flatnonzero(exits < -BALANCE_TOLERANCE * scale)[:1]:
        remedy = "Its diagonal entry is minus the total rate of leaving that phase."
        if (rates.sum(axis=0) <= BALANCE_TOLERANCE * scale).all():
            remedy = "T looks transposed: rows are the phases left, columns the phases entered."
        elif rates.min() >= 0 and exits.min() >= -1 - BALANCE_TOLERANCE:
            remedy = "These look like probabilities given as rates: give rates, with a negative diagonal."
        raise ModelError(f"row {row} (counted from 0) of T sums to {-exits[row]:.12g}; it cannot exceed 0. {remedy}")
    return np.where(exits > 2 * EPSILON * scale, exits, 0.0)
