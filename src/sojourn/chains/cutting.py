"""Chains whose blocks never repeat: the matrix continued fraction, cut off ever higher until the answer settles.

After Bright and Taylor (1995). Level reduction on the chain cut at level N evaluates the fraction to depth N.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sojourn.chains.law import Law
from sojourn.chains.layout import Layout
from sojourn.chains.reduction import listed_probabilities
from sojourn.chains.solution import Solution
from sojourn.errors import ConvergenceError
from sojourn.linalg.compiling import Array
from sojourn.validation import numbers

METHOD = "continued-fraction"
_FIRST_CUT = 32
_SETTLED = 1e-13  # relative change from one cut to the next; the next change is about its square
_UNDERFLOW = 1e-305

_Value = TypeVar("_Value", float, Array)


class NeverRepeating(ABC):
    """A chain or a model that may have to be cut off."""

    _max_cut: ClassVar[int]

    @property
    @abstractmethod
    def _never_repeats(self) -> bool: ...

    @abstractmethod
    def _cut_at(self, level: int) -> Layout:
        """The finite chain whose top is `level`."""

    @abstractmethod
    def _least_cut(self) -> int:
        """A level above which the drift is downward. Raises UnstableError if there is none."""

    @cached_property
    def _laws(self) -> list[Law]:
        """The chain solved at each cut so far."""
        return [self._law_at(max(self._least_cut(), _FIRST_CUT))]

    def _law_at(self, level: int) -> Law:
        if level > self._max_cut:
            raise ConvergenceError(
                f"the answer had not settled at the highest cut-off, {self._max_cut:,} levels. The chain is unstable, "
                "or its tail is too heavy. Give it a top level, or rates that become constant."
            )
        layout = self._cut_at(level)
        return Law(listed_probabilities(layout, None), layout.sizes, None, 1)

    def _settle(self, value: Callable[[Law], ArrayLike], above: int = 0) -> tuple[Law, float]:
        """The first cut past the level `above` at which doubling no longer moves `value`, and the last change."""
        laws, index = self._laws, 0
        while True:
            if index + 1 == len(laws):
                laws.append(self._law_at(2 * (laws[-1]._base - 1)))
            shorter, law = laws[index : index + 2]
            beyond = law._tail(shorter._base - 1)
            if beyond < _UNDERFLOW:
                return law, 0.0
            if shorter._base > above + 1 and beyond <= _SETTLED:
                old, new = np.asarray(value(shorter)), np.asarray(value(law))
                change = float(np.max(np.abs(new - old) / np.maximum(np.abs(new), _UNDERFLOW), initial=0.0))
                if change <= _SETTLED:
                    return law, change
            index += 1

    @cached_property
    def _settled(self) -> tuple[Law, float]:
        return self._settle(lambda law: law.mean_level)

    def _cut_layout(self) -> Layout:
        law, change = self._settled
        return replace(self._cut_at(law._base - 1), truncation=change)

    @abstractmethod
    def _layout(self) -> Layout: ...


def never_repeats(source: object) -> TypeGuard[NeverRepeating]:
    return isinstance(source, NeverRepeating) and source._never_repeats


class CutSolution(Solution):
    """A question about the far tail moves the cut-off up, until that answer too has settled."""

    _source: NeverRepeating

    def __init__(self, source: NeverRepeating) -> None:
        law, _ = source._settled
        super().__init__(source, law._listed, law._sizes, None)
        self.method, self.cut_off, self.iterations = METHOD, law._base - 1, source._laws.index(law) + 1

    @property
    def top_level(self) -> None:
        return None

    def _far(self, value: Callable[[Law], _Value], level: int = 0) -> _Value:
        return value(self._source._settle(value, level)[0])

    def level(self, level: int) -> Array:
        level = numbers.count(level, "level")
        return self._far(lambda law: law.level(level) if level < law._base else np.zeros(law._sizes[-1]), level)

    def _tail(self, level: int) -> float:
        return self._far(lambda law: law._tail(level), level)

    def mean_beyond(self, level: int) -> float:
        level = numbers.count(level, "level")
        return self._far(lambda law: law.mean_beyond(level), level)

    def phases_from(self, level: int) -> Array:
        level = numbers.count(level, "level")
        return self._far(lambda law: law.phases_from(level), level)

    def _moment_about(self, order: int, centre: float) -> float:
        return self._far(lambda law: law._moment_about(order, centre))
