"""Arrival and service processes, and the distributions of times to absorption."""
