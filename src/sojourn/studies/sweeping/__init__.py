"""Solving a model at many points: which points, which metrics, and where the work runs."""
