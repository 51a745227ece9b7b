"""Coordinates in which a prior is neither heavy-tailed nor spread over decades."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.tuning import MCMC


class Natural:
    """ln(x - lower) for such a prior with a lower bound, asinh for any other, and else x itself.

    A `periodic` parameter has no bound to stretch it from.
    """

    def __init__(self, pdfs: Sequence[Any], periodic: Sequence[bool]) -> None:
        self._logs: dict[int, float] = {}
        self._tails: dict[int, tuple[float, float]] = {}
        for j, pdf in enumerate(pdfs):
            if periodic[j] or pdf.dist.name in ("uniform", "norm"):
                continue
            lower, low, first, middle, third, high = pdf.ppf([0, 0.01, 0.25, 0.5, 0.75, 0.99])
            if np.isfinite(lower):
                if high - lower > MCMC.HEAVY * (middle - lower) or middle - lower > 1e3 * (
                    low - lower
                ):
                    self._logs[j] = lower
            elif high - low > MCMC.HEAVY / 2 * (third - first):
                self._tails[j] = middle, third - first
        self.stretched = np.isin(np.arange(len(pdfs)), [*self._logs, *self._tails])

    def __call__(self, points: Array) -> Array:
        y = points.copy()
        for j, lower in self._logs.items():
            y[:, j] = np.log(np.maximum(points[:, j] - lower, 1e-300))
        for j, (middle, width) in self._tails.items():
            y[:, j] = np.arcsinh((points[:, j] - middle) / width)
        return y

    def back(self, y: Array) -> tuple[Array, Array]:
        """The points, and the logarithm of the volume that they have for a unit of y."""
        points, volume = y.copy(), np.zeros(len(y))
        for j, lower in self._logs.items():
            points[:, j] = lower + np.exp(np.minimum(y[:, j], MCMC.FURTHEST))
            volume += np.where(y[:, j] < MCMC.FURTHEST, y[:, j], -np.inf)
        for j, (middle, width) in self._tails.items():
            kept = np.clip(y[:, j], -MCMC.FURTHEST, MCMC.FURTHEST)
            points[:, j] = middle + width * np.sinh(kept)
            slope = np.log(width / 2) + np.logaddexp(kept, -kept)
            volume += np.where(kept == y[:, j], slope, -np.inf)
        return points, volume

    def volume(self, points: Array) -> Array | float:
        return self.back(self(points))[1] if self.stretched.any() else 0.0

    def measure_near(self, points: Array) -> Density:
        """ln of a density that is flat in these coordinates, but in x itself well below `points`.

        A likelihood that levels off towards a lower bound has a finite mass under it.
        """
        if not self.stretched.any():
            return lambda x: np.zeros(len(x))
        lifts = np.zeros(points.shape[1])
        for j, lower in self._logs.items():
            lifts[j] = MCMC.LOG_DEPTH * np.median(points[:, j] - lower)
        return lambda x: -self.back(self(x + lifts))[1]
