"""From a chain or a model to its solution."""

import numpy as np

from sojourn.chains.cutting import CutSolution, NeverRepeating
from sojourn.chains.layout import Layout
from sojourn.chains.methods import solve_repeating
from sojourn.chains.reduction import listed_probabilities, several_classes
from sojourn.chains.solution import Solution, Source
from sojourn.linalg import geometric
from sojourn.linalg.compiling import Array
from sojourn.validation.keys import choice


def solve_layout(source: Source, method: str) -> Solution:
    if isinstance(source, NeverRepeating) and source._never_repeats:
        choice(method, "the method for a chain that never repeats", ["auto", CutSolution.METHOD])
        return CutSolution(source)
    layout = source._layout()
    if layout.tail is None:
        return _solve_finite(source, layout, method)
    repeating = solve_repeating(layout.tail, method, layout.jumps)
    solution = Solution(source, listed_probabilities(layout, repeating), layout.sizes, repeating, layout.stride)
    solution._jumps = layout.jumps
    return solution


def _solve_finite(source: Source, layout: Layout, method: str) -> Solution:
    if choice(method, "the method for a finite chain", ["auto", "level-reduction", "power"]) != "power":
        return Solution(source, listed_probabilities(layout, None), layout.sizes, None)
    from sojourn.chains.power import power_probabilities

    probabilities, iterations = power_probabilities(layout)
    solution = Solution(source, probabilities, layout.sizes, None)
    solution.method, solution.iterations = "power", iterations
    return solution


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
