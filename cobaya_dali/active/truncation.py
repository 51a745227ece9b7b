"""Whether a fit to ln L cuts off a tail of the posterior, just beyond its calls.

Calls are drawn from the surrogate, so they agree with it up to such an end, and never land behind
it. On a thin curved ridge it is a cliff, which even a tempered sample does not pass. It comes from
the fall that is forced on the fit, or from the polynomial itself, which drifts off the ridge.
"""

from dataclasses import replace

import numpy as np

from cobaya_dali.active.coverage import in_tails
from cobaya_dali.active.seams import Cut
from cobaya_dali.arrays import Array, Density
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.tails import hidden_shifts, outwards, past_ends
from cobaya_dali.tuning import Covering


def truncated_tails(
    sample: Array, target: Target, forced_fall: Density | None, rng: np.random.Generator
) -> Cut:
    """Where `sample` ends abruptly and `target` would go on but for its `forced_fall`.

    The points of the end that may hide most come first.
    """
    if forced_fall is None:
        return Cut(sample[:0], 0.0)
    unforced = replace(target, logpost=lambda points: target.logpost(points) + forced_fall(points))
    lowest, peak = np.quantile(target.height(sample[::4]), [Covering.CONTOUR, 1])

    def tail(y: Array) -> Array:
        # What rises above the peak is no tail but a false mode, which the fall is there to stop.
        heights = unforced.in_natural(y)
        return np.where(heights > peak, -np.inf, heights)

    beyond = past_ends(tail, target.to_natural(sample), lowest, Covering.LEAST_SHIFT, rng)
    if not len(beyond):
        return Cut(sample[:0], 0.0)
    beyond = target.from_natural(beyond)
    beyond = beyond[forced_fall(beyond) > Covering.STEEP]
    shifts, directions, tests = hidden_shifts(sample, beyond), outwards(sample), [sample[:0]]
    shifts[shifts < Covering.LEAST_SHIFT] = 0
    for end in np.argsort(-shifts)[: np.count_nonzero(shifts)]:
        past = beyond @ directions[:, end] - (sample @ directions[:, end]).max()
        wanted = Covering.PLACES * min(past.max(), Covering.FURTHEST)
        tests.append(beyond[np.abs(past - wanted[:, None]).argmin(axis=1)])
    return Cut(np.vstack(tests), float(shifts.max()))


def unsure_ends(sample: Array, leverage: Density, noise: float) -> Cut:
    """Where `sample` ends abruptly, and the fit's error, `leverage` × `noise` in χ², is large."""
    shifts, tests, worst = hidden_shifts(sample), [sample[:0]], 0.0
    distinct, directions = np.unique(sample, axis=0), outwards(sample)
    for end in np.argsort(-shifts)[: np.count_nonzero(shifts > Covering.LEAST_SHIFT)]:
        outermost = distinct[np.argsort(-distinct @ directions[:, end])[: Covering.GROUP]]
        typical = np.median(leverage(outermost))
        if typical > Covering.UNSURE_LEVERAGE and typical * noise > Covering.UNSURE_CHI2:
            tests.append(outermost[:: Covering.GROUP // len(Covering.PLACES) + 1])
            worst = max(worst, float(shifts[end]))
    return Cut(np.vstack(tests), worst)


def unreached_ends(sample: Array, called: Array) -> float:
    """The shift, in σ, that may hide behind abrupt ends of `sample` in whose tails no call lies."""
    directions = outwards(sample)
    reached = in_tails(called @ directions, sample @ directions, Covering.OPEN_TAIL).any(axis=0)
    shift = float(hidden_shifts(sample)[~reached].max(initial=0.0))
    return shift if shift > Covering.LEAST_SHIFT else 0.0
