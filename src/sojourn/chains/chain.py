"""What every bare chain offers."""

from abc import ABC, abstractmethod
from typing import Any

from sojourn.chains.layout import Layout
from sojourn.chains.solving import solve_layout
from sojourn.errors import ModelError
from sojourn.validation.description import Description
from sojourn.validation.keys import choice, shown


class Chain(Description, ABC):
    """A Markov chain given by its blocks."""

    time: str

    def solve(self, method: str = "auto", *, digits: int | None = None) -> Any:
        """Solve for the steady state. `method` names the solver; `digits` asks for extended precision."""
        if digits is None:
            return solve_layout(self, method)
        from sojourn.chains.precise import solve_precise

        return solve_precise(self, method, digits)

    @abstractmethod
    def _layout(self) -> Layout: ...


def checked_time(time: object) -> str:
    return choice(time, "time", ["continuous", "discrete"])


def checked_list(value: Any, name: str, of: str) -> list[Any]:
    if not (isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 3):
        raise ModelError(f"{name} must be a list of {of}; got {shown(value)}")
    return list(value)


def boundary_list(boundary: object) -> list[Any]:
    return checked_list(boundary, "boundary", "levels, each a table ([[boundary]] in TOML)")
