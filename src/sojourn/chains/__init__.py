"""Structured Markov chains, their solvers and their solutions."""
