import attrs
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_array_equal

import bisimlqr as bl


def scalar(a):
    return bl.Task(a, 1, 1, 1)


def validate(**options):
    """With K = 0.6 a plant is stable for a < 1.6: a share of 0.8 of those from (0, 2)."""
    return bl.validate(scalar, 0.6, **{"ranges": {"a": (0, 2)}, "rng": 0} | options)


def test_against_closed_forms():
    result = validate(n_samples=1500, progress=lambda *_: None)
    a = result.parameters["a"]
    own = (a**2 + np.sqrt(a**4 + 4)) / 2
    ratios = np.where(a < 1.6, 1.36 / (1 - (a - 0.6) ** 2) / own, np.inf)
    assert result.ratios == pytest.approx(ratios)
    assert result.stable_share == np.mean(a < 1.6)
    assert result.worst_parameters == {"a": a.max()}
    assert result.quantiles[0.5] == pytest.approx(np.sort(ratios)[749])
    assert result.quantiles[0.9] == np.inf
    test = scipy.stats.binomtest(result.n_stable, 1500, alternative="greater")
    assert result.stable_share_lower_bound == pytest.approx(test.proportion_ci(0.95).low)
    assert "unbounded" in str(result)
    assert "<table>" in result._repr_html_()


@pytest.mark.slow
def test_the_coverage_of_the_bound():
    runs = [validate(n_samples=25, confidence=0.8, rng=seed) for seed in range(200)]
    # Exactly, over all outcomes of 25 draws: at least the confidence, and not far above it.
    bounds = np.array(
        [attrs.evolve(runs[0], n_stable=k).stable_share_lower_bound for k in range(26)]
    )
    coverage = scipy.stats.binom.pmf(np.arange(26), 25, 0.8) @ (bounds <= 0.8)
    assert 0.8 <= coverage < 0.95
    covered = sum(run.stable_share_lower_bound <= 0.8 for run in runs)
    assert scipy.stats.binomtest(covered, 200, coverage).pvalue > 1e-3


def test_all_stable_and_none_stable():
    assert validate(ranges={"a": 0.5}, n_samples=10).stable_share_lower_bound == pytest.approx(
        0.05**0.1
    )
    assert validate(ranges={"a": 5}, n_samples=10).stable_share_lower_bound == 0


def test_a_seed_repeats_but_does_not_give_back_the_design_fleet():
    first, second = validate(n_samples=20), validate(n_samples=20)
    assert_array_equal(first.ratios, second.ratios)
    design = bl.sample(scalar, 20, rng=0, ranges={"a": (0, 2)})
    assert not np.isin(design.A, first.parameters["a"]).any()


def test_bad_arguments():
    with pytest.raises(bl.InvalidTaskError, match="must be 1 x 2"):
        bl.validate("pendulum", [1, 2, 3], n_samples=5)
    for options in {"confidence": 95}, {"n_samples": 0}:
        with pytest.raises(bl.InvalidOptionError, match=next(iter(options))):
            validate(**options)


def test_a_held_out_fleet():
    result = bl.validate([scalar(a) for a in (0.5, 1.7, 1.2)], 0.6, confidence=0.9)
    assert result.radii == pytest.approx([0.1, 1.1, 0.6])
    assert result.stable_share_lower_bound == pytest.approx(scipy.stats.beta.ppf(0.1, 2, 2))
    assert "The worst plant, 'task 2', has" in str(result)
    with pytest.raises(bl.InvalidOptionError, match="Every task of a fleet"):
        bl.validate([scalar(1)], 0.6, rng=0)


def test_a_held_out_fleet_is_shaped_for_a_controller_and_judged_as_by_assess():
    seen, held = (bl.sample("pendulum", n, rng=n) for n in (4, 9))
    signal = seen.state_names[0]
    shaped = seen.with_integrators([signal]).tracking([signal])
    gain = bl.optimize(shaped).gain
    limit = np.median(bl.assess(held, shaped.controller(gain)).step_responses[0].overshoots)
    controller = shaped.requiring(max_settling_time=5, max_overshoot=limit + 0.01).controller(gain)
    result, assessed = bl.validate(held, controller), bl.assess(held, controller)
    assert result.radii == pytest.approx(assessed.radii)
    assert result.n_meeting_requirements == assessed.meets_requirements.sum()
    assert result.worst_parameters == held[int(result.ratios.argmax())].parameters
    groups = bl.partition(seen, 2)
    each = [bl.evaluate(held, gain).ratios for gain in groups.gains]
    assert bl.validate(held, groups).ratios == pytest.approx(np.min(each, axis=0))
