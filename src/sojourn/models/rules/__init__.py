"""Models written as rules: variables, guarded transitions and metrics."""

from sojourn.models.rules.model import Rules

__all__ = ["Rules"]
