"""Compiled kernels on plain arrays. Nothing here knows about queues."""
