"""A quick sample of a cheap posterior and of its surroundings."""

from dataclasses import dataclass

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.posterior.population import Population, Target
from cobaya_dali.posterior.sampling import HOT, Chain, wide_temperature

# A costly target gets half of each. So many points give a 2.5 % quantile to about 0.05 σ.
QUICK_WALKERS, CORE_POINTS, WIDE_POINTS = 500, 4000, 1500
# The hot ones only look for where another mode might be.
HOT_WALKERS = 200
# Adaptations that walkers get at each temperature, from hot to cold. The wide ones do the exploring.
HOT_PATIENCE, WIDE_PATIENCE, CORE_PATIENCE = 2, 15, 10
# A tempered heavy tail reaches absurd values. It is cut so many e-folds past the posterior.
TAIL_REACH = 2.0
# So many points of a long chain show a stray part of 0.1 %.
GLANCE_POINTS = 8000


@dataclass(frozen=True, eq=False)
class Draws:
    """Points (N, p) of a posterior (`core`), and of two tempered ones; at the end a long `chain`."""

    core: Array
    wide: Array
    hot: Array
    chain: Chain | None = None

    @classmethod
    def of(
        cls, target: Target, starts: Array, last: "Draws | None", rng: np.random.Generator
    ) -> "Draws":
        """Walkers begin at the `last` draws and at `starts`, which are good for certain."""
        share, last = 0.5 if target.costly else 1.0, last or cls(starts, starts, starts)
        first = np.vstack([rng.permutation(x)[:QUICK_WALKERS] for x in (last.wide, starts)])
        walkers = Population(target, first, rng, int(share * QUICK_WALKERS))
        walkers.spread(wide_temperature(starts.shape[1]), WIDE_PATIENCE)
        wide = walkers.draw(int(share * WIDE_POINTS))
        walkers.settle(patience=CORE_PATIENCE)
        core = walkers.draw(int(share * CORE_POINTS))
        heated = Population(target, np.vstack([last.hot, wide[-HOT_WALKERS:]]), rng, HOT_WALKERS)
        heated.settle(HOT[0], HOT_PATIENCE)
        return cls(core, _trimmed(wide, core, target), _trimmed(heated.points, core, target))

    def with_chain(self, chain: Chain, rng: np.random.Generator) -> "Draws":
        """The core is then a part of `chain`, which may reach where the quick walkers did not."""
        core = rng.permutation(chain.points[:: len(chain.points) // GLANCE_POINTS + 1])
        return Draws(core, np.vstack([self.wide, core[:QUICK_WALKERS]]), self.hot, chain)


def _trimmed(points: Array, core: Array, target: Target) -> Array:
    if target.natural is None or not (stretched := target.natural.stretched).any():
        return points
    own, others = (target.natural(x)[:, stretched] for x in (core, points))
    kept = (others > own.min(axis=0) - TAIL_REACH) & (others < own.max(axis=0) + TAIL_REACH)
    return np.vstack([points[kept.all(axis=1)], core[:5]])
