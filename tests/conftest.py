"""Settings for every test."""

import os

from hypothesis import settings

# BLAS reads this when NumPy is first imported. On small blocks its threads only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")
