"""From errors in ln P at some calls to an error in σ."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import chi2

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import standardising, whitening
from cobaya_dali.expansion.calls import Calls
from cobaya_dali.posterior.quantiles import Marginals

# Errors in ln P beyond this all mean the same: wrong.
LARGEST_ERROR = 5.0


def posterior_edge(dimension: int) -> float:
    """The Δχ² within which 95 % of a Gaussian posterior lies."""
    return float(chi2.ppf(0.95, dimension))


def relevance(logpost: Array, peak: float, dimension: int) -> Array:
    """How much points matter: 1 at the peak, a half at the posterior's edge, then ever less."""
    depth = np.clip(2 * (peak - logpost) / posterior_edge(dimension), 0, 1e3)
    return 1 / (1 + depth**2)


@dataclass(frozen=True, eq=False)
class Errors:
    """Exact minus approximate ln P at some points, and how much each point matters."""

    values: Array
    weights: Array

    @classmethod
    def between(cls, exact: Array, approximate: Array, peak: float, dimension: int) -> "Errors":
        """A point matters if either density puts it inside the posterior or not far out."""
        with np.errstate(invalid="ignore"):
            values = np.clip(np.nan_to_num(exact - approximate), -LARGEST_ERROR, LARGEST_ERROR)
        return cls(values, relevance(np.fmax(exact, approximate), peak, dimension))

    @property
    def typical(self) -> float:
        """In ln P: a mean that heeds large errors, but less than a square would."""
        return float(np.average(np.abs(self.values) ** 1.5, weights=self.weights)) ** (1 / 1.5)

    @property
    def rms(self) -> float:
        """In χ², about their mean."""
        mean = np.average(self.values, weights=self.weights**2)
        return 2 * float(np.sqrt(np.average((self.values - mean) ** 2, weights=self.weights**2)))


def implied_shift(
    errors: Errors, points: Array, sample: Marginals, rng: np.random.Generator
) -> float:
    """The shift of the quantiles of `sample` that the `errors` at `points` make likely.

    Only the part of an error that follows a single parameter moves that parameter's quantiles.
    A Bayesian regression on cubics in each parameter finds that part, and how unsure it is; the
    sample is then weighted by draws from the regression.
    """
    frame = standardising(sample.points)

    def cubics(x: Array) -> Array:
        z = np.clip(frame(x), -3.5, 3.5)
        return np.hstack([z, (z**2 - 1) / 2, (z**3 - 3 * z) / 6])

    weights = errors.weights
    centring = np.eye(len(weights)) - weights**2 / (weights**2).sum()
    design = weights[:, None] * (centring @ cubics(points))
    target = weights * (centring @ errors.values)
    if not target.any():
        return 0.0
    ratios = 10.0 ** np.arange(-1.5, 2.6, 0.5) / design.shape[1]
    powers, axes = np.linalg.eigh(design.T @ design)
    projected = axes.T @ design.T @ target
    shrunk = 1 / (np.clip(powers, 0, None) + 1 / ratios[:, None])
    misfits = np.maximum(target @ target - shrunk @ projected**2, 1e-12 * target @ target)
    freedom = max(len(target) - 1, 1)
    log_evidence = (np.log(shrunk / ratios[:, None]).sum(axis=1) - freedom * np.log(misfits)) / 2
    odds = np.exp(log_evidence - log_evidence.max())
    features, shifts = cubics(sample.points) @ axes, []
    for index in rng.choice(len(ratios), 25, p=odds / odds.sum()):
        noise = misfits[index] / rng.chisquare(freedom)
        jitter = np.sqrt(noise * shrunk[index]) * rng.normal(size=len(powers))
        shifts.append(sample.shift(features @ (shrunk[index] * projected + jitter)))
    return float(np.median(shifts))


def near_failures(points: Array, calls: Calls) -> Array:
    """Which `points` have a failed call as their nearest call."""
    failed = np.array([call.failure is not None for call in calls.all])
    if not failed.any():
        return np.zeros(len(points), dtype=bool)
    frame = whitening(points)
    called = frame(np.array([call.point for call in calls.all]))
    return failed[KDTree(called).query(frame(points))[1]]
