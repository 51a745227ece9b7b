"""Many fits at once against scipy's, one by one; and numbers that are rounded to their errors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from support import SHIFT

from cobaya_dali.files.text import rounded
from cobaya_dali.mocks.experiment import Experiment
from cobaya_dali.mocks.minimiser import Minimiser
from cobaya_dali.mocks.shifted import Shifted
from cobaya_dali.mocks.trials import Ratio
from cobaya_dali.mocks.vectors import Vectors

# Each is positive where it allows a point.
CUTS = {
    "none": lambda x: np.ones(np.shape(x)[:-1]),
    "plane": lambda x: 0.6 - x[..., 0] - x[..., 1],
    "ball": lambda x: 1.5 - np.square(x).sum(axis=-1),
    "hollow": lambda x: 0.5 + x[..., 1] ** 2 / 8 - x[..., 0],
}


def residuals(x):
    a, b, c = np.moveaxis(x, -1, 0)
    return np.stack([a + b**2 / 12, b - a / 2, c + np.sin(a / 3), (a + b + c) / 2], axis=-1)


def minimiser_of(residuals, size, lower, upper, allows, cloud):
    vectors = Vectors(residuals, np.eye(size), np.eye(size), np.zeros(size))
    experiment = Experiment([Shifted("like", vectors, None, None, np.arange(size), size)])
    scales = np.ones(len(lower))
    return Minimiser(experiment, lower, upper, allows, lambda x: x, cloud, scales, scales > 0)


@pytest.mark.parametrize("cut", CUTS)
def test_each_mock_ends_at_its_least_chi2_within_bounds_and_a_cut(cut):
    rng, room = np.random.default_rng(SHIFT), CUTS[cut]
    lower, upper, cloud = np.array([-3, -3, -0.3]), np.full(3, 3), rng.normal(size=(200, 3)) / 2
    cloud = cloud[(room(cloud) > 0) & (cloud > lower).all(axis=1)]
    minimiser = minimiser_of(residuals, 4, lower, upper, lambda x: room(x) >= 0, cloud)
    experiment = minimiser.experiment
    xi = experiment.draw(experiment.values(np.zeros((1, 3))), 40, rng)
    fits, misses = minimiser(xi, np.zeros(3)), []
    for own, chi2 in zip(xi, fits.chi2, strict=True):
        exact = optimize.minimize(
            lambda x, shift=own[:4] / 2: np.square(residuals(x) + shift).sum(),
            np.zeros(3),
            bounds=optimize.Bounds(lower, upper),
            constraints={"type": "ineq", "fun": room},
        )
        misses.append(chi2 - exact.fun)
    assert (room(fits.points) >= 0).all() and max(misses) < 0.03


def test_a_fit_among_many_parameters_slides_along_the_cut_that_it_starts_on():
    rng, ends = np.random.default_rng(SHIFT), np.full(12, 9.0)
    cloud = rng.normal(size=(200, 12))
    cloud[:, 0] = np.abs(cloud[:, 0]) / 4
    minimiser = minimiser_of(lambda x: x, 12, -ends, ends, lambda x: x[:, 0] >= 0, cloud)
    xi = minimiser.experiment.draw(minimiser.experiment.values(np.zeros((1, 12))), 40, rng)
    exact = np.maximum(-xi[:, :12] / 2, [0, *-ends[1:]])
    np.testing.assert_allclose(minimiser(xi, np.zeros(12)).points, exact, atol=0.05)


def test_mocks_find_a_minimum_that_many_other_parameters_hide():
    """An amplitude has a direction only where it is not 0, and the two cover a half plane."""

    def residuals(x):
        turned = x[:, :1] * np.column_stack([np.cos(x[:, 1]), np.sin(x[:, 1])])
        return np.hstack([turned, x[:, 2:]])

    rng, lower, upper = np.random.default_rng(SHIFT), np.full(32, -9.0), np.full(32, 9.0)
    lower[:2], upper[1], cloud = 0, np.pi, rng.normal(size=(300, 32))
    cloud[:, :2] = rng.uniform(0, [2, np.pi], (300, 2))
    minimiser = minimiser_of(residuals, 32, lower, upper, None, cloud)
    trials = Ratio(minimiser, np.arange(32) == 0, np.zeros(32), cloud).plain(400, rng)
    x, y = -trials.xi[:, :2].T / 2
    assert np.mean(x**2 + np.maximum(y, 0) ** 2 - trials.delta_chi2 > 0.1) < 0.03


@given(st.floats(-1e6, 1e6), st.floats(1e-9, 1e6))
def test_rounding_keeps_a_tenth_of_the_error_and_no_more_than_a_thousandth(value, error):
    found = float(rounded(value, error))
    assert abs(found - value) <= 0.06 * error
    assert len({rounded(value + share * error, error) for share in (0, 1e-3, 2e-3)}) <= 2
