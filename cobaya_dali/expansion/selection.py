"""Choosing the next points at which to call the model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.expansion.calls import Calls
from cobaya_dali.expansion.estimate import near_failures, relevance
from cobaya_dali.expansion.training import Approximation, Family
from cobaya_dali.posterior.sampling import HOT, Ensemble, Target, wide_temperature

# How far a twin lies from its call, in σ.
TWIN_DISTANCE = 0.05
# One call in so many goes far out, where another mode may begin.
SCOUT_EVERY = 12


@dataclass(frozen=True, eq=False)
class Survey:
    """Samples of a posterior (`core`), and of two tempered ones."""

    core: Array
    wide: Array
    hot: Array

    @classmethod
    def of(cls, target: Target, start: Array, rng: np.random.Generator, heat: bool) -> "Survey":
        walkers, hot = Ensemble(target, start, rng, fewer=True), start[:0]
        if heat:
            walkers.settle(HOT[0], patience=3)
            hot = walkers.points
        walkers.settle(wide_temperature(start.shape[1]), patience=8)
        wide = walkers.draw(600 if target.costly else 2000)
        walkers.settle(patience=8)
        return cls(walkers.draw(2500 if target.costly else 10_000), wide, hot)


def batch_size(calls: Calls, dimension: int) -> int:
    """A multiple of 8 to fill the workers. It ignores their number, so that the result does too.

    The last batch is kept small, so that the surrogate it tests is nearly the final one.
    """
    wanted = max(24, 6 * dimension, len(calls.all) // 5, count_monomials(dimension, 2) // 2)
    size, last, left = 8 * -(-wanted // 8), max(16, 3 * dimension), int(calls.remaining)
    if left < last + 8:
        return left
    return left - last if left - last < 1.4 * size else size


def choose(
    calls: Calls,
    family: Family[Any],
    current: Approximation[Any],
    survey: Survey,
    size: int,
    rng: np.random.Generator,
) -> Array:
    """Random points from the samples, then those where the fit is least sure, then scouts."""

    def shuffled(sample: Array) -> Array:
        sample = rng.permutation(np.unique(sample, axis=0))
        return sample[np.argsort(near_failures(sample, calls), kind="stable")][: max(500, 2 * size)]

    core, wide, fit = shuffled(survey.core), shuffled(survey.wide), current.fit
    scouts = shuffled(survey.hot)[: size // SCOUT_EVERY] if len(survey.hot) else survey.hot
    size -= len(scouts)
    random = size if fit.spread is None else size // 2
    chosen = np.vstack([core[: random // 2], wide[: random - random // 2]])
    if fit.spread is None:
        return np.vstack([chosen, scouts])
    pool = np.vstack([chosen, core[random:], wide[random:]])
    heights = current.target.logpost(pool)
    weights = relevance(heights, heights.max(), pool.shape[1])
    features = fit.basis.at(family.coordinates(pool)) @ fit.spread * weights[:, None]
    return np.vstack([pool[_least_sure(features, len(chosen), size)], scouts])


def _least_sure(features: Array, given: int, size: int) -> list[int]:
    """The first `given` rows, and then each row that those before it leave most uncertain."""
    variances, taken = np.square(features).sum(axis=1), list[int]()
    columns = np.zeros((len(features), size))
    for turn in range(min(size, len(features))):
        row = turn if turn < given else int(variances.argmax())
        covariance = features @ features[row] - columns @ columns[row]
        columns[:, turn] = covariance / np.sqrt(max(covariance[row], 0) + 1)
        variances -= columns[:, turn] ** 2
        variances[row] = -np.inf
        taken.append(row)
    return taken


def twins_of(calls: Calls, points: Array, core: Array, rng: np.random.Generator) -> Array:
    """A close neighbour of each point. Their errors differ by the model's noise alone."""
    # A step towards another sample cannot leave a convex prior.
    towards = rng.choice(core, len(points)) - points
    distance = np.linalg.norm(towards @ whitening(core).matrix, axis=1, keepdims=True)
    twins = points + TWIN_DISTANCE * towards / np.maximum(distance, 1)
    return np.where(calls.prior.allows(twins)[:, None], twins, points)
