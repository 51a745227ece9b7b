"""The regression's gradients against differences, and its closed forms against brute force."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.special import expit
from steps import SEED

from cobaya_dali.core.coverage import standardising, whitening
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.polynomial import Basis
from cobaya_dali.fit import sigmoids
from cobaya_dali.fit.ard import MarginalLikelihood, Weighted, initial_penalty
from cobaya_dali.fit.differences import anchored_at
from cobaya_dali.fit.expansion import FitOptions
from cobaya_dali.fit.model_selection import best_regression
from cobaya_dali.fit.walls import Walls

# Fewer calls than the 10 monomials of a cubic, and more: the two ways to solve it.
BOTH_WAYS = pytest.mark.parametrize("count", [8, 30])
PENALTY = initial_penalty(2) + np.append([-12, -7], np.linspace(-0.5, 0.5, 7))


def problem(count):
    rng = SEED.rng(count)
    points, weights = rng.normal(size=(count, 2)), rng.uniform(0.3, 1, count)
    values = np.column_stack([np.sin(points).sum(axis=1), np.exp(points[:, 0] / 2)])
    return Basis(standardising(points), 3), Weighted(points, weights, values * weights[:, None])


def kernel_of(evidence):
    return (evidence.design * np.exp(evidence.log_variances(PENALTY)[0])) @ evidence.design.T


@BOTH_WAYS
def test_the_marginal_likelihood_is_that_of_a_gaussian(count):
    basis, data = problem(count)
    evidence = MarginalLikelihood(basis, data)
    covariance = np.eye(count) + kernel_of(evidence)
    misfit = np.vdot(data.values, np.linalg.solve(covariance, data.values))
    expected = count * np.log(misfit) + np.linalg.slogdet(covariance)[1]
    assert evidence.solve(PENALTY).cost == pytest.approx(expected, rel=1e-8)


@BOTH_WAYS
def test_its_gradient_in_the_penalty(count):
    evidence = MarginalLikelihood(*problem(count))

    def cost(penalty):
        return evidence.with_hyperprior(penalty, evidence.solve(penalty))

    differences = approx_fprime(PENALTY, lambda penalty: cost(penalty)[0], 1e-6)
    np.testing.assert_allclose(cost(PENALTY)[1], differences, rtol=1e-3, atol=1e-4)


@BOTH_WAYS
def test_leave_one_out_is_what_a_refit_without_each_call_gives(count):
    basis, data = problem(count)
    evidence, values = MarginalLikelihood(basis, data), data.values / data.weights[:, None]
    closed = evidence.solve(PENALTY).leave_one_out(data.weights)(np.vstack([values, [0, 0]]))
    kernel = kernel_of(evidence)
    for call, others in enumerate(~np.eye(count, dtype=bool)):
        pulls = np.linalg.solve(
            np.eye(count - 1) + kernel[np.ix_(others, others)], data.values[others]
        )
        refit = kernel[call, others] @ pulls / data.weights[call]
        np.testing.assert_allclose(closed[call], refit, atol=1e-7)


@pytest.mark.parametrize("count", [8, 40])
def test_every_gradient_that_the_sigmoids_hand_to_the_optimiser(count, monkeypatch):
    basis, data = problem(count)
    minimize, errors = sigmoids.minimize, []

    def checking(loss, start, **options):
        gradient = loss(start)[1]
        steps = 1e-5 * np.eye(len(start))
        central = [(loss(start + step)[0] - loss(start - step)[0]) / 2e-5 for step in steps]
        errors.append(np.abs(gradient - central).max() / (np.abs(gradient).max() + 1e-3))
        return minimize(loss, start, **options)

    monkeypatch.setattr(sigmoids, "minimize", checking)
    white, solution = whitening(data.points), MarginalLikelihood(basis, data).solve(PENALTY)
    sigmoids.guess_sigmoid(
        white, data, solution.leave_one_out(data.weights).leftover(np.eye(count)), True
    )
    frame = basis.frame.beside(Affine(np.array([[2.0], [1.0]]), np.array([0.3])))
    sigmoids.tune_sigmoids([Basis(frame, 2, 1)], data, white, data.points.std(axis=0))
    assert len(errors) > 5 and np.median(errors) < 1e-4 and max(errors) < 0.05


def miss_of(function, points, fresh, **options):
    """The r.m.s. error at `fresh` points of the regression on `points`, and that regression."""
    anchored = anchored_at(function(points)[:, None], 0)
    given = replace(FitOptions(np.arange(2), np.array([True, False]), enough=1e-4), **options)
    fit = best_regression(points, np.ones(len(points)), anchored, given)
    return np.std((fit.basis.at(fresh) @ fit.coefficients(anchored))[:, 0] - function(fresh)), fit


def test_a_cubic_is_found_exactly_and_at_its_own_order():
    points, fresh = SEED.rng("cubic").normal(size=(2, 40, 2))
    miss, fit = miss_of(lambda x: x[:, 0] ** 3 - x[:, 0] * x[:, 1], points, fresh)
    assert miss < 1e-5 and fit.basis.order == 3


def test_a_logarithm_is_followed_by_a_box_cox_transform():
    points, fresh = np.exp(SEED.rng("log").uniform(-3, 3, size=(2, 25, 2)))

    def function(x):
        return np.log(x[:, 0]) ** 2 + x[:, 1] / 10

    plain = miss_of(function, points, fresh, one_signed=np.zeros(2, bool))[0]
    assert miss_of(function, points, fresh)[0] < min(1e-3, plain / 10)


def test_a_cliff_is_followed_by_a_sigmoid():
    points, fresh = SEED.rng("cliff").uniform(-2, 2, size=(2, 90, 2))
    miss, fit = miss_of(lambda x: x[:, 0] + 3 * expit(9 * (x[:, 0] + x[:, 1] - 1)), points, fresh)
    assert fit.basis.ramps and miss < 0.05


def test_walls_part_the_failures_and_disagree_only_near_the_true_plane():
    points, fresh = SEED.rng("walls").normal(size=(2, 300, 3))
    depths, theirs = (x @ [0.6, 0, -0.8] - 1 for x in (points, fresh))
    walls = Walls.between(points[depths < 0], points[depths > 0], SEED.rng("committee"))
    assert (walls.excludes(points) == (depths > 0)).all() and not len(walls.inside)
    assert (walls.excludes(fresh) == (theirs > 0))[np.abs(theirs) > 0.3].all()
