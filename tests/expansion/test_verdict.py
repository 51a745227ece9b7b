"""Ways in which a wrong result could pass without a warning."""

import re
import zlib
from dataclasses import replace

import numpy as np
import pytest
from support import (
    DECAY_BOUNDS,
    DECAY_DATA,
    SHIFT,
    T,
    decay,
    decay_input,
    decay_loglike,
    decay_surrogate,
    gaussian_input,
    sampled,
    surrogate_shift,
)

from cobaya_dali import build
from cobaya_dali.active.error import Check, Finding, assess
from cobaya_dali.active.stopping import Goal
from cobaya_dali.core.assessment import Assessment
from cobaya_dali.fit.errors import Errors, Relief, Sensitivity
from cobaya_dali.posterior.quantiles import Marginals
from cobaya_dali.posterior.sampling import Chain
from cobaya_dali.results.assembly import with_own_error


@pytest.mark.parametrize("wrong", [3.0, 1e3, 1e30, np.inf, np.nan])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_batch_that_is_wrong_everywhere_never_scores_well(wrong, sign):
    rng = np.random.default_rng(SHIFT)
    sample = rng.normal(size=(2000, 2))
    points = sample[:20]
    exact = -np.square(points).sum(axis=1) / 2
    errors = Errors.between(exact, exact + sign * wrong, Relief(0.0, 6.0))
    assert Sensitivity(Marginals(sample)).shift(errors, points, rng) > 0.4


def test_a_batch_far_outside_the_posterior_proves_nothing():
    rng = np.random.default_rng(SHIFT)
    sample, heights = rng.normal(size=(2000, 2)), np.full(20, -500.0)
    errors = Errors.between(heights, heights, Relief(0.0, 6.0))
    assert Sensitivity(Marginals(sample)).shift(errors, 30 + sample[:20], rng) == np.inf


@pytest.mark.parametrize("huge", [1e4, 1e30, 1e200])
def test_a_huge_value_forbids_a_region(huge):
    surrogate = build(
        decay_input(lambda a, b: np.full(20, huge) if b > 2.6 else decay(a, b), b=2.5)
    )

    def cut(points):
        return np.where(points[:, 1] > 2.6, -np.inf, decay_loglike(points))

    assert surrogate_shift(surrogate, cut, DECAY_BOUNDS.values()) < 0.2
    assert surrogate.verdict == "reliable"


def bump(height, centre):
    return height * np.exp(-(((T - centre) / 0.12) ** 2))


def test_a_start_on_a_plateau_leads_to_a_search(caplog):
    bounds = {"height": (0.5, 2), "centre": (-1, 3)}
    info = gaussian_input(bounds, mean=bump, covariance=[0.05**2] * 20, data=bump(1, 0.4))
    info["params"]["centre"]["ref"] = 2.6
    surrogate = build(info)
    assert "the prior is searched" in caplog.text
    np.testing.assert_allclose(surrogate.centre, [1, 0.4], atol=0.01)
    assert surrogate.verdict == "reliable"


def test_a_model_that_cannot_fit_says_so_in_the_verdict():
    info = gaussian_input(DECAY_BOUNDS, mean=decay, covariance=[0.004] * 20, data=DECAY_DATA)
    words = str(build(info).assessment)
    assert "no fit" in words and "found nothing better" in words and "for 20 data" in words


def test_the_verdict_gives_the_best_chi2():
    surrogate = decay_surrogate()
    exact = np.square(decay(*surrogate.centre) - DECAY_DATA).sum() / 0.04
    assert surrogate.assessment.data == 20
    assert surrogate.assessment.chi2 == pytest.approx(exact, abs=1.5)


def test_the_estimate_includes_the_error_of_the_chain():
    assert sampled(decay_input(), ess=30)[0].error > decay_surrogate().error / 3
    good = Assessment("reliable", 0.02)
    stuck = with_own_error(good, Chain(np.zeros((9, 2)), 20, False, 1.6), noise=True)
    assert stuck.verdict == "unreliable" and stuck.error >= 1.6
    assert "0.00 sigma" not in str(Assessment("reliable", 0.0))


def test_the_fisher_matrix_of_a_noisy_model_comes_from_the_fit():
    design = np.column_stack([np.ones(20), T])

    def mean(a, b):
        rng = np.random.default_rng(zlib.crc32(np.array([a, b]).tobytes()))
        return design @ [a, b] + 0.004 * rng.normal(size=20)

    bounds = {"a": (-3, 3), "b": (-3, 3)}
    surrogate = build(gaussian_input(bounds, mean=mean, covariance=[0.04] * 20, data=0 * T))
    np.testing.assert_allclose(surrogate.fisher, design.T @ design / 0.04, rtol=0.1)


def checked(fresh, crossed):
    return Check(60, fresh, crossed, True, 0.01, 0.0, 0.0, 0.0, None, 2)


def test_a_lucky_small_round_does_not_outweigh_the_earlier_calls():
    check = checked(Finding(6, 0.013, 0.03), Finding(23, 0.08, 0.5))
    assert not Goal(0.05, 2).is_met(check)
    assert Goal(0.05, 2).is_met(checked(check.fresh, Finding(23, 0.02, 0.1)))


@pytest.mark.parametrize("wrong", [1e3, np.inf])
@pytest.mark.parametrize("heights", [0.0, -500.0])
def test_no_message_gives_a_clipped_value_as_a_measurement(wrong, heights):
    rng = np.random.default_rng(SHIFT)
    sample, exact = rng.normal(size=(2000, 2)), np.full(20, heights)
    errors = Errors.between(exact, exact - wrong, Relief(0.0, 6.0))
    found = Finding(20, Sensitivity(Marginals(sample)).shift(errors, sample[:20], rng), errors.rms)
    for fresh in (found, Finding(2, np.inf, np.inf)):
        for moved in (0.0, np.inf):
            check = replace(checked(fresh, None), moved=moved)
            words = f"{check.in_words()} {assess([check, check], 2, fixed=False)}"
            assert not re.search(r"(?<![\d.])(5|10|99)(\.0+)?(?!\.?\d)|\binf\b|\bnan\b", words)
            assert "more than" in words or "unknown" in words


def test_a_build_that_is_cut_short_gets_no_benefit_of_the_doubt():
    checks = [checked(Finding(9, 0.09, 0.4), Finding(47, 0.11, 0.55))]
    assert assess(checks, 6, fixed=False).verdict == "reliable"
    short = assess(checks, 6, fixed=False, cut_short=True)
    assert short.verdict == "approximate" and "Raise `max_calls`" in str(short)


@pytest.mark.parametrize("seed", range(SHIFT, SHIFT + 3))
def test_an_oblique_wall_in_a_tail_does_not_shut_out_too_much(seed):
    def mean(a, b, c, d):
        return np.full(4, np.nan) if 0.4 * a - 0.9 * c > 1.5 else [a, b, c, d]

    info = gaussian_input(
        dict.fromkeys("abcd", (-9, 9)), mean=mean, covariance=[1] * 4, data=[0] * 4
    )
    for block in info["params"].values():
        block["ref"] = 0.3
    surrogate = build(info, seed=seed)
    draws = np.random.default_rng(0).normal(size=(20_000, 4))
    allowed = draws[0.4 * draws[:, 0] - 0.9 * draws[:, 2] < 1.5]
    assert np.isinf(surrogate.loglike(allowed)).mean() < 0.015 and surrogate.verdict == "reliable"
