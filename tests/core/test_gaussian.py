import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from cobaya_dali.core import blocks
from cobaya_dali.core.gaussian import Observed, PaperFrame

SHAPES = [(30, 1), (7, 2), (4, 3), (3, 6), (1, 40)]


def covariances(rng, count, size):
    roots = rng.normal(size=(count, size, size + 4))
    return roots @ roots.swapaxes(1, 2) / (size + 4)


def minus_two_ln_l(samples, mean, covariance):
    """From scipy, for `samples` of shape (b, modes, k)."""
    each = zip(samples, mean, covariance, strict=True)
    return -2 * sum(multivariate_normal(m, c).logpdf(x).sum() for x, m, c in each)


@pytest.mark.parametrize("modes", [1, 2, 60])
@pytest.mark.parametrize(("count", "size"), SHAPES)
@given(seed=st.integers(0, 10**6))
def test_chi2_and_deviance_residuals_are_the_exact_likelihood(count, size, modes, seed):
    rng = np.random.default_rng(seed)
    samples = rng.normal(size=(count, modes, size))
    centred = samples - samples.mean(axis=1, keepdims=True)
    scatter = centred.swapaxes(1, 2) @ centred / modes if modes > 1 else None
    data = Observed.with_scatter(samples.mean(axis=1), np.full(count, float(modes)), scatter)
    models = [(rng.normal(size=(count, size)), covariances(rng, count, size)) for _ in range(2)]
    exact = [minus_two_ln_l(samples, *model) for model in models]
    lowers = [blocks.cholesky(covariance) for _, covariance in models]
    assert data.chi2(models[0][0], lowers[0]) == pytest.approx(exact[0], rel=1e-9)
    squares = [
        np.sum(data.deviance(m, low, lowers[0]) ** 2)
        for (m, _), low in zip(models, lowers, strict=True)
    ]
    assert squares[1] - squares[0] == pytest.approx(
        exact[1] - exact[0], abs=1e-9 * max(np.abs(exact))
    )


def test_deviance_residuals_stay_smooth_through_zero():
    data = Observed.with_scatter(np.zeros((1, 1)), np.ones(1), np.ones((1, 1, 1)))
    for step in (1e-9, -1e-9, 1e-6):
        lower = np.full((1, 1, 1), np.sqrt(1 + step))
        assert data.deviance(data.mean, lower, lower)[-1] == pytest.approx(
            -step / np.sqrt(2), rel=1e-5
        )


@pytest.mark.parametrize(("count", "size"), SHAPES)
def test_a_block_that_is_no_covariance_is_marked(count, size):
    matrices = covariances(np.random.default_rng(0), count, size)
    matrices[-1] *= -1
    assert np.isnan(blocks.cholesky(matrices)).any(axis=(1, 2)).tolist() == [False] * (
        count - 1
    ) + [True]


def test_the_applicability_trace_can_cancel_where_the_eigenvalue_does_not():
    unit = np.ones((2, 1, 1))
    frame = PaperFrame(Observed(np.zeros((2, 1)), np.ones(2)), np.zeros((2, 1)), unit)
    assert frame.applicability(np.reshape([1.5, 0.5], (2, 1, 1))) == pytest.approx((0, 0.5))
