"""What the policies for a two-speed server share: its rates, its power, and the always-fast baseline."""

from copy import copy
from typing import Any

from sojourn.errors import ModelError
from sojourn.models.base import Model
from sojourn.validation import numbers


class TwoSpeedServer(Model):
    arrival_rate: float
    slow_rate: float
    fast_rate: float
    idle_power: float
    slow_power: float
    fast_power: float

    def _store_server(
        self,
        arrival_rate: float,
        slow_rate: float,
        fast_rate: float,
        idle_power: float,
        slow_power: float,
        fast_power: float,
    ) -> None:
        self._store(
            arrival_rate=numbers.positive(arrival_rate, "arrival_rate"),
            slow_rate=numbers.positive(slow_rate, "slow_rate"),
            fast_rate=numbers.positive(fast_rate, "fast_rate"),
            idle_power=numbers.non_negative(idle_power, "idle_power"),
            slow_power=numbers.non_negative(slow_power, "slow_power"),
            fast_power=numbers.non_negative(fast_power, "fast_power"),
        )
        if self.slow_rate > self.fast_rate:
            raise ModelError(
                f"slow_rate is {self.slow_rate!r}, above fast_rate {self.fast_rate!r}. Are they exchanged?"
            )

    def _precise_metrics(self, solution: Any) -> dict[str, Any]:
        from sojourn.chains.rational import typed

        rates = {key: value for key, value in self._table().items() if isinstance(value, float)}
        twin = copy(self)
        twin._store(**{key: solution._number(value) for key, value in typed(rates).items()})
        return twin._metrics(solution)

    def _power_metrics(self, idle: Any, slow: Any, fast: Any) -> dict[str, Any]:
        """From the probabilities of being idle, busy and slow, and busy and fast."""
        spare = self.fast_rate - self.arrival_rate
        baseline = (self.idle_power * spare + self.fast_power * self.arrival_rate) / self.fast_rate
        # Work is conserved, so the power saved is proportional to the time spent slow.
        gain = (self.fast_power - self.idle_power) * self.slow_rate / self.fast_rate - (
            self.slow_power - self.idle_power
        )
        return {
            "slow_probability": slow,
            "fast_probability": fast,
            "mean_power": self.idle_power * idle + self.slow_power * slow + self.fast_power * fast,
            "always_fast_power": baseline,
            "always_fast_in_system": self.arrival_rate / spare,
            "power_saving": slow * gain / (baseline + (baseline == 0)),
        }
