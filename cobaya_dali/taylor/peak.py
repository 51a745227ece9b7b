"""The posterior's peak, by Levenberg-Marquardt steps on the residual vector.

Where the covariance varies, the residuals are whitened anew at each point. Their gradient is
then exact and their Gauss-Newton matrix is Fisher's, so the steps are Fisher scoring.
"""

import logging
from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

from cobaya_dali.arrays import Array, Density
from cobaya_dali.evaluate.cache import Call, Calls
from cobaya_dali.posterior.peak import convex_part, curvature_at, slope_at
from cobaya_dali.taylor.steps import Residuals, largest_scales, neighbours

log = logging.getLogger("dali")

MAX_ITERATIONS = 60


def find_peak(
    calls: Calls,
    start: Call,
    residuals_about: Callable[[Call], Residuals],
    background: Density,
    scales: Array,
    *,
    noise: float,
    tolerance: float,
    reserve: float,
) -> tuple[Call, Array]:
    """Climb until a step promises less than `tolerance` in χ², or `reserve` calls are left.

    `background` is the cheap rest of the log-posterior. Returns the peak and the scales there.
    """
    here, damping = start, 1e-3
    length = float(np.clip(3 * np.sqrt(noise), 1e-4, 1))
    tolerance = max(tolerance, min(10 * noise, 1))
    for _ in range(MAX_ITERATIONS):
        if calls.remaining < reserve + len(scales) + 1:
            break
        calls.centre_on(here.point)
        residuals = residuals_about(here)
        slopes = _slopes(calls, here, residuals, length * scales) / length
        matrix, target = _quadratic(slopes, residuals(here), background, here.point, scales)
        before = here
        if _step(calls, here, matrix, target, scales, 1e-12)[1] < tolerance:
            return here, scales
        for _ in range(10):
            point, promised = _step(calls, here, matrix, target, scales, damping)
            if calls.remaining <= reserve or promised <= 0:
                break
            (trial,) = calls(point[None])
            gained = 2 * (trial.logpost - here.logpost)
            damping *= 0.1 if gained > 0.5 * promised else 1 if gained > 0.1 * promised else 8
            if gained > 0:
                here = trial
                break
        sizes = np.clip(np.linalg.norm(slopes, axis=1), 0.2, None)
        scales = np.minimum(scales / sizes, largest_scales(calls.prior))
        if 2 * (here.logpost - before.logpost) < tolerance / 10:
            return here, scales
    log.warning("The search for the peak stopped early. Raise `max_calls`, or improve `ref`.")
    return here, scales


def _slopes(calls: Calls, here: Call, residuals: Residuals, steps: Array) -> Array:
    """The residuals' change over each step; zero where the model fails on both sides."""
    origin = residuals(here)
    slopes = np.zeros((len(steps), len(origin)))
    for j, call in enumerate(neighbours(calls, here, np.diag(steps))):
        if not call.failure and (moved := call.point[j] - here.point[j]):
            slopes[j] = (residuals(call) - origin) * steps[j] / moved
    return slopes


def _quadratic(
    slopes: Array, origin: Array, background: Density, point: Array, scales: Array
) -> tuple[Array, Array]:
    """(H, g) such that -2 ln P changes by uᵀHu - 2 gᵀu over a move of u scales."""
    pull = slope_at(background, point, 1e-3 * scales)[1] / 1e-3
    curvature = curvature_at(background, point, 0.1 * scales) * np.outer(scales, scales)
    return slopes @ slopes.T + convex_part(curvature, np.ones(len(scales))), pull - slopes @ origin


def _step(
    calls: Calls, here: Call, matrix: Array, target: Array, scales: Array, damping: float
) -> tuple[Array, float]:
    """The damped step inside the prior, and the fall in χ² that it promises."""
    prior = calls.prior
    # No step needs to be longer than the prior is wide.
    stiffness = damping + 1e-12 * np.trace(matrix) + (scales / prior.widths) ** 2
    lower = np.linalg.cholesky(matrix + np.diag(stiffness))
    bounds = (prior.lower - here.point) / scales, (prior.upper - here.point) / scales
    move = lsq_linear(lower.T, np.linalg.solve(lower, target), bounds, method="bvls").x
    moves = np.outer(np.append(0.8 ** np.arange(40), 0), move)
    points = np.clip(here.point + moves * scales, prior.lower, prior.upper)
    longest = prior.allows(points).argmax()
    move = moves[longest]
    return points[longest], float(2 * target @ move - move @ matrix @ move)
