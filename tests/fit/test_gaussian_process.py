import numpy as np
import pytest
from support import SHIFT, black_box, surrogate_shift

from cobaya_dali import build, forecast
from cobaya_dali.fit.gaussian_process import best_process


def rippled(points):
    return np.square(points).sum(axis=1) + np.sin(2 * points[:, 0]) * np.tanh(points[:, 1])


def fitted(count):
    points = np.random.default_rng(SHIFT).uniform(-2, 2, (count, 2))
    return points, best_process(points, points, np.ones(count), rippled(points))


def test_a_process_follows_a_ripple_and_returns_to_the_bowl():
    _, process = fitted(150)
    near = np.random.default_rng(1).uniform(-1.7, 1.7, (300, 2))
    predicted = process.trend(near)[:, 0] + process.bumps(near)
    assert np.abs(predicted - rippled(near)).mean() < 0.01
    assert np.abs(process.bumps(1e4 * near)).max() < 1e-2


def test_its_held_out_errors_are_those_of_new_points():
    points, process = fitted(60)
    fresh = np.random.default_rng(2).uniform(-2, 2, (2000, 2))
    errors = process.trend(fresh)[:, 0] + process.bumps(fresh) - rippled(fresh)
    ratio = np.median(np.abs(process.held_out - rippled(points))) / np.median(np.abs(errors))
    assert 0.25 < ratio < 4


@pytest.mark.slow
def test_a_black_box_that_no_polynomial_fits_gets_bumps_which_scale_with_it():
    def loglike(points):
        return -2 * rippled(points) - 0.7 * np.cos(3 * points[:, 1])

    bounds = {"a": (-4, 4), "b": (-4, 4)}
    surrogate = build(black_box(loglike, bounds, a=0.2, b=0.8))
    assert surrogate.likelihoods[0].term.bumps and surrogate.verdict == "reliable"
    assert surrogate_shift(surrogate, loglike, bounds.values()) < 0.15
    points = surrogate.draws[:20]
    doubled = np.diff(forecast.scale(surrogate, 2).loglike(points))
    assert doubled == pytest.approx(2 * np.diff(surrogate.loglike(points)))


@pytest.mark.slow
def test_a_posterior_does_not_creep_along_a_ridge_that_the_fit_is_sure_of():
    def loglike(points):
        a, b = points.T
        return -(((b - a - 0.01 * a**2) / 0.1) ** 2 + a**2) / 2

    bounds = {"a": (-7, 7), "b": (-7, 7)}
    surrogate = build(black_box(loglike, bounds, a=-3.5, b=-3))
    assert surrogate.verdict == "reliable" and surrogate.n_calls < 60
    assert surrogate_shift(surrogate, loglike, bounds.values()) < 0.1
