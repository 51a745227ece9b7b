import numpy as np
import pytest
from scipy import stats
from support import LEVELS, SHIFT, hollow_loglike

from cobaya_dali.posterior.correction import widened_draws
from cobaya_dali.posterior.population import Population, Target, scatter_about
from cobaya_dali.posterior.sampling import run, sample


def chain_of(logpost, centre, **target):
    rng = np.random.default_rng(0)
    start = scatter_about(np.array(centre, float), np.full(len(centre), 0.02), logpost, rng)
    return sample(Target(logpost, **target), start, 20_000, rng, settled=False)


@pytest.mark.parametrize("target", [{}, {"costly": True}])
def test_known_distributions_with_a_bound_and_heavy_tails(target):
    def logpost(x):
        return np.where(
            x[:, 0] > 0, -x[:, 0] - x[:, 1] ** 2 / 2 - 3 * np.log1p(x[:, 2] ** 2 / 5), -np.inf
        )

    chain = chain_of(logpost, [0, 0, 0], **target)
    assert chain.converged and chain.ess >= 20_000
    for column, law in zip(chain.points.T, (stats.expon(), stats.norm(), stats.t(5)), strict=True):
        np.testing.assert_allclose(law.cdf(np.quantile(column, LEVELS)), LEVELS, atol=0.008)


@pytest.mark.parametrize("power", [2, 4])
def test_walkers_from_one_side_cover_the_ring_and_the_box(power):
    points = chain_of(lambda x: hollow_loglike(x, power), [1, 0]).points
    octants = np.histogram(np.arctan2(*points.T), np.linspace(-np.pi, np.pi, 9))[0] / len(points)
    np.testing.assert_allclose(octants, 1 / 8, atol=0.01)


def test_two_modes_get_their_weights():
    def logpost(x):
        return np.logaddexp(
            np.log(0.8) - (x[:, 0] - 5) ** 2 / 2, np.log(0.2) - (x[:, 0] + 5) ** 2 / 2
        )

    assert (chain_of(logpost, [5]).points < 0).mean() == pytest.approx(0.2, abs=0.015)


def test_walkers_that_are_herded_onto_one_point_spread_again():
    rng = np.random.default_rng(SHIFT)
    target = Target(lambda x: -np.square(x - 5).sum(axis=1) / 2)
    walkers = Population(target, 5 + rng.normal(size=(300, 2)), rng, 300)
    walkers._y[:], walkers._values[:] = 5.0, 0.0
    walkers.settle()
    assert run(walkers, 3000).points.std(axis=0) == pytest.approx([1, 1], abs=0.15)


@pytest.mark.slow
def test_widened_draws_have_the_density_that_they_claim():
    def logpost(x):
        latent = np.column_stack([x[:, 0], x[:, 1:] - x[:, :1] ** 2 / 2])
        return stats.gumbel_r.logpdf(latent).sum(axis=1)

    rng = np.random.default_rng(SHIFT)
    start = stats.gumbel_r.rvs(size=(1000, 6), random_state=rng)
    start[:, 1:] += start[:, :1] ** 2 / 2
    points, proposal = widened_draws(Target(logpost), start, 10_000, rng, 1.5)
    weights = np.exp(logpost(points) - proposal)
    tail = points[:, 0] > stats.gumbel_r.ppf(0.975)
    assert np.average(tail, weights=weights) == pytest.approx(0.025, abs=0.006)


@pytest.mark.parametrize("seed", range(SHIFT, SHIFT + 4))
def test_a_chain_that_halts_on_a_thin_curved_ridge_owns_up(seed):
    def logpost(points):
        x, y, z = points.T
        logs = np.log(np.maximum(y, 1e-300))
        return np.where(x < 1, -(x**2 + ((logs - x) / 0.01) ** 2 + z**2) / 2 - logs, -np.inf)

    rng = np.random.default_rng(seed)
    start = scatter_about(np.array([0.0, 1, 0]), np.full(3, 0.02), logpost, rng)
    chain = sample(Target(logpost), start, 5000, rng, settled=True)
    exact = stats.truncnorm(-9, 1)
    error = np.abs(np.quantile(chain.points[:, 0], LEVELS) - exact.ppf(LEVELS)).max() / exact.std()
    assert error < 0.15 + 3 * chain.error
