import os

# Tiny matrices gain nothing from threads, and parallel test runs lose a great deal.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
