"""The stationary probabilities of the listed levels, by level reduction."""

import numpy as np

from sojourn.chains.layout import Layout
from sojourn.chains.repeating import Repeating
from sojourn.errors import ConvergenceError, ModelError
from sojourn.linalg import levels
from sojourn.linalg.compiling import Array


def several_classes() -> ModelError:
    return ModelError(
        "the chain has several closed classes, so its steady state is not unique: it depends on where it starts. "
        "Add a transition that joins them, or solve each one alone."
    )


def listed_probabilities(layout: Layout, repeating: Repeating | None) -> Array:
    """The probability of each listed state, level by level."""
    size = layout.strips.size
    store, law = np.empty(int(size @ size)), np.empty(size.max())
    probabilities, exponents = np.zeros(size.sum()), np.zeros(len(size), dtype=np.int64)
    returns = np.empty((0, 0)) if repeating is None else repeating.returns
    no_leaks = probabilities
    closed, lowest = levels.fold(layout.strips, returns, no_leaks, store, law)
    if closed > 1:
        raise several_classes()
    levels.unfold(layout.strips, store, lowest, law, probabilities, exponents)

    # Scaling by powers of two is exact, so a level 1e-300 below the likeliest keeps all its digits.
    shifts = np.repeat(exponents - exponents.max(), size)
    weights = np.ldexp(probabilities, shifts)
    total = weights.sum() + (0.0 if repeating is None else weights[-size[-1] :] @ repeating.excess)
    if not 0 < total < np.inf:
        raise ConvergenceError("level reduction left the range of floating point. Bring the rates closer together.")
    return np.ldexp(probabilities / total, shifts)
