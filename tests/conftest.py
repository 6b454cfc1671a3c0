import os

import pytest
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


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    """Mark every case of a sweep as slow, but for its first quick one."""
    seen = set()
    for item in items:
        if item.get_closest_marker("sweep") and not item.get_closest_marker("slow"):
            if item.function in seen:
                item.add_marker("slow")
            seen.add(item.function)
