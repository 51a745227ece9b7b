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
from cobaya_dali.active.diagnostics import Check, Score
from cobaya_dali.active.error import grounds_of
from cobaya_dali.active.posterior_goal import round_in_words
from cobaya_dali.active.stopping import Aim, Need
from cobaya_dali.fit.errors import DepthScale, Errors, Sensitivity
from cobaya_dali.posterior.quantiles import Marginals
from cobaya_dali.verdict.assess import assess


@pytest.mark.parametrize("wrong", [3.0, 1e3, 1e30, np.inf, np.nan])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_batch_that_is_wrong_everywhere_never_scores_well(wrong, sign):
    rng = np.random.default_rng(SHIFT)
    sample = rng.normal(size=(2000, 2))
    points = sample[:20]
    exact = -np.square(points).sum(axis=1) / 2
    errors = Errors.between(exact, exact + sign * wrong, DepthScale(0.0, 6.0))
    assert Sensitivity(Marginals(sample)).shift(errors, points, rng) > 0.4


def test_a_batch_far_outside_the_posterior_proves_nothing():
    rng = np.random.default_rng(SHIFT)
    sample, heights = rng.normal(size=(2000, 2)), np.full(20, -500.0)
    errors = Errors.between(heights, heights, DepthScale(0.0, 6.0))
    assert Sensitivity(Marginals(sample)).shift(errors, 30 + sample[:20], rng) == np.inf


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_start_on_a_plateau_leads_to_a_search(caplog):
    bounds = {"height": (0.5, 2), "centre": (-1, 3)}
    info = gaussian_input(bounds, mean=bump, covariance=[0.05**2] * 20, data=bump(1, 0.4))
    info["params"]["centre"]["ref"] = 2.6
    surrogate = build(info)
    assert "the prior is searched" in caplog.text
    np.testing.assert_allclose(surrogate.centre, [1, 0.4], atol=0.01)
    assert surrogate.verdict == "reliable"


@pytest.mark.slow
def test_a_model_that_cannot_fit_says_so_in_the_verdict():
    info = gaussian_input(DECAY_BOUNDS, mean=decay, covariance=[0.004] * 20, data=DECAY_DATA)
    words = str(build(info).assessment)
    assert "no fit" in words and "found nothing better" in words and "for 20 data" in words


def test_the_verdict_gives_the_best_chi2():
    surrogate = decay_surrogate()
    exact = np.square(decay(*surrogate.centre) - DECAY_DATA).sum() / 0.04
    assert surrogate.assessment.data == 20
    assert surrogate.assessment.chi2 == pytest.approx(exact, abs=1.5)


@pytest.mark.slow
def test_the_estimate_includes_the_error_of_the_chain():
    """The same calls, with the shortest chain and a long one."""
    short, long = (sampled(decay_input(), ess=ess)[0] for ess in (30, 40_000))
    assert short.n_calls == long.n_calls and short.error**2 > long.error**2 + 0.03**2


@pytest.mark.slow
def test_the_fisher_matrix_of_a_noisy_model_comes_from_the_fit():
    design = np.column_stack([np.ones(20), T])

    def mean(a, b):
        rng = np.random.default_rng(zlib.crc32(np.array([a, b]).tobytes()))
        return design @ [a, b] + 0.004 * rng.normal(size=20)

    bounds = {"a": (-3, 3), "b": (-3, 3)}
    surrogate = build(gaussian_input(bounds, mean=mean, covariance=[0.04] * 20, data=0 * T))
    np.testing.assert_allclose(surrogate.fisher, design.T @ design / 0.04, rtol=0.1)


def checked(hold_out, leave_one_out):
    return Check(60, 2, hold_out, 0.01, leave_one_out, dense=True)


def judged(checks, dimension, cut_short=False):
    return assess(grounds_of(checks, dimension, fixed=False, cut_short=cut_short))


def test_a_lucky_small_round_does_not_outweigh_the_earlier_calls():
    lucky, aim = Score(6, 0.013, 0.03), Aim(0.05, 2)
    assert aim.shortcomings([checked(lucky, Score(23, 0.09, 0.5))]) == [Need.ACCURACY]
    assert not aim.shortcomings([checked(lucky, Score(23, 0.02, 0.1))])


@pytest.mark.parametrize("wrong", [1e3, np.inf])
@pytest.mark.parametrize("heights", [0.0, -500.0])
def test_no_message_gives_a_clipped_value_as_a_measurement(wrong, heights):
    rng = np.random.default_rng(SHIFT)
    sample, exact = rng.normal(size=(2000, 2)), np.full(20, heights)
    errors = Errors.between(exact, exact - wrong, DepthScale(0.0, 6.0))
    found = Score(20, Sensitivity(Marginals(sample)).shift(errors, sample[:20], rng), errors.rms)
    for fresh in (found, Score(2, np.inf, np.inf)):
        for moved in (0.0, np.inf):
            check = replace(checked(fresh, None), moved=moved)
            words = f"{round_in_words([check])} {judged([check, check], 2)}"
            assert not re.search(r"(?<![\d.])(5|10|99)(\.0+)?(?!\.?\d)|\binf\b|\bnan\b", words)
            assert "more than" in words or "unknown" in words


def test_a_build_that_is_cut_short_gets_no_benefit_of_the_doubt():
    checks = [checked(Score(9, 0.09, 0.4), Score(47, 0.11, 0.55))]
    assert judged(checks, 6).verdict == "reliable"
    short = judged(checks, 6, cut_short=True)
    assert short.verdict == "approximate" and "Raise `max_calls`" in str(short)


def test_a_loop_that_has_met_a_coarse_accuracy_does_not_ask_for_more_calls():
    wild, fair = Score(9, 2.0, 5.0), Score(20, 0.3, 0.5)
    found = judged([checked(wild, wild), checked(fair, fair)], 2)
    assert found.error == pytest.approx(0.3) and found.verdict == "approximate"
    assert "`accuracy`" in str(found) and "max_calls" not in str(found)


def test_a_last_round_that_tested_nothing_is_never_reliable():
    found = judged([checked(Score(0, np.inf, np.inf), Score(30, 0.01, 0.01))], 2, cut_short=True)
    assert found.verdict == "approximate" and "untested_fit" in found.codes


@pytest.mark.slow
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
