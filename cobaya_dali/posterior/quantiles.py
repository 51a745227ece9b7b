"""The error measure: shifts of marginal quantiles, in standard deviations."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cobaya_dali.arrays import Array
from cobaya_dali.tuning import MCMC

LEVELS = (0.025, 0.16, 0.84, 0.975)


class Marginals:
    """A sample (N, p), sorted once so that it can be weighted in many ways."""

    def __init__(self, points: Array) -> None:
        self.points = points
        self._order = np.argsort(points, axis=0).T
        self._sorted = np.take_along_axis(points.T, self._order, axis=1)

    def quantiles(self, weights: Array | None = None, levels: ArrayLike = LEVELS) -> Array:
        """Shape (4, p). `levels` may differ between the parameters, with shape (4, p)."""
        weights = np.ones(len(self.points)) if weights is None else weights
        wanted = np.broadcast_to(np.transpose(levels), (len(self._order), len(LEVELS)))
        ordered = weights[self._order] / weights.sum()
        cumulative = np.cumsum(ordered, axis=1) - ordered / 2
        rows = zip(wanted, cumulative, self._sorted, strict=True)
        return np.transpose([np.interp(*row) for row in rows])

    def levels_of(self, points: Array) -> Array:
        """The share of the sample below each coordinate of `points`."""
        ranks = [np.searchsorted(*pair) for pair in zip(self._sorted, points.T, strict=True)]
        return np.transpose(ranks) / len(self.points)

    def level_changes(self, features: Array) -> Array:
        """Shape (p, 4, k): what k small errors in ln P each do to the mass below a level."""
        below = (self.points < self.quantiles()[:, None]).transpose(2, 0, 1)
        return below @ (features - features.mean(axis=0)) / len(features)

    def shifts_of(self, changes: Array) -> Array:
        """The largest move of a quantile, in σ, for each of k such `changes`."""
        count, levels = len(self.points), np.array(LEVELS)[:, None]
        # A tail that loses mass cannot lose more than it has.
        odds = levels / (1 - levels) * np.exp(np.clip(-changes / (levels * (1 - levels)), -30, 30))
        grid = np.linspace(0, 1, 201)
        moves = []
        for values, moved in zip(self._sorted, odds / (1 + odds), strict=True):
            table = values[np.clip(grid * count, 1, count - 2).astype(int)]
            moves.append(np.abs(np.interp(moved, grid, table) - np.interp(levels, grid, table)))
        return (np.max(moves, axis=1) / self.points.std(axis=0)[:, None]).max(axis=0)

    def shift(self, log_weights: Array) -> float:
        """The largest move of a quantile, in σ, when the sample is weighted."""
        if not np.isfinite(log_weights).any():
            return np.inf
        moved = self.quantiles(np.exp(log_weights - log_weights.max())) - self.quantiles()
        return float(np.max(np.abs(moved) / self.points.std(axis=0)))


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The means and standard deviations of a weighted sample."""
    mean = np.average(points, axis=0, weights=weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def shortest_width(sample: Array) -> Any:
    """The length of each column's central 68 %; or that of one peak, if it spans separate ones."""
    levels = np.nanpercentile(sample, np.arange(1, 100), axis=0)
    whole, one = levels[83] - levels[15], MCMC.QUARTER * (levels[25:] - levels[:-25]).min(axis=0)
    return np.where(MCMC.SEPARATED * one < whole, one, whole)[()]


def shortest_interval(draws: Array, level: float, bounds: tuple[float, float]) -> list[float]:
    """Of one parameter. It starts on one of the `bounds` wherever that makes it hardly longer."""
    ordered, count = np.sort(draws), int(level * len(draws))
    lows, highs = ordered[:-count], ordered[count:]
    # The shortest of many is so by chance, which a smooth curve through the lengths is not.
    near = np.flatnonzero((lengths := highs - lows) <= MCMC.NEARLY_SHORTEST * lengths.min())
    smooth = np.polynomial.Polynomial.fit(near, lengths[near], 3) if len(near) > 3 else lengths.take
    best = near[smooth(near).argmin()]
    one_sided = [[bounds[0], float(highs[0])], [float(lows[-1]), bounds[1]]]
    fair = [pair for pair in one_sided if np.ptp(pair) < MCMC.HARDLY_LONGER * lengths[best]]
    return min(fair, key=np.ptp, default=[float(lows[best]), float(highs[best])])
