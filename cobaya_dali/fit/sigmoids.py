"""Finding a sharp feature that no polynomial of low order follows.

Early dark energy at the edge of w0 + wa < 0 is one: flat over most of the posterior, and steep
in one oblique direction. A sigmoid u = 1 / (1 + exp(-a·x - b)), taken as one more variable of the
polynomial, holds such a wall, a kink or a step in a few terms.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from cobaya_dali.arrays import Array
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.polynomial import Basis, exponents
from cobaya_dali.fit.ard import MarginalLikelihood, Weighted, initial_penalty
from cobaya_dali.tuning import Sigmoids


def guess_sigmoid(
    white: Affine, data: Weighted, leftover: Array, tilted: bool
) -> tuple[Affine, float]:
    """The argument a·x + b of a sigmoid, and the share of the present misfit that it removes.

    `leftover` maps the values to what their present fit leaves, and `white` whitens the points.
    A `tilted` sigmoid multiplies a linear function, not a constant.
    """
    z = np.column_stack([white(data.points), np.ones(len(data.points))])
    residuals = leftover @ data.values
    total = max(float(np.vdot(data.values, residuals)), 1e-300)
    factors = (z if tilted else z[:, -1:]) * data.weights[:, None]

    def loss(slopes: Array) -> tuple[float, Array]:
        sigmoid = expit(z @ slopes)
        columns = sigmoid[:, None] * factors
        unexplained = leftover @ columns
        gram = columns.T @ unexplained + (1e-4 + 1e-12 * np.square(columns).sum()) * np.eye(
            factors.shape[1]
        )
        coefficients = np.linalg.solve(gram, columns.T @ residuals)
        left = max(total - np.vdot(columns @ coefficients, residuals), 1e-9 * total)
        pull = ((residuals - unexplained @ coefficients) @ coefficients.T * factors).sum(axis=1)
        return float(np.log(left / total)), -2 * (pull * sigmoid * (1 - sigmoid)) @ z / left

    # Start with walls at the calls that are fitted worst, and with some through the middle.
    starts = list(3 * np.eye(z.shape[1])[:-1][-3:])
    for worst in z[np.argsort(-np.square(residuals).sum(axis=1))[: Sigmoids.STARTS], :-1]:
        distance = np.linalg.norm(worst) + 1e-9
        starts.append(3 * np.append(worst / distance, -distance))
    bounds = [(-Sigmoids.STEEPEST, Sigmoids.STEEPEST)] * (z.shape[1] - 1) + [(None, None)]
    trials = [
        minimize(
            loss,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": 40, "ftol": 1e-3},
        )
        for start in starts
    ]
    best = min(trials, key=lambda trial: trial.fun)
    return Affine(best.x[:-1, None], best.x[-1:]).after(white), float(-np.expm1(best.fun))


def tune_sigmoids(starts: Sequence[Basis], data: Weighted, white: Affine, sizes: Array) -> Affine:
    """The sigmoids of the most promising of `starts`, moved together with the penalty.

    `white` whitens the points, and `sizes` are the parameters' standard deviations.
    """
    trials = [_tuned(basis, None, Sigmoids.FIRST_EFFORT, data, white, sizes) for basis in starts]
    basis, penalty, _ = min(trials, key=lambda trial: trial[2])
    frame = _tuned(basis, penalty, Sigmoids.FINAL_EFFORT, data, white, sizes)[0].frame
    return Affine(frame.matrix[:, -basis.ramps :], frame.shift[-basis.ramps :])


def _tuned(
    basis: Basis, penalty: Array | None, effort: int, data: Weighted, white: Affine, sizes: Array
) -> tuple[Basis, Array, float]:
    """A better basis and penalty, and their -2 ln (marginal likelihood)."""
    count = basis.variables - basis.ramps
    plain = Affine(basis.frame.matrix[:, :count], basis.frame.shift[:count])
    z = np.column_stack([white(data.points), np.ones(len(data.points))])
    start = np.linalg.lstsq(z, basis.frame(data.points)[:, count:], rcond=None)[0]
    powers = exponents(basis.variables, basis.order)[:, count:]
    first = MarginalLikelihood(basis, data)
    standard = white.matrix * sizes[:, None] / Sigmoids.SIGMOID_SLOPE

    def sigmoids_at(numbers: Array) -> tuple[Array, Affine]:
        slopes = numbers[: start.size].reshape(start.shape)
        return slopes, Affine(slopes[:-1], slopes[-1]).after(white)

    def loss(numbers: Array) -> tuple[float, Array]:
        slopes, sigmoids = sigmoids_at(numbers)
        evidence = MarginalLikelihood(
            replace(basis, frame=plain.beside(sigmoids)), data, first.traits
        )
        solution = evidence.solve(numbers[start.size :])
        value, by_penalty = evidence.with_hyperprior(numbers[start.size :], solution)
        by_slopes = z.T @ (solution.by_design() @ powers * expit(-z @ slopes))
        steepness = standard @ slopes[:-1]
        rounded = np.sqrt(steepness**2 + 0.01)
        by_slopes[:-1] += standard.T @ (2 * steepness / rounded)
        return value + 2 * rounded.sum(), np.append(by_slopes, by_penalty)

    if penalty is None:
        penalty = first.learn(initial_penalty(basis.variables), Sigmoids.FIRST_EFFORT)
    options = {"maxfun": effort, "ftol": 1e-4}
    best = minimize(loss, np.append(start, penalty), jac=True, method="L-BFGS-B", options=options)
    moved = replace(basis, frame=plain.beside(sigmoids_at(best.x)[1]))
    return moved, best.x[start.size :], float(best.fun)
