import os

from hypothesis import HealthCheck, settings

# Tiny matrices gain nothing from threads, and parallel test runs lose a great deal.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

# The conformance checks scale with max_examples too. No verdict may depend on the clock.
for name, examples in {"quick": 100, "thorough": 10_000}.items():
    settings.register_profile(
        name,
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=[HealthCheck.too_slow],
    )
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))
