"""Intervals from a Neyman belt of mocks, ordered by the likelihood ratio (Feldman & Cousins 1998).

At each value, the mocks are drawn about the best fit of the other parameters to the real data.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.errors import DALIError
from cobaya_dali.mocks.minimiser import Minimiser
from cobaya_dali.mocks.trials import Ratio, Trials
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.profile import (
    THRESHOLDS,
    Profile,
    box_of,
    ignored_priors,
    on_made_up_edge,
)
from cobaya_dali.progress import Progress
from cobaya_dali.results import mocking
from cobaya_dali.results.hypothesis import Entry
from cobaya_dali.results.local_maxima import LocalMaxima
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Mocks

# The usual names of 1 σ and of 95 %.
LEVELS = {"68": 0.6827, "95": 0.95}


@dataclass(frozen=True, eq=False)
class Belt:
    """Mocks for the parameter `column` of a `minimiser`, whose real data peak at `best` (p,)."""

    minimiser: Minimiser
    column: int
    best: Array

    def ratio(self, value: float) -> Ratio:
        minimiser, fixed = self.minimiser, np.arange(len(self.best)) == self.column
        starts = np.where(fixed, value, np.vstack([self.best, minimiser.cloud]))
        own = np.append(self.best[self.column], minimiser.cloud[:, self.column])
        starts = starts[np.argsort(np.abs(own - value))]
        if not len(starts := starts[minimiser.allowed(starts)][: Mocks.TESTS]):
            raise DALIError("The priors exclude a part of its profile. Narrow its own prior.")
        real = np.tile(minimiser.experiment.observed, (len(starts), 1))
        fits = minimiser.holding(fixed)(real, starts)
        candidates = minimiser.cloud[:: len(minimiser.cloud) // Mocks.PILOT + 1]
        return Ratio(minimiser, fixed, fits.points[fits.chi2.argmin()], candidates)

    def critical(self, value: float, count: int, seed: Seed) -> Array:
        """The root of Δχ² that mocks stay below, at each level. All values share their noise."""
        ratio, sizes = self.ratio(value), np.diff([*range(0, count, Mocks.BATCH), count])
        found = [ratio.plain(size, seed.rng(batch)).delta_chi2 for batch, size in enumerate(sizes)]
        return np.sqrt(np.quantile(np.concatenate(found), list(LEVELS.values())))


def feldman_cousins(peak: LocalMaxima, profile: Profile, seed: Seed) -> Entry:
    """The entry of the `profile`'s parameter."""
    prior, options = peak.data.prior, peak.mode.job.options
    best, column = peak.best_call("likelihood").point, prior.names.index(profile.name)
    low, high = _span(profile, prior)
    # The thresholds change fastest beside a bound, so the nodes crowd towards the ends.
    nodes = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, Mocks.NODES))) / 2

    def design(minimiser: Minimiser, rng: np.random.Generator) -> tuple[Trials, Array]:
        belt = Belt(minimiser, column, best)
        ends = [profile.interval(level) for level in THRESHOLDS.values()]
        trials = Trials.joined([belt.ratio(end).plain(Mocks.PILOT, rng) for end in np.ravel(ends)])
        least, most = np.quantile(trials.delta_chi2, Mocks.DECIDING_QUANTILES)
        rows = np.flatnonzero((trials.delta_chi2 >= least) & (trials.delta_chi2 <= most))
        return trials[rows], np.empty((0, len(best)))

    _, pilot, tested = mocking.refined(peak, design, best[None], THRESHOLDS["95%"], seed)
    belt, count = Belt(pilot.minimiser, column, best), options.mocks or Mocks.AT_END
    intervals = {label: list[float]() for label in LEVELS}
    with Progress("The belt", len(nodes) + 2 * len(LEVELS), "values") as bar:

        @cache
        def critical(value: float, count: int) -> Array:
            bar.update()
            return belt.critical(value, count, seed / "belt")

        rough = np.transpose([critical(value, min(count, Mocks.AT_NODE)) for value in nodes])
        for level, (own, interval) in enumerate(zip(rough, intervals.values(), strict=True)):
            for side, end in enumerate(_accepted(profile, nodes, own)[0][[0, -1]].tolist()):
                # Many mocks at the end itself correct the belt, whose slope is known well enough.
                shift = critical(end, count)[level] - np.interp(end, nodes, own)
                interval.append(float(_accepted(profile, nodes, own + shift)[0][-side]))
    notes = [*mocking.notes_on(peak, pilot, tested)]
    for label, own in zip(LEVELS, rough, strict=True):
        if len(gap := _accepted(profile, nodes, own)[1]):
            notes.append(f"The {label}% interval has gaps from {gap[0]:.3g} to {gap[-1]:.3g}.")
    if np.isclose(_height(profile, np.array(intervals["95"])) ** 2, Mocks.BELT_DEPTH, 0.02).any():
        notes.append("The mocks scatter so widely that the 95% interval goes on past the belt.")
    ends = np.where(np.arange(len(best)) == column, [[low], [high]], best)
    if any(profile.name in on_made_up_edge(end, prior) for end in ends):
        notes.append("Its prior ends at 5 sigma, which acts as a bound and shortens the intervals.")
    if (error := np.hypot(Mocks.END_ERROR / np.sqrt(count), tested.in_sigma)) > options.accuracy:
        notes.append(f"With {count} mocks, an end may be off by {error:.2f} sigma.")
    observed = {"values": profile.values, "delta_chi2": profile.delta_chi2}
    return intervals | {
        "mocks": count,
        "error_in_sigma": float(error),
        "belt": {"values": nodes, **dict(zip(LEVELS, rough**2, strict=True)), "profile": observed},
        "notes": [*ignored_priors(prior, peak.mode.draws), *notes],
    }


def _span(profile: Profile, prior: Prior) -> Array:
    """Of the belt. A profile stops a hair short of a bound, and an upper limit starts on it."""
    ends, column = np.array(profile.interval(Mocks.BELT_DEPTH)), prior.names.index(profile.name)
    bounds = np.array(box_of(prior))[:, column]
    is_near = (np.abs(ends - bounds) < Mocks.ON_BOUND * np.ptp(ends)) & (prior.periods[column] == 0)
    return np.where(is_near, bounds, ends)


def _height(profile: Profile, values: Array) -> Array:
    """The root of the real data's Δχ², from the best fit."""
    return np.sqrt(np.interp(values, profile.values, profile.delta_chi2))


def _accepted(profile: Profile, nodes: Array, critical: Array) -> tuple[Array, Array]:
    """The values at which the real data lie within the belt, and those in any gaps between."""
    values = np.union1d(np.linspace(nodes[0], nodes[-1], Mocks.GRID), [profile.best])
    excess = _height(profile, values) - np.interp(values, nodes, critical)
    inside = values[excess <= max(excess.min(), 0)]
    is_between = (values > inside[0]) & (values < inside[-1])
    return inside, values[is_between & (excess > Mocks.GAP)]
