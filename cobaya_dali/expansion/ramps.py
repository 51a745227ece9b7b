"""First guesses of a sharp feature that no polynomial of low order follows.

Early dark energy at the edge of w0 + wa < 0 is one: flat over most of the posterior, and steep
in one oblique direction. A ramp u = 1 / (1 + exp(-a·x - b)), taken as one more variable of the
polynomial, holds such a wall, a kink or a step in a few terms.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from cobaya_dali.arrays import Array
from cobaya_dali.core.polynomial import Affine
from cobaya_dali.expansion.penalty import Data

STARTS = 6
# The steepest guess, in inverse standard deviations of the calls.
STEEPEST = 12.0


def guess_ramp(white: Affine, data: Data, hat: Array, tilted: bool) -> tuple[Affine, float]:
    """The argument a·x + b of a ramp, and the share of the present misfit that it removes.

    `hat` maps the values to their present fit, and `white` whitens the points. A `tilted` ramp
    multiplies a linear function, not a constant.
    """
    z = np.column_stack([white(data.points), np.ones(len(data.points))])
    leftover = np.eye(len(z)) - hat
    residuals = leftover @ data.values
    total = max(float(np.vdot(data.values, residuals)), 1e-300)
    factors = (z if tilted else z[:, -1:]) * data.weights[:, None]

    def loss(slopes: Array) -> tuple[float, Array]:
        ramp = expit(z @ slopes)
        columns = ramp[:, None] * factors
        unexplained = leftover @ columns
        gram = columns.T @ unexplained + (1e-4 + 1e-12 * np.square(columns).sum()) * np.eye(
            factors.shape[1]
        )
        coefficients = np.linalg.solve(gram, columns.T @ residuals)
        left = max(total - np.vdot(columns @ coefficients, residuals), 1e-9 * total)
        pull = ((residuals - unexplained @ coefficients) @ coefficients.T * factors).sum(axis=1)
        return float(np.log(left / total)), -2 * (pull * ramp * (1 - ramp)) @ z / left

    # Start with walls at the calls that are fitted worst, and with some through the middle.
    starts = list(3 * np.eye(z.shape[1])[:-1][-3:])
    for worst in z[np.argsort(-np.square(residuals).sum(axis=1))[:STARTS], :-1]:
        distance = np.linalg.norm(worst) + 1e-9
        starts.append(3 * np.append(worst / distance, -distance))
    bounds = [(-STEEPEST, STEEPEST)] * (z.shape[1] - 1) + [(None, None)]
    trials = [
        minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 40})
        for start in starts
    ]
    best = min(trials, key=lambda trial: trial.fun)
    return Affine(best.x[:-1, None], best.x[-1:]).after(white), float(-np.expm1(best.fun))
