"""From a chain or a model to its solution."""

import numpy as np

from sojourn.chains.methods import solve_repeating
from sojourn.chains.reduction import listed_probabilities, several_classes
from sojourn.chains.solution import Solution, Source
from sojourn.linalg import geometric
from sojourn.linalg.compiling import Array
from sojourn.validation.keys import choice


def solve_layout(source: Source, method: str) -> Solution:
    layout = source._layout()
    if layout.tail is None:
        choice(method, "the method for a finite chain", ["auto", "level-reduction"])
    repeating = None if layout.tail is None else solve_repeating(layout.tail, method)
    return Solution(source, listed_probabilities(layout, repeating), layout.sizes, repeating, layout.stride)


def solve_reflected(source: Source, blocks: Array, method: str) -> Solution:
    """The short way for an infinite QBD with no boundary of its own, which needs no layout."""
    repeating = solve_repeating(blocks, method)
    first = np.empty(blocks.shape[1])
    closed, mean = geometric.reflect(blocks, repeating.parts, repeating.excess, first)
    if closed > 1:
        raise several_classes()
    solution = Solution(source, first, (len(first),), repeating)
    solution.mean_level = mean
    return solution
