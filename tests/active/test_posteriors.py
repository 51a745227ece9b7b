import zlib

import numpy as np
import pytest
from support import (
    DECAY_BOUNDS,
    DECAY_DATA,
    EXAMPLES,
    SHIFT,
    T,
    decay,
    decay_input,
    decay_loglike,
    decay_surrogate,
    gaussian_input,
    hollow,
    needs_data,
    overlap,
    quantiles,
    sampled,
    surrogate_shift,
)

from cobaya_dali import DALIError, build, forecast

pytestmark = pytest.mark.slow

SQUARE = {"x": (-3, 3), "y": (-3, 3)}


@pytest.mark.parametrize("power", [2, 4])
def test_the_ring_and_the_box_come_out_whole(power):
    surrogate = build(hollow(power))
    assert overlap(surrogate, power) > 0.98
    assert surrogate.n_calls <= 200 and surrogate.verdict == "reliable"


def test_a_curved_posterior_of_measured_data():
    surrogate = decay_surrogate()
    assert surrogate_shift(surrogate, decay_loglike, DECAY_BOUNDS.values()) < 0.03
    assert surrogate.verdict == "reliable" and surrogate.error < 0.1


@pytest.mark.parametrize("form", ["auto", "deviance", "resummed"])
def test_a_measured_vector_whose_variance_is_fitted(form):
    def loglike(points):
        variance = 0.01 + points[:, 1:] ** 2
        return (
            -((decay(points[:, :1], 2) - DECAY_DATA) ** 2 / variance + np.log(variance)).sum(axis=1)
            / 2
        )

    bounds = {"a": (0, 3), "s": (0, 1)}
    info = gaussian_input(
        bounds,
        mean=lambda a: decay(a, 2),
        covariance=lambda s: np.full(20, 0.01 + s**2),
        data=DECAY_DATA,
    )
    surrogate = build(info, form=form)
    assert surrogate_shift(surrogate, loglike, bounds.values()) < 0.1
    assert surrogate.form in ([form] if form != "auto" else ["deviance", "resummed"])


@needs_data
def test_desi_alone_matches_a_long_exact_chain():
    surrogate = build(EXAMPLES / "desi_alone.yaml")
    points = forecast.samples(surrogate, ess=50_000).samples
    exact = [
        [0.2667, 89.29, -1.037, -2.945],
        [0.3211, 91.26, -0.757, -2.650],
        [0.3852, 98.00, -0.202, -0.680],
        [0.4025, 102.14, -0.074, 0.584],
    ]
    shifts = (quantiles(points, np.ones(len(points))) - exact) / [0.0345, 3.36, 0.262, 0.950]
    assert np.abs(shifts).max() < 0.15
    assert surrogate.n_calls <= 300 and surrogate.verdict == "reliable"


@pytest.mark.parametrize("seed", range(SHIFT, SHIFT + 3))
def test_a_kink_is_followed(seed):
    def loglike(p):
        return -((p[:, 0] - 0.2) ** 2 / 0.25 + (p[:, 1] - np.abs(p[:, 0])) ** 2 / 0.04) / 2

    info = gaussian_input(
        SQUARE, mean=lambda x, y: [x, y - abs(x)], covariance=[0.25, 0.04], data=[0.2, 0]
    )
    assert surrogate_shift(build(info, seed=seed), loglike, SQUARE.values()) < 0.1


def test_a_cliff_along_the_end_of_an_external_prior_is_found_early():
    def mean(a, b, c):
        return [a - b + 2 * np.exp(np.minimum(8 * (a + b - 1), 5)), b, c + 0.1 * a**2, a - c]

    def loglike(points):
        squares = np.square(mean(*points.T)).sum(axis=0)
        return np.where(points[:, 0] + points[:, 1] < 1, -squares / 2, -np.inf)

    info = gaussian_input(
        dict.fromkeys("abc", (-6, 6)), mean=mean, covariance=[1] * 4, data=[0] * 4
    )
    for block in info["params"].values():
        block["ref"] = -0.2
    surrogate = build(info | {"prior": {"end": "lambda a, b: 0 if a + b < 1 else -np.inf"}})
    assert surrogate.verdict == "reliable" and surrogate.n_calls < 60
    draws = forecast.samples(surrogate).samples[:, :3]
    weights = np.exp(loglike(draws) - surrogate.loglike(draws))
    moves = quantiles(draws, weights) - quantiles(draws, np.ones(len(draws)))
    assert np.abs(moves / draws.std(axis=0)).max() < 0.15


def test_a_model_beyond_any_fit_is_not_called_reliable():
    info = gaussian_input(
        SQUARE,
        mean=lambda x, y: [x, y + np.sin(25 * x)],
        covariance=[1, 0.04],
        fiducial={"x": 0, "y": 0},
    )
    surrogate = build(info, max_calls=120)
    assert surrogate.verdict != "reliable"
    assert "max_calls" in str(surrogate.assessment) or "MCMC" in str(surrogate.assessment)


@pytest.mark.parametrize("seed", range(SHIFT, SHIFT + 3))
def test_a_fixed_low_order_is_kept_and_judged(seed):
    surrogate = build(decay_input(), order=1, max_calls=100, seed=seed)
    assert surrogate.order == 1
    assert surrogate_shift(surrogate, decay_loglike, DECAY_BOUNDS.values()) > 0.1
    assert surrogate.verdict != "reliable" and "`order`" in str(surrogate.assessment)


def test_numerical_scatter_is_told_from_bias():
    def noisy(a, b):
        rng = np.random.default_rng(zlib.crc32(np.array([a, b]).tobytes()))
        return decay(a, b) + 0.007 * rng.normal(size=len(T))

    surrogate = build(decay_input(noisy), accuracy=0.025)
    assert surrogate.verdict == "reliable"
    # A few pairs of calls give it to a factor of two or three.
    assert 1 / 4 < surrogate.assessment.scatter / (2 * np.sqrt(20) * 0.007 / 0.2) < 3
    assert surrogate_shift(surrogate, decay_loglike, DECAY_BOUNDS.values()) < 0.15


@pytest.mark.parametrize("budget", [12, 18, 30])
def test_the_budget_is_never_passed(budget):
    assert build(decay_input(), max_calls=budget).n_calls <= budget


def test_too_small_a_budget_is_refused_or_owned_up_to():
    with pytest.raises(DALIError, match=r"max_calls: 2.*Raise it"):
        build(decay_input(), max_calls=2)
    surrogate = build(decay_input(), max_calls=6)
    assert surrogate.verdict != "reliable" and "max_calls" in str(surrogate.assessment)


@pytest.mark.parametrize("failure", ["raise", "nan"])
def test_failures_beside_the_posterior_are_counted_and_reported(failure, caplog):
    def mean(a, b):
        if b + a > 4.6:
            if failure == "raise":
                raise RuntimeError("no solution")
            return np.full(20, np.nan)
        return decay(a, b)

    surrogate = build(decay_input(mean, a=1, b=3))
    ((reason, count),) = surrogate.provenance["failures"].items()
    assert ("no solution" if failure == "raise" else "NaN") in reason
    assert f"{count} of {surrogate.n_calls} calls failed: {count} x {reason}" in caplog.text

    def cut(points):
        return np.where(points.sum(axis=1) > 4.6, -np.inf, decay_loglike(points))

    assert surrogate_shift(surrogate, cut, DECAY_BOUNDS.values()) < 0.3


def test_failures_inside_the_posterior_spoil_the_verdict():
    def mean(a, b):
        if 2.4 < b < 3.2:
            raise ValueError("stiff")
        return decay(a, b)

    surrogate = build(decay_input(mean))
    assert surrogate.verdict != "reliable" and "fails inside the posterior" in str(
        surrogate.assessment
    )


def test_a_stencil_steps_around_a_side_that_fails():
    def mean(a, b):
        if b > 2:
            raise ValueError("unphysical")
        return decay(a, b)

    common = {"covariance": [0.04] * 20, "fiducial": {"a": 1, "b": 2}}
    cut, whole = (
        build(gaussian_input(DECAY_BOUNDS, mean=m, **common), refine=False) for m in (mean, decay)
    )
    assert cut.loglike([1.2, 1.5]) == pytest.approx(whole.loglike([1.2, 1.5]), rel=1e-3)


@pytest.mark.parametrize("seed", range(SHIFT, SHIFT + 4))
def test_a_straight_line_is_reliable(seed):
    like = {"mean": "lambda x, y: x + y * np.arange(3)", "covariance": [0.01] * 3}
    assert (
        build(gaussian_input(SQUARE, data=[1, 2.1, 2.9], **like), seed=seed).verdict == "reliable"
    )


def test_a_periodic_parameter_wraps():
    like = {"mean": "lambda a: [np.cos(a), np.sin(a)]", "covariance": [0.01] * 2, "data": [1, 0]}
    info = gaussian_input({"a": (0, 2 * np.pi)}, **like)
    info["params"]["a"] |= {"periodic": True, "ref": 0.1}
    surrogate, chain = sampled(info)
    assert surrogate.verdict == "reliable" and chain["a"].between(0, 2 * np.pi).all()
    assert np.average(chain["a"] > np.pi, weights=chain["weight"]) == pytest.approx(0.5, abs=0.05)
    assert surrogate.loglike([0.15]) == pytest.approx(
        surrogate.loglike([2 * np.pi - 0.15]), abs=0.1
    )


def test_a_heavy_tailed_prior_on_a_parameter_that_the_data_ignore():
    info = gaussian_input(
        SQUARE, mean="lambda x, y: [x]", covariance=[0.01], fiducial={"x": 1, "y": 0}
    )
    info["params"]["y"]["prior"] = {"dist": "cauchy", "loc": 0, "scale": 1}
    points = forecast.samples(build(info, max_calls=80), ess=4000).samples
    np.testing.assert_allclose(
        np.percentile(points, [25, 75], axis=0), [[0.933, -1], [1.067, 1]], rtol=0.12
    )


def test_a_start_whose_chi2_passes_for_a_failure_is_left_for_the_prior():
    like = {"mean": "lambda x: [np.expm1(x), x]", "covariance": [0.01, 0.01], "data": [0, 0]}
    info = gaussian_input({"x": (-60, 100)}, **like)
    info["params"]["x"]["ref"] = 90
    assert build(info).draws.std() == pytest.approx(0.1 / 2**0.5, rel=0.2)
