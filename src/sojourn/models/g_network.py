"""The product-form model of a base station on harvested energy (Dimitriou, Alouf and Jean-Marie).

In state (n, m), n > 0 counts waiting packets, n < 0 the units in the main battery, and m those in the reserve.
The formulas need 1 minus each load, so they are evaluated in fractions and rounded once.
"""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from sojourn.chains.layout import Layout, settling
from sojourn.chains.repeating import MAX_LOAD
from sojourn.chains.solution import Solution
from sojourn.chains.solving import solve_layout
from sojourn.errors import ModelError, UnstableError
from sojourn.linalg.elimination import stationary
from sojourn.models.base import Model, Result
from sojourn.validation import numbers
from sojourn.validation.arrays import off_diagonal
from sojourn.validation.keys import choice, shown

_METHOD = "product-form"
_SUPPLY = "main_harvest + signal_rate * reserve load"
# What grows without bound, the formula of its load, and the remedy.
_CONDITIONS = {
    "reserve": (
        "the reserve battery",
        "reserve_harvest / (reserve_leak + signal_rate)",
        "Lower reserve_harvest, or raise reserve_leak or signal_rate.",
    ),
    "packets": ("the packet queue", f"arrival_rate / ({_SUPPLY})", "Lower arrival_rate, or raise main_harvest."),
    "main": (
        "the main battery",
        f"({_SUPPLY}) / (arrival_rate + main_leak)",
        "Lower main_harvest, or raise main_leak.",
    ),
}


class _Loads(NamedTuple):
    packets: Fraction
    main: Fraction
    reserve: Fraction

    @property
    def balanced(self) -> Fraction:
        """P(n = 0): no packet waits, and the main battery is empty."""
        return (1 - self.packets) * (1 - self.main) / (1 - self.packets * self.main)

    @property
    def mean_packets(self) -> Fraction:
        return self.balanced * self.packets / (1 - self.packets) ** 2


def _loads(rates: Mapping[str, Fraction]) -> _Loads:
    """The three loads, with no check that they are below 1."""
    reserve = rates["reserve_harvest"] and _ratio(
        rates["reserve_harvest"], rates["reserve_leak"] + rates["signal_rate"]
    )
    supply = rates["main_harvest"] + rates["signal_rate"] * min(reserve, Fraction(1))
    arrivals = rates["arrival_rate"]
    return _Loads(_ratio(arrivals, supply), _ratio(supply, arrivals + rates["main_leak"]), reserve)


def _ratio(inflow: Fraction, outflow: Fraction) -> Any:
    return inflow / outflow if inflow < outflow * Fraction(sys.float_info.max) else math.inf


class GNetwork(Model):
    """Packets that are sent at once for one unit of energy each, from a main battery backed by a reserve.

    Units enter the batteries at the rates `main_harvest` and `reserve_harvest`. A battery that is not empty loses
    one at the rate `main_leak` or `reserve_leak`. Signals come at `signal_rate`, and each moves one unit from the
    reserve to the main battery. The packet buffer and both batteries are unbounded.
    """

    kind = "g-network"
    arrival_rate: float
    main_harvest: float
    reserve_harvest: float
    signal_rate: float
    main_leak: float
    reserve_leak: float

    def __init__(
        self,
        *,
        arrival_rate: float,
        main_harvest: float,
        reserve_harvest: float,
        signal_rate: float,
        main_leak: float,
        reserve_leak: float,
    ) -> None:
        self._store(
            arrival_rate=numbers.positive(arrival_rate, "arrival_rate"),
            main_harvest=numbers.non_negative(main_harvest, "main_harvest"),
            reserve_harvest=numbers.non_negative(reserve_harvest, "reserve_harvest"),
            signal_rate=numbers.non_negative(signal_rate, "signal_rate"),
            main_leak=numbers.non_negative(main_leak, "main_leak"),
            reserve_leak=numbers.non_negative(reserve_leak, "reserve_leak"),
        )

    @classmethod
    def from_base_station(cls, station: Any, *, band: int | None = None) -> Self:
        """The network with a station's rates, averaged over its environment. It is no approximation of the station.

        `band` counts from 0, and must be given if the station has several. Capacities, service times and the
        transfer law are dropped, and a leak per stored unit becomes a leak of the whole battery at that rate.
        """
        if getattr(station, "kind", None) != "base-station":
            raise ModelError(f"station must be a BaseStation; got {shown(station)}")
        bands = len(station.arrival_rates)
        if band is None and bands > 1:
            raise ModelError(
                f"the station has {bands} coverage bands, and a g-network has the rates of only one. "
                f"Give band, from 0 (the emptiest main battery) to {bands - 1}."
            )
        band = 0 if band is None else numbers.count(band, "band", most=bands - 1)
        shares = np.zeros(len(station.generator))
        if stationary(off_diagonal(station.generator), np.zeros_like(shares), shares) > 1:
            raise ModelError(
                "the station's generator has several closed classes, so its rates have no single average. "
                "Connect the states of the environment."
            )
        return cls(
            arrival_rate=shares @ station.arrival_rates[band],
            main_harvest=shares @ station.main_harvest,
            reserve_harvest=shares @ station.reserve_harvest,
            signal_rate=shares @ station.signal_rates[band],
            main_leak=shares @ station.main_leak,
            reserve_leak=shares @ station.reserve_leak,
        )

    def solve(self, method: str = "auto", *, digits: int | None = None) -> "GNetworkResult":
        """Evaluate the product form, which is the only `method`."""
        choice(method, "the method for a g-network", ["auto", _METHOD])
        if digits is not None:
            raise ModelError("a g-network is solved in double precision only. Solve without digits.")
        loads = self._stable_loads
        solution = solve_layout(_PacketLaw(float(loads.packets), float(1 - loads.main)), "auto")
        solution.method, solution.iterations = _METHOD, 0
        solution.mean_level, solution.error_estimate = float(loads.mean_packets), self._error_estimate()
        return GNetworkResult(self, solution)

    @cached_property
    def _rates(self) -> dict[str, Fraction]:
        return {key: Fraction(rate) for key, rate in self._table().items()}

    @cached_property
    def _stable_loads(self) -> _Loads:
        loads = _loads(self._rates)
        for name, (store, formula, remedy) in _CONDITIONS.items():
            if (load := float(getattr(loads, name))) >= MAX_LOAD:
                raise UnstableError(
                    f"the model is unstable: {store} grows without bound. Its load, {formula}, is {load:.12g}, "
                    f"and must be below 1. {remedy}",
                    load,
                )
        return loads

    def _error_estimate(self) -> float:
        """How far the mean number of packets moves, in all, when each rate in turn moves by its rounding error."""
        mean, unit = self._stable_loads.mean_packets, Fraction(sys.float_info.epsilon) / 2
        moved = (_loads(self._rates | {key: rate * (1 + unit)}).mean_packets for key, rate in self._rates.items())
        return min(float(unit) + sum(float(abs(other / mean - 1)) for other in moved), 1.0)

    def _layout(self) -> Layout:
        raise ModelError(
            "a g-network has a product form but no chain of levels: its packets and both batteries are unbounded. "
            "Use its steady state, or describe the station as a base-station model, whose batteries are finite."
        )

    def _metrics(self, solution: Solution) -> dict[str, Any]:
        loads = self._stable_loads
        exact = {
            "mean_in_system": loads.mean_packets,
            "throughput": self._rates["arrival_rate"],
            "idle_probability": loads.balanced / (1 - loads.main),
            "depletion_probability": loads.balanced / (1 - loads.packets),
            "mean_main_energy": loads.balanced * loads.main / (1 - loads.main) ** 2,
            "mean_reserve_energy": loads.reserve / (1 - loads.reserve),
            "packet_load": loads.packets,
            "main_load": loads.main,
            "reserve_load": loads.reserve,
        }
        mean = float(loads.mean_packets)
        times = {"mean_in_system": mean, "mean_sojourn_time": mean / self.arrival_rate}
        return times | {name: float(value) for name, value in exact.items()}


@dataclass(frozen=True)
class _PacketLaw:
    """A birth-death chain with the stationary law of the waiting packets, but not their behaviour over time."""

    load: float
    unpowered: float  # P(the main battery is empty, given that no packet waits)

    def _layout(self) -> Layout:
        down, local, up = np.array([1.0, 0.0, self.load]).reshape(3, 1, 1)
        return settling([(None, local, up * self.unpowered), (down, local, up)], (down, local, up), None)


class GNetworkResult(Result):
    """A solved g-network. Its `solution` is the distribution of the number of waiting packets."""

    model: GNetwork

    def probability(self, n: int, m: int) -> float:
        """p(n, m): n > 0 counts waiting packets, n < 0 units in the main battery, and m units in the reserve."""
        n, m = numbers.count(n, "n", least=-(2**63)), numbers.count(m, "m")
        loads = self.model._stable_loads
        first = _power(loads.packets, n) if n >= 0 else _power(loads.main, -n)
        return float(loads.balanced * (1 - loads.reserve)) * first * _power(loads.reserve, m)


def _power(load: Fraction, exponent: int) -> float:
    """Near 1, a high power would magnify the rounding of the load itself."""
    return math.exp(exponent * math.log1p(load - 1)) if load > 0.5 else float(load) ** exponent
