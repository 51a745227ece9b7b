"""Whether a surrogate's polynomials come back up, far from the calls that they were fitted to."""

from dataclasses import replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.posterior.population import Population, Target
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import Fence


def fenced_if_needed(surrogate: Surrogate, prior: Prior, rng: np.random.Generator) -> Surrogate:
    """A chain from the peak would never meet such a mode, but a nested sampler or a grid would."""
    if not surrogate.coverage:
        return surrogate
    whole = Target(prior.times(surrogate.loglike), prior.natural)

    def far(points: Array) -> Array:
        return np.where(surrogate.fence(points) > Fence.FAR, whole.logpost(points), -np.inf)

    target = Target(far, prior.natural)
    points = prior.into_bounds(prior.draw(Fence.DRAWS, rng))
    with np.errstate(all="ignore"):
        heights = target.height(points)
        highest = heights.max()
        if np.isfinite(heights).sum() > max(Fence.WALKERS, 12 * len(prior.names)):
            walkers = Population(
                target, points[np.argsort(-heights)[: Fence.WALKERS]], rng, Fence.WALKERS
            )
            for temperature in Fence.TEMPERATURES:
                walkers.settle(temperature, patience=2)
            highest = max(highest, target.height(walkers.points).max())
    peak = whole.height(prior.into_bounds(surrogate.draws)).max()
    return replace(surrogate, fenced=bool(highest > peak - Fence.HIGH / 2))
