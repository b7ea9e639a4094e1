"""How a process was written, kept so that its keys can be read back and changed."""

from typing import Any

import numpy as np

from sojourn.errors import ModelError
from sojourn.linalg.compiling import Array

Form = float | dict[str, Any]  # a bare rate, or a table


def written(form: Form) -> Any:
    """A fresh copy in plain lists and numbers."""
    if not isinstance(form, dict):
        return form
    return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in form.items()}


def with_mean(form: Form, mean: float) -> Form:
    """The form of the same process, rescaled to `mean`."""
    if not isinstance(form, dict):
        return 1 / mean
    return {key: value for key, value in form.items() if key not in ("mean", "mean_rate", "rate")} | {"mean": mean}


def sped_up(rates: Array, old_mean: float, mean: float) -> Array:
    """The `rates` that turn `old_mean` into `mean`."""
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = rates * old_mean / mean
    if not np.isfinite(scaled).all() or np.count_nonzero(scaled) != np.count_nonzero(rates):
        raise ModelError(f"a mean of {mean!r} takes the rates out of floating-point range. Use another unit of time.")
    return scaled
