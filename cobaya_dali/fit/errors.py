"""From errors in ln P at some calls to an error in σ."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import chdtri, ndtri

from cobaya_dali.arrays import Array
from cobaya_dali.posterior.quantiles import Marginals
from cobaya_dali.tuning import Estimation


@cache
def posterior_edge(dimension: int) -> float:
    """The Δχ² within which 95 % of a Gaussian posterior lies."""
    return float(chdtri(dimension, 0.05))


@dataclass(frozen=True)
class DepthScale:
    """Depth is Δχ² from the height `peak`, in units of that of the 95 % contour, the `edge`."""

    peak: float
    edge: float

    def depth(self, heights: Array) -> Array:
        """0 at the peak and 1 at the edge."""
        return np.clip(2 * (self.peak - heights) / self.edge, 0, 1e30)

    def relevance(self, heights: Array) -> Array:
        """How much points matter: 1 at the peak, a half at the edge, then ever less."""
        return 1 / (1 + self.depth(heights) ** 2)


@dataclass(frozen=True, eq=False)
class Errors:
    """Exact minus approximate ln P at some points, less their `offset`; and their `weights`."""

    values: Array
    weights: Array
    offset: float

    @classmethod
    def between(cls, exact: Array, approximate: Array, scale: DepthScale) -> "Errors":
        """A point matters if either density puts it inside the posterior or not far out."""
        weights = scale.relevance(np.fmax(exact, approximate))
        with np.errstate(invalid="ignore"):
            raw = np.where(exact == approximate, 0.0, exact - approximate)
        raw = np.clip(np.where(np.isnan(raw), -np.inf, raw), -1e12, 1e12)
        order = np.argsort(raw)
        middle = raw[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
        # Clipped before they are centred, errors that are all huge would all be alike.
        return cls(
            np.clip(raw - middle, -Estimation.LARGEST_ERROR, Estimation.LARGEST_ERROR),
            weights,
            float(middle),
        )

    @property
    def count(self) -> int:
        """Of the points that matter. One counts in full down to a quarter of the weight."""
        return round(np.minimum(4 * self.weights, 1).sum())

    @property
    def typical(self) -> float:
        """In ln P: a mean that heeds large errors, but less than a square would."""
        sizes = np.minimum(np.abs(self.values + self.offset), Estimation.LARGEST_ERROR)
        return float(self.weights @ sizes**1.5 / self.weights.sum()) ** (1 / 1.5)

    @property
    def astray(self) -> float:
        """The part of the offset that counts as an error, in ln P."""
        return float(
            np.clip(abs(self.offset) - Estimation.HARMLESS_OFFSET, 0, Estimation.LARGEST_ERROR)
        )

    @property
    def rms(self) -> float:
        """In χ², about their mean."""
        shares = self.weights**2 / (self.weights**2).sum()
        return 2 * float(
            np.sqrt(shares @ (self.values - shares @ self.values) ** 2 + self.astray**2)
        )


class Sensitivity:
    """How the quantiles of a posterior `sample` answer errors in ln P.

    Only the part of an error that follows a single parameter moves that parameter's quantiles.
    """

    def __init__(self, sample: Marginals) -> None:
        self.sample = sample
        self._pull = sample.level_changes(self._cubics(sample.points))

    def _cubics(self, points: Array) -> Array:
        z = ndtri(np.clip(self.sample.levels_of(points), 2e-4, 1 - 2e-4))
        return np.hstack([z, (z**2 - 1) / 2, (z**3 - 3 * z) / 6])

    def shift(self, errors: Errors, points: Array, rng: np.random.Generator) -> float:
        """The shift, in σ, that the `errors` at `points` make likely; infinite without evidence.

        A Bayesian regression on cubics in each parameter's normal score finds the part that
        moves quantiles, and how unsure it is.
        """
        weights = errors.weights
        if weights.sum() < Estimation.LEAST_RELEVANCE or len(weights) < 3:
            return np.inf
        shares, cubics = weights**2 / (weights**2).sum(), self._cubics(points)
        design = weights[:, None] * (cubics - shares @ cubics)
        target = weights * (errors.values - shares @ errors.values)
        if not target.any():
            return errors.astray
        ratios = 10.0 ** np.arange(-1.5, 2.6, 0.5) / design.shape[1]
        powers, axes = np.linalg.eigh(design.T @ design)
        projected = axes.T @ design.T @ target
        shrunk = 1 / (np.clip(powers, 0, None) + 1 / ratios[:, None])
        misfits = np.maximum(target @ target - shrunk @ projected**2, 1e-12 * target @ target)
        freedom = max(np.minimum(3 * weights, 1).sum() - 1, 1)
        evidence = (np.log(shrunk / ratios[:, None]).sum(axis=1) - freedom * np.log(misfits)) / 2
        odds = np.exp(evidence - evidence.max())
        drawn = rng.choice(len(ratios), 100, p=odds / odds.sum())
        noise = misfits[drawn, None] / rng.chisquare(freedom, (len(drawn), 1))
        jitter = np.sqrt(noise * shrunk[drawn]) * rng.normal(size=shrunk[drawn].shape)
        changes = self._pull @ axes @ (shrunk[drawn] * projected + jitter).T
        return max(
            float(np.quantile(self.sample.shifts_of(changes), Estimation.CONFIDENCE)), errors.astray
        )
