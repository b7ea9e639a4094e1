"""Which of a model's values a study may vary."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

from sojourn.validation.keys import plain

_TIED = ("alpha", "probabilities")  # these sum to 1, so no entry can move alone
_WITH_DIAGONAL = ("generator", "t", "d0", "local")


def continuous_keys(model: Any) -> dict[str, float]:
    """The value of every key that can change smoothly and alone. Zeros in matrices, and diagonals, are left out."""
    return {key: value for key, value in _numbers(model._adjustable(), []) if not model._is_whole(key)}


def _numbers(node: Any, path: list[str]) -> Iterator[tuple[str, float]]:
    if isinstance(node, Mapping | list):
        for step, entry in node.items() if isinstance(node, Mapping) else enumerate(node):
            yield from _numbers(entry, [*path, str(step)])
    elif isinstance(node, Real) and not isinstance(node, bool):
        name = plain(next(step for step in reversed(path) if not step.isdecimal()))
        in_matrix = len(path) > 2 and path[-1].isdecimal() and path[-2].isdecimal()
        diagonal = in_matrix and name in _WITH_DIAGONAL and path[-1] == path[-2]
        if path[0] == "parameters" or not (name in _TIED or (in_matrix and node == 0) or (diagonal and name != "t")):
            yield ".".join(path), float(node)
