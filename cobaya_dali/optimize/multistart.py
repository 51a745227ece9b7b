"""Looking over the prior for a better peak, when the one at hand is no fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.cache import Call, Calls
from cobaya_dali.optimize.trust_region import Summit
from cobaya_dali.posterior.prior import Prior

# The share of the calls that a search must leave for refinement.
RESERVE = 0.35
CLIMBS_PER_DRAW = 2
# Climbs that must end at one height before a bad fit counts as the best there is.
AGREEING = 3


def is_absurd(chi2: float, data: int) -> bool:
    """Whether χ² is more than chance or somewhat hopeful error bars explain."""
    return chi2 > data + max(6 * np.sqrt(2 * data) + 10, 0.5 * data)


@dataclass(frozen=True, eq=False)
class Search:
    """The best `summit`, the `calls` that the search took, and whether climbs `agreed` on it."""

    summit: Summit
    calls: int
    agreed: bool


def spread_over(
    sources: Sequence[Any], prior: Prior, count: int, rng: np.random.Generator
) -> Array:
    """Allowed points in a Latin hypercube of the `sources`, each a distribution or a number."""
    found = np.empty((0, len(prior.names)))
    for _ in range(50):
        levels = [(rng.permutation(count) + rng.random(count)) / count for _ in sources]
        pairs = zip(sources, levels, strict=True)
        points = np.transpose([s.ppf(u) if hasattr(s, "ppf") else s + 0 * u for s, u in pairs])
        points = prior.into_bounds(points)
        if len(found := np.vstack([found, points[prior.allows(points)]])) >= count:
            break
    return found[:count]


def search(
    calls: Calls,
    summit: Summit,
    climb: Callable[[Call, float], Summit],
    is_good: Callable[[Summit], bool],
    rng: np.random.Generator,
    draws: int,
    count: int,
) -> Search:
    """Up to `draws` times, call the model all over the prior and `climb` from the best points.

    `climb` takes a start and the number of calls to leave. The calls resolve `count` parameters.
    """
    made = len(calls.all)
    reserve, ends = RESERVE * (calls.budget or 0), [summit.call.logpost]
    size = 12 + 6 * count

    def agreed() -> bool:
        close = 2 * (summit.call.logpost - np.array(ends)) < 6 + 2 * len(calls.prior.names)
        return int(close.sum()) >= AGREEING and not summit.flat.any()

    for _ in range(draws):
        if (room := int(min(size, (calls.remaining - reserve) / 2))) < 4:
            break
        answers = calls(spread_over(calls.prior.pdfs, calls.prior, room, rng))
        starts = sorted((c for c in answers if not c.failure), key=lambda call: -call.logpost)
        for start in starts[:CLIMBS_PER_DRAW]:
            # A plateau is as flat from any other point on it.
            pointless = summit.flat.any() and start.logpost < summit.call.logpost + 0.5
            if pointless or calls.remaining < reserve + 4 * count + 4:
                break
            found = climb(start, max(reserve, calls.remaining - 15 * count - 20))
            ends.append(found.call.logpost)
            summit = max(summit, found, key=lambda one: one.call.logpost)
            if is_good(summit) or agreed():
                break
        if is_good(summit) or agreed():
            break
    if calls.best.logpost > summit.call.logpost or not summit.reached:
        summit = climb(calls.best, 0.6 * reserve)
    return Search(summit, len(calls.all) - made, agreed())
