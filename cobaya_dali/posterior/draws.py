"""A quick sample of a cheap posterior and of its surroundings."""

from dataclasses import dataclass

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.posterior.hamiltonian import walkers_on
from cobaya_dali.posterior.population import Population, Target
from cobaya_dali.posterior.sampling import Chain, wide_temperature
from cobaya_dali.tuning import MCMC


@dataclass(frozen=True, eq=False)
class Draws:
    """Points (N, p) of a posterior (`core`) and of two tempered ones; at the end a `chain`."""

    core: Array
    wide: Array
    hot: Array
    chain: Chain | None = None

    @classmethod
    def of(
        cls, target: Target, starts: Array, last: "Draws | None", rng: np.random.Generator
    ) -> "Draws":
        """Walkers begin at the `last` draws and at `starts`, which are good for certain."""
        share, last = (
            0.5 if target.costly or target.guide else 1.0,
            last or cls(starts, starts, starts),
        )
        first = np.vstack([rng.permutation(x)[: MCMC.QUICK_WALKERS] for x in (last.wide, starts)])
        walkers = walkers_on(target, first, rng, int(share * MCMC.QUICK_WALKERS))
        walkers.settle(wide_temperature(starts.shape[1]), MCMC.WIDE_PATIENCE)
        wide = walkers.draw(int(share * MCMC.WIDE_POINTS))
        walkers.settle(patience=MCMC.CORE_PATIENCE)
        core = walkers.draw(int(share * MCMC.CORE_POINTS))
        if target.guide:
            # In so many dimensions, a few hot points would find no other mode.
            return cls(core, _trimmed(wide, core, target), wide[-MCMC.HOT_WALKERS :])
        heated = Population(
            target, np.vstack([last.hot, wide[-MCMC.HOT_WALKERS :]]), rng, MCMC.HOT_WALKERS
        )
        heated.settle(MCMC.HOT[0], MCMC.HOT_PATIENCE)
        return cls(core, _trimmed(wide, core, target), _trimmed(heated.points, core, target))

    def with_chain(self, chain: Chain, rng: np.random.Generator) -> "Draws":
        """The core is then a part of `chain`, which may reach where the quick walkers did not."""
        core = rng.permutation(chain.points[:: len(chain.points) // MCMC.GLANCE_POINTS + 1])
        return Draws(core, np.vstack([self.wide, core[: MCMC.QUICK_WALKERS]]), self.hot, chain)


def _trimmed(points: Array, core: Array, target: Target) -> Array:
    if target.natural is None or not (stretched := target.natural.stretched).any():
        return points
    own, others = (target.natural(x)[:, stretched] for x in (core, points))
    kept = (others > own.min(axis=0) - MCMC.TAIL_REACH) & (
        others < own.max(axis=0) + MCMC.TAIL_REACH
    )
    return np.vstack([points[kept.all(axis=1)], core[:5]])
