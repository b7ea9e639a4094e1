"""Queueing models: parameters to a chain, and its solution to named metrics."""
