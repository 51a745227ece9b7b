"""A Gaussian process about a quadratic, for a ln L that polynomials follow badly.

Between and beyond its calls it returns to the quadratic, where a high order grows false modes.
The kernel is rational quadratic, 1 / (1 + Σ (Δz / width)² / 2) (Rasmussen & Williams 2006, ch. 4).
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from cobaya_dali.arrays import Array
from cobaya_dali.core.bumps import Bumps
from cobaya_dali.core.coverage import standardising, whitening
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.polynomial import Basis, Polynomial
from cobaya_dali.fit.ard import inverse_root
from cobaya_dali.tuning import BlackBox


@dataclass(frozen=True, eq=False)
class Process:
    """The fit `trend` + `bumps`, the calls' `held_out` values, and -2 ln (marginal likelihood)."""

    trend: Polynomial
    bumps: Bumps
    held_out: Array
    cost: float


def best_process(points: Array, near: Array, weights: Array, values: Array) -> Process:
    """Its widths lie along the parameters, or along the principal axes of the calls `near`."""
    frames = standardising(near), whitening(near)
    return min((_fitted(frame, points, weights, values) for frame in frames), key=lambda p: p.cost)


def _fitted(frame: Affine, points: Array, weights: Array, values: Array) -> Process:
    z, basis, level = frame(points), Basis(frame, 2), values[weights.argmax()]
    design, target = basis.at(points) * weights[:, None], (values - level) * weights
    squares, trend = np.square(z[:, None] - z), design @ design.T
    pairs = np.outer(weights, weights)

    def solved(logs: Array) -> tuple[float, Array, Array, Array]:
        """The cost, its gradient, the inverse covariance, and that times the values."""
        rates = np.exp(-2 * logs[2:]) / 2
        kernel, (noise, size) = 1 / (1 + squares @ rates), np.exp(logs[:2])
        root, log_det = inverse_root(kernel * pairs + size * trend, noise)
        inverse = root.T @ root
        pulls = inverse @ target
        misfit, odd = max(target @ pulls, 1e-300), logs[2:] - BlackBox.WIDTH[0]
        slopes = inverse - len(z) / misfit * np.outer(pulls, pulls)
        by_width = 2 * rates * np.tensordot(slopes * pairs * kernel**2, squares) + 2 * odd
        gradient = np.array([noise * slopes.trace(), size * np.vdot(slopes, trend), *by_width])
        return len(z) * np.log(misfit) + log_det + odd @ odd, gradient, inverse, pulls

    ranges = np.array([BlackBox.NOISE, BlackBox.TREND, *[BlackBox.WIDTH] * z.shape[1]])
    logs = minimize(
        lambda logs: solved(logs)[:2],
        ranges[:, 0],
        jac=True,
        method="L-BFGS-B",
        bounds=ranges[:, 1:],
        options={"maxfun": BlackBox.EFFORT, "ftol": 1e-4},
    ).x
    cost, _, inverse, pulls = solved(logs)
    coefficients = np.exp(logs[1]) * design.T @ pulls
    coefficients[-1] += level
    scaled = Affine(np.diag(np.exp(-logs[2:]) / np.sqrt(2)), np.zeros(z.shape[1])).after(frame)
    return Process(
        Polynomial(basis, coefficients[:, None]),
        Bumps(scaled, scaled(points), pulls * weights),
        values - pulls / (inverse.diagonal() * weights),
        cost,
    )
