"""The options that trade calls, rounds and accuracy."""

import logging
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import (
    DECAY_BOUNDS,
    SHIFT,
    black_box,
    decay,
    decay_input,
    decay_loglike,
    decay_surrogate,
    gaussian_input,
    hollow,
    surrogate_shift,
)
from toys import Counts, counts_loglike, on_decay

from cobaya_dali import DALIError, build
from cobaya_dali.active.two_stage import TwoStageFitter
from cobaya_dali.fit.fitter import DirectFitter

pytestmark = pytest.mark.slow


def test_a_curved_posterior_of_two_parameters_takes_few_calls():
    assert decay_surrogate().n_calls < 50


def test_a_fit_that_is_accurate_closes_its_tails_in_a_round_or_two(caplog):
    slopes, rounds = np.random.default_rng(SHIFT).normal(size=(30, 6)) + 0.5, []
    like = {"covariance": [1] * 30, "data": [0] * 30}
    info = gaussian_input(
        dict.fromkeys("abcdef", (-50, 50)),
        mean=lambda a, b, c, d, e, f: slopes @ [a, b, c, d, e, f],
        **like,
    )
    for block in info["params"].values():
        block["ref"] = 0.1
    for seed in range(SHIFT, SHIFT + 4):
        caplog.clear()
        rounds.append(rules_of(caplog, info, seed=seed)[1].count("only coverage"))
    assert np.mean(rounds) <= 2.5


def test_a_small_false_mode_of_terms_on_a_theory_burns_no_calls(monkeypatch):
    """The first terms get one that holds 0.8 % of their sample, so a random test misses it."""
    second_stage, target = TwoStageFitter.second_stage, DirectFitter.target
    planted, far = [], np.array([2.9, 7.5])

    def target_with_mode(fitter, terms):
        plain = target(fitter, terms)
        if not (planted and terms is planted[0]):
            return plain

        def logpost(points):
            inside = (np.abs(points - far) < 0.1).all(axis=1, keepdims=True)
            return plain.logpost(np.where(inside, planted[1], points))

        return replace(plain, logpost=logpost)

    def stage_with_mode(fitter, *arguments, final):
        fit = second_stage(fitter, *arguments, final=final)
        if planted:
            return fit
        core = fit.draws.core.copy()
        planted.extend([fit.served, np.median(core, axis=0)])
        core[:32] = far + np.linspace(-0.05, 0.05, 32)[:, None]
        return replace(fit, draws=replace(fit.draws, core=core), target=fitter._target(fit))

    monkeypatch.setattr("cobaya_dali.tuning.Emulation.STALE_RUNS", 3)
    monkeypatch.setattr(DirectFitter, "target", target_with_mode)
    monkeypatch.setattr(TwoStageFitter, "second_stage", stage_with_mode)
    surrogate = build(on_decay(Counts), max_calls=120)
    assert planted and surrogate.verdict == "reliable" and surrogate.n_calls < 40


def rules_of(caplog, info, **options):
    with caplog.at_level(logging.DEBUG, "dali"):
        surrogate = build(info, **options)
    return surrogate, [getattr(record, "rule", None) for record in caplog.records]


def test_terms_that_still_hold_are_not_fitted_again(caplog):
    surrogate, rules = rules_of(caplog, on_decay(Counts))
    assert "terms kept" in rules
    assert surrogate_shift(surrogate, counts_loglike, [(0.2, 3), (0.1, 8)]) < 0.15


def test_a_form_that_is_far_behind_sits_out_some_fits(caplog):
    """Only the resummed form is exact for the ring."""
    surrogate, rules = rules_of(caplog, hollow(2))
    assert "hopeless form" in rules and surrogate.form == "resummed"


def test_a_finer_accuracy_takes_more_calls_and_is_met():
    info = black_box(decay_loglike, DECAY_BOUNDS, a=1, b=2)
    coarse, fine = (build(info, accuracy=accuracy) for accuracy in (0.5, 0.004))
    assert coarse.n_calls < fine.n_calls
    assert surrogate_shift(fine, decay_loglike, DECAY_BOUNDS.values()) < 0.02


def test_a_batch_trades_calls_for_rounds():
    wide, usual = build(decay_input(), batch=32), decay_surrogate()
    assert wide.provenance["rounds"] <= 6 and wide.n_calls > usual.n_calls
    assert wide.verdict == "reliable" and wide.n_calls == build(decay_input(), batch=32).n_calls


def test_a_covmat_sets_the_first_steps():
    seen = []

    def mean(a, b):
        seen.append((a, b))
        return decay(a, b)

    covmat = np.array([[0.3, 0.01], [0.01, 0.001]])
    build(decay_input(mean), covmat=covmat, covmat_params=["b", "a"], max_calls=20)
    steps = (np.array(seen[1:3]) - seen[0])[:, ::-1]
    np.testing.assert_allclose(steps.T @ steps / 4, covmat, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covmat": [[1, 2], [2, 1]], "covmat_params": ["a", "b"]}, "not positive definite"),
        ({"covmat": [[1]], "covmat_params": ["z"]}, "none of the sampled"),
        ({"covmat": "absent.covmat"}, "absent.covmat"),
        ({"accuracy": 0}, "positive number"),
        ({"batch": 0.5}, "whole number"),
        ({"timeout": "long"}, "positive number"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(DALIError, match=words):
        build(decay_input(), **options)


def test_a_call_that_hangs_counts_as_failed():
    def mean(a, b):
        if not (stamp := Path("hung")).exists() and b < 3:
            stamp.touch()
            time.sleep(600)
        return a * np.exp(-b * np.linspace(0, 1, 20))

    surrogate = build(decay_input(mean), timeout=3)
    assert surrogate.provenance["failures"] == {"no answer in 3 s": 1}


def test_a_thin_curved_ridge_is_followed_from_afar():
    like = {"mean": "lambda x, y: [x, y - x**2]", "covariance": [0.25, 1e-8], "data": [1, 0]}
    info = gaussian_input({"x": (-5, 5), "y": (-5, 25)}, **like)
    info["params"]["x"]["ref"], info["params"]["y"]["ref"] = -3, 12
    surrogate = build(info)
    x = surrogate.draws[:, 0]
    assert surrogate.verdict == "reliable"
    assert (x.mean(), x.std()) == pytest.approx((1, 0.5), abs=0.1)


def test_a_logarithm_is_learnt():
    like = {"mean": "lambda a, b: [np.log(a), np.log(a * b)]", "covariance": [1, 1], "data": [0, 0]}
    surrogate = build(gaussian_input({"a": (0, 200), "b": (0, 200)}, **like))
    drop = surrogate.loglike([1, 1]) - surrogate.loglike([np.e**2, np.e**-1])
    assert drop == pytest.approx(2.5, abs=0.05) and surrogate.n_calls < 200


def test_a_wall_of_timeouts_is_doubted_and_falls_with_the_timeout():
    def mean(a, b):
        time.sleep(3 * (b > 2.6 and Path("busy").exists()))
        return a * np.exp(-b * np.linspace(0, 1, 20))

    Path("busy").touch()
    cut = build(decay_input(mean, a=1, b=2), timeout=0.5, store="calls", max_calls=16)
    assert cut.verdict != "reliable" and "outlast `timeout`" in str(cut.assessment)
    Path("busy").unlink()
    whole = build(decay_input(mean, a=1, b=2), store="calls")
    assert whole.provenance["failures"] == {} and whole.verdict == "reliable"
    assert whole.draws[:, 1].max() > 2.8
