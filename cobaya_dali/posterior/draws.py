"""A quick look at a surrogate's posterior and its surroundings."""

from dataclasses import dataclass

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.posterior.population import Population, Target
from cobaya_dali.posterior.sampling import HOT, wide_temperature

WALKERS, HOT_WALKERS = 500, 200
CORE_POINTS, WIDE_POINTS = 4000, 1500
# A tempered heavy tail reaches absurd values. It is cut so many e-folds past the posterior.
TAIL_REACH = 2.0


@dataclass(frozen=True, eq=False)
class Survey:
    """Samples of a posterior (`core`), and of two tempered ones."""

    core: Array
    wide: Array
    hot: Array

    @classmethod
    def of(
        cls, target: Target, seeds: Array, last: "Survey | None", rng: np.random.Generator
    ) -> "Survey":
        """Walkers start from the `last` survey and from `seeds`, which are good for certain."""

        def start(points: Array, count: int) -> Array:
            return np.vstack([rng.permutation(points)[:count], rng.permutation(seeds)[:count]])

        share = 0.5 if target.costly else 1.0
        last = last or cls(seeds, seeds, seeds)
        walkers = Population(target, start(last.wide, WALKERS), rng, int(share * WALKERS))
        walkers.spread(wide_temperature(seeds.shape[1]), patience=15)
        wide = walkers.draw(int(share * WIDE_POINTS))
        walkers.settle(patience=10)
        core = walkers.draw(int(share * CORE_POINTS))
        scouts = Population(target, np.vstack([last.hot, wide[-HOT_WALKERS:]]), rng, HOT_WALKERS)
        scouts.settle(HOT[0], patience=2)
        return cls(core, _trimmed(wide, core, target), _trimmed(scouts.points, core, target))


def _trimmed(points: Array, core: Array, target: Target) -> Array:
    if target.natural is None or not (stretched := target.natural.stretched).any():
        return points
    own, others = (target.natural(x)[:, stretched] for x in (core, points))
    kept = (others > own.min(axis=0) - TAIL_REACH) & (others < own.max(axis=0) + TAIL_REACH)
    return np.vstack([points[kept.all(axis=1)], core[:5]])
