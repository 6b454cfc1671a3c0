import attrs
import numpy as np
import pytest

import bisimlqr as bl
from cases import REFERENCE, reference_tasks

CASE = REFERENCE[3]
TASKS = reference_tasks(CASE)


@pytest.fixture(scope="module", params=["bisimulation", "envelope"])
def result(request):
    return bl.heterogeneity(TASKS, CASE["gain"], request.param)


@pytest.mark.parametrize(("i", "j"), [(0, 2), (2, 0), (1, 2)])
def test_the_bound_is_v_at_sigma0_over_the_rate(result, i, j):
    V = result.certificate(i, j)
    assert V.verify()
    assert V.bound == result.pairwise[i, j]
    assert V(TASKS.sigma0[i], TASKS.sigma0[j]) / V.rate == pytest.approx(V.bound, rel=1e-12)
    assert "at rate" in repr(V)


@pytest.mark.parametrize(
    "change",
    [
        lambda V: {"bound": V.bound * (1 - 1e-7)},
        lambda V: {"rate": 0.99, "bound": V.bound * V.rate / 0.99},
        lambda V: {"rate": -V.rate, "bound": -V.bound},
        lambda V: {"bound": np.nan},
    ],
)
def test_a_false_claim_does_not_verify(result, change):
    V = result.certificate(0, 1)
    assert not attrs.evolve(V, **change(V)).verify()


@pytest.mark.parametrize("factor", [0, 0.999])
def test_a_matrix_too_small_does_not_verify_even_with_its_own_bound(factor):
    V = bl.heterogeneity(TASKS, CASE["gain"]).certificate(0, 1)
    assert not attrs.evolve(V, matrix=factor * V.matrix, bound=factor**0.5 * V.bound).verify()


def test_bad_requests(result):
    for i, j in (1, 1), (0, 3), (-1, 0):
        with pytest.raises(bl.InvalidOptionError):
            result.certificate(i, j)
    for covariances in [np.eye(2), np.eye(2)], [np.eye(3)]:
        with pytest.raises(bl.InvalidOptionError, match="covariance"):
            result.certificate(0, 1)(*covariances)
    with pytest.raises(bl.InvalidOptionError, match="no certificates"):
        bl.heterogeneity(TASKS, CASE["gain"], "exact").certificate(0, 1)
