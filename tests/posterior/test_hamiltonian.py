"""The guide's gradient against differences, and its chains against closed forms and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import LEVELS, SHIFT

from cobaya_dali.core.frames import Affine, Warp
from cobaya_dali.core.polynomial import Basis
from cobaya_dali.core.terms import LinearSquares, Squares, total_chi2
from cobaya_dali.posterior.guide import Guide, Landscape
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.sampling import sample

NORMAL = {"dist": "norm", "loc": 0.2, "scale": 1.5}


def prior_of(priors, **external):
    params = {f"p{j}": {"prior": prior} for j, prior in enumerate(priors)}
    return Prior(list(params), params, external, trusted=True)


def target_of(terms, prior):
    logpost = prior.times(lambda points: -total_chi2(terms, (), points) / 2)
    return Target(logpost, prior.natural, guide=Guide.of(terms, prior))


@pytest.mark.parametrize("temperature", [1, 2.5])
def test_the_gradient_is_that_of_the_energy(temperature):
    rng = np.random.default_rng(SHIFT)
    prior = prior_of([[0.5, 3], {"dist": "gamma", "a": 4}, [-9, 9], [0, 2], *[NORMAL] * 6])
    warp = Warp(Affine.picking(np.arange(3), 10), np.array([0.0, 0.5, 1.0]))
    bent = Basis(Affine(rng.normal(size=(3, 4)) / 2, np.zeros(4), warp), 3, ramps=1)
    plain = Basis(Affine.picking(np.array([0, 2]), 10), 2)
    linear = Affine(2 * np.eye(10)[:, 3:], np.full(7, 0.3))
    terms = [
        Squares.of(bent, rng.normal(size=(bent.size, 5)) / 10, 0),
        LinearSquares.of(plain, linear, rng.normal(size=(plain.size, 8, 9)) / 3, 0),
    ]
    points = rng.uniform(0.6, 1.9, (40, 10))
    landscape = Landscape(Guide.of(terms, prior), points, temperature)
    assert landscape.free.tolist() == [0, 1, 2, 3]
    y = landscape.position(points)
    field = landscape.at(y)
    np.testing.assert_allclose(field.points[:, :4], points[:, :4])
    sides = [[landscape.at(y + s * step).energy for s in (1, -1)] for step in 0.005 * np.eye(4)]
    differences = np.transpose([(up - down) / 0.01 for up, down in sides])
    np.testing.assert_allclose(field.gradient, differences, atol=0.01, rtol=0.01)


def test_a_thin_gaussian_with_a_bound_and_a_cut_that_the_guide_lacks():
    rng = np.random.default_rng(SHIFT)
    root = stats.ortho_group.rvs(10, random_state=rng) * np.geomspace(1, 1e-3, 10)
    whitening = np.eye(12)
    whitening[2:, 2:] = np.linalg.inv(root).T
    term = Squares(Basis(Affine(whitening, np.zeros(12)), 1), np.eye(12, 13), 0)
    prior = prior_of([[0, 9], *[[-9, 9]] * 11], cut="lambda p1: np.where(p1 < 1, 0, -np.inf)")
    start = np.abs(1e-3 * rng.normal(size=(300, 12)))
    chain = sample(target_of([term], prior), start, 8000, rng, settled=True)
    widths = np.append([1, 1], np.linalg.norm(root, axis=1))
    exact = [stats.halfnorm, stats.truncnorm(-9, 1), *[stats.norm] * 10]
    found = np.quantile(chain.points / widths, LEVELS, axis=0).T
    assert chain.converged
    np.testing.assert_allclose(found, [pdf.ppf(LEVELS) for pdf in exact], atol=0.15)


def test_integrated_parameters_come_back_with_their_funnel():
    """Each of 9 amplitudes is seen through a gain g, as g a = 1 ± 1."""
    rng, prior = np.random.default_rng(SHIFT), prior_of([[0, 4], *[NORMAL] * 9])
    tensor = np.zeros((2, 10, 9))
    tensor[0, :9], tensor[1, 9] = np.eye(9), -1
    gain, amplitudes = (Affine.picking(own, 10) for own in (np.array([0]), np.arange(1, 10)))
    target = target_of([LinearSquares(Basis(gain, 1), amplitudes, tensor, 0)], prior)
    chain = sample(target, rng.uniform(0.5, 1.5, (300, 10)), 8000, rng, settled=True)
    g = np.linspace(0, 4, 4001)
    density = stats.norm.pdf(1, 0.2 * g, np.hypot(1, 1.5 * g)) ** 9
    precision = g**2 + 1.5**-2
    mean = (g + 0.2 / 1.5**2) / precision
    exact = [np.average(f, weights=density) for f in (g, g**2, mean, mean**2 + 1 / precision)]
    found = [(x**power).mean() for x in np.hsplit(chain.points, [1]) for power in (1, 2)]
    assert found == pytest.approx(exact, rel=0.06)


def test_a_chain_is_given_up_where_it_rises_above_its_ceiling():
    rng, prior = np.random.default_rng(SHIFT), prior_of([[-9, 9]] * 10)
    target = target_of(
        [Squares(Basis(Affine(np.eye(10), np.zeros(10)), 1), np.eye(10, 11), 0)], prior
    )
    peak = target.height(np.zeros((1, 10)))[0]
    chains = [
        sample(
            replace(target, ceiling=peak + above),
            rng.normal(size=(300, 10)),
            3000,
            rng,
            settled=True,
        )
        for above in (0.1, -3)
    ]
    assert chains[0].converged and chains[0].summits is None
    assert not chains[1].converged and (np.square(chains[1].summits).sum(axis=1) < 6).all()
