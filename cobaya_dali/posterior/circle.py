"""Samples of periodic parameters, laid out so that means, widths and quantiles make sense.

Each circle is cut opposite the sample's Fréchet mean: the point from which the sample's mean
square distance along the circle is least.
"""

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import MCMC


def turned(values: Array, middle: float, period: float) -> Array:
    """`values`, moved by whole periods to lie nearest `middle`."""
    return values - period * np.round((values - middle) / period)


def middle_of(values: Array, weights: Array | None, start: float, period: float) -> float:
    """The point in [start, start + period] about which the sample lies in one piece."""
    shares = np.histogram((values - start) / period % 1, MCMC.CUTS, (0, 1), weights=weights)[0]
    shares = shares / shares.sum()
    trials = np.arange(MCMC.CUTS) / MCMC.CUTS
    distances = turned(trials + 0.5 / MCMC.CUTS - trials[:, None], 0, 1)
    variances = distances**2 @ shares - (distances @ shares) ** 2
    if variances.min() > max((1 - MCMC.BETTER_CUT) * variances[MCMC.CUTS // 2], MCMC.BROAD):
        return start + period / 2
    nearly = start + period * trials[(distances**2 @ shares).argmin()]
    mean = np.average(turned(values, nearly, period), weights=weights)
    return float(start + (mean - start) % period)


def middles_of(prior: Prior, points: Array, weights: Array | None = None) -> Array:
    """`middle_of` each periodic parameter, within the bounds of `prior`; 0 for the others."""
    columns = zip(points.T, prior.lower, prior.periods, strict=True)
    return np.array([p and middle_of(column, weights, low, p) for column, low, p in columns])


def in_one_piece(prior: Prior, points: Array) -> Array:
    return prior.nearest_to(middles_of(prior, points), points)
