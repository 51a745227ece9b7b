"""The peak, widths and curvature of a density that is cheap to evaluate."""

import numpy as np
from scipy.optimize import minimize

from cobaya_dali.arrays import Array, Density

# Stands in for an infinite cost, which the line search cannot digest.
WALL = 1e12


def widths_at(logpost: Density, point: Array, limits: Array) -> Array:
    """Along each axis, the step up to `limits` that changes `logpost` by about a half."""
    here = logpost(point[None])[0]
    widths = limits.copy()
    for _ in range(30):
        sides = logpost(point + np.vstack([np.diag(widths), -np.diag(widths)])).reshape(2, -1)
        both = np.isfinite(sides).all(axis=0)
        # The mean of two sides is free of the slope; beside a wall only one side is there.
        drop = np.abs(here - np.where(both, sides.mean(axis=0), sides.max(axis=0)))
        if (drop < 1).all():
            break
        widths[drop >= 1] /= 2
    return widths


def slope_at(logpost: Density, point: Array, steps: Array) -> tuple[float, Array]:
    """The value and the gradient in units of `steps`, one-sided beside a wall."""
    values = logpost(point + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)]))
    here, (up, down) = values[0], values[1:].reshape(2, -1)
    with np.errstate(invalid="ignore"):
        choices = np.array([(up - down) / 2, up - here, here - down, np.zeros(len(up))])
    return float(here), choices[np.isfinite(choices).argmax(axis=0), np.arange(len(up))]


def curvature_at(logpost: Density, point: Array, steps: Array) -> Array:
    """Minus the Hessian, from one-sided differences that lean away from walls."""
    forward = np.isfinite(logpost(point + 2 * np.diag(steps)))
    signed = np.where(forward, steps, -steps)
    moves = np.vstack([np.zeros(len(point)), np.diag(signed)])
    rows, columns = np.triu_indices(len(moves))
    values = np.empty((len(moves), len(moves)))
    values[rows, columns] = values[columns, rows] = logpost(point + moves[rows] + moves[columns])
    with np.errstate(invalid="ignore"):
        second = values[1:, 1:] - values[:1, 1:] - values[1:, :1] + values[0, 0]
    return np.where(np.isfinite(second), -second, 0.0) / np.outer(signed, signed)


def convex_part(curvature: Array, units: Array) -> Array:
    """`curvature` without its negative eigenvalues, taken in the parameters' `units`."""
    scaling = np.outer(units, units)
    values, vectors = np.linalg.eigh(curvature * scaling)
    return (vectors * np.clip(values, 0, None)) @ vectors.T / scaling


def maximise(logpost: Density, start: Array, lower: Array, upper: Array, limits: Array) -> Array:
    """The peak nearest to `start` within a box; `limits` bound the density's widths."""
    widths = widths_at(logpost, start, limits)
    bounds = np.transpose([(lower - start) / widths, (upper - start) / widths])

    def place(u: Array) -> Array:
        return np.clip(start + u * widths, lower, upper)

    def cost(u: Array) -> float:
        return float(min(-logpost(place(u)[None])[0], WALL))

    def cost_and_gradient(u: Array) -> tuple[float, Array]:
        value, slope = slope_at(logpost, place(u), 1e-3 * widths)
        return min(-value, WALL), -slope / 1e-3

    options = {"ftol": 1e-13, "gtol": 1e-6, "maxfun": 400, "maxcor": 30}
    best = minimize(
        cost_and_gradient, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    # A simplex walks on along a wall or a kink, where gradients stall.
    inward = np.where(best + 0.3 < bounds[:, 1], 0.3, -0.3)
    simplex = np.vstack([best, best + np.diag(inward)])
    polish = {"initial_simplex": simplex, "adaptive": True, "maxfev": 100 * len(start)}
    return place(minimize(cost, best, method="Nelder-Mead", options=polish).x)
