"""The one multi-start: it draws calls over a region, and hands out the most promising as starts.

It serves the search for a better peak, where the first is no fit, and that for further modes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from cobaya.model import Model
from scipy.stats import qmc
from scipy.stats.distributions import rv_frozen

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.objective import Call, Objective
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.progress import fired
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Multistart

# For calls that wait, and those that were started from: a factor (N,) on the promise of each.
Promise = Callable[[Sequence[Call], Sequence[Call]], Array]


@dataclass(frozen=True, eq=False)
class Region:
    """A distribution or a number for each parameter."""

    sources: Sequence[rv_frozen | float]

    @classmethod
    def of_references(cls, model: Model, prior: Prior) -> "Region":
        """Where chains would start: at `ref`, or else anywhere in the prior."""
        pairs = zip(model.prior.ref_pdf, prior.pdfs, strict=True)
        return cls(
            [pdf if isinstance(ref, Real) and np.isnan(float(ref)) else ref for ref, pdf in pairs]
        )

    def at(self, levels: Array | float) -> Array:
        """The points (..., p) at quantile `levels` (..., p)."""
        columns = (np.zeros(len(self.sources)) + levels).T
        pairs = zip(self.sources, columns, strict=True)
        return np.transpose([s.ppf(u) if hasattr(s, "ppf") else s + 0 * u for s, u in pairs])

    @property
    def widths(self) -> Array:
        return self.at(0.84) - self.at(0.16)

    def draw(self, prior: Prior, count: int, rng: np.random.Generator) -> Array:
        """Up to `count` points of a Latin hypercube that `prior` allows."""
        found = np.empty((0, len(self.sources)))
        cube = qmc.LatinHypercube(len(self.sources), seed=rng)
        for _ in range(Multistart.MOST_HYPERCUBES):
            points = prior.into_bounds(self.at(cube.random(count)))
            if len(found := np.vstack([found, points[prior.allows(points)]])) >= count:
                break
        return found[:count]


@dataclass(frozen=True, eq=False)
class Starts:
    """So many more `draws` of `size` calls are allowed, and the `most` highest of each are kept.

    `waiting` are those that have not been `used`, the highest first.
    """

    region: Region
    size: int
    draws: int
    most: int | None = None
    waiting: tuple[Call, ...] = ()
    used: tuple[Call, ...] = ()


def next_start(
    starts: Starts, objective: Objective, promise: Promise, seed: Seed
) -> tuple[Call | None, Starts]:
    """The most promising start, and the rest. A call of no promise is dropped for good.

    There is none once the draws are used up, or once the budget has no room for one.
    """
    while True:
        factors = promise(starts.waiting, starts.used) if starts.waiting else np.empty(0)
        waiting = [call for call, factor in zip(starts.waiting, factors, strict=True) if factor]
        if waiting:
            # The highest calls tend to lie between modes, from where a step may land in any. So
            # height has its say in every other start only.
            lowest = 1 if len(starts.used) % 2 else Multistart.LOWEST_PROMISE
            ranks = np.linspace(1, lowest, len(waiting))
            start = waiting.pop(int(np.argmax(ranks * factors[factors > 0])))
            return start, replace(starts, waiting=tuple(waiting), used=(*starts.used, start))
        if not starts.draws or objective.remaining < starts.size:
            return None, replace(starts, waiting=())
        fired("multistart", "%d calls are spread over the region.", starts.size)
        rng = (seed / len(starts.used)).rng(starts.draws)
        calls = objective(starts.region.draw(objective.prior, starts.size, rng))
        answered = sorted((c for c in calls if not c.failure), key=lambda call: -call.height)
        starts = replace(starts, draws=starts.draws - 1, waiting=tuple(answered[: starts.most]))
