"""Choosing the next points at which to call the model, and judging what the calls cover."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from cobaya_dali.active.error import shift_by
from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.core.polynomial import Basis
from cobaya_dali.fit.training import Approximation, Training
from cobaya_dali.posterior.prior import Prior

# How far a twin lies from its call, in σ.
TWIN_DISTANCE = 0.05
# The calls should reach all but this share of the posterior, divided among the parameters.
TAIL_SHARE = 0.012
# The share that may lie beyond them on one side of one parameter, and outside their region.
OPEN_TAIL, OPEN_REGION = 0.015, 0.01
# A ramp may rise by more than this between two calls only over that share of the posterior.
OPEN_RISE, OPEN_GAP = 0.25, 0.025
# A call speaks for a tail only up to so many times its distance: past a gap, anything may happen.
TAIL_LENGTH = 1.7
# What lies outside may move the posterior by so many σ.
OPEN_SHIFT = 0.1
# Far out, a fit may be off by so many of its standard errors; a scout goes where that would do.
OPTIMISM = 2.0
# Every round has so many points inside the posterior, or it could not test the fit.
FEWEST_INSIDE = 2
# Of a large batch, only so many points are chosen one by one.
MOST_CHOSEN = 48


class Selector:
    """Looks at an `approximation` of the posterior, and at the `training` calls behind it."""

    def __init__(self, approximation: Approximation[Any], training: Training) -> None:
        self._now, self._training, self._survey = approximation, training, approximation.survey
        self._charts = approximation.charts or [lambda points: points]

    def outside(self, sample: Array) -> Array:
        """Which points lie beyond the calls."""
        masks = [self._training.coverage(chart).outside(chart(sample)) for chart in self._charts]
        return np.any(masks, axis=0)

    def covers(self, sample: Array) -> bool:
        called = self._outwards(self._training.points[self._training.near])
        reached = _in_tails(called, self._outwards(sample), OPEN_TAIL).any(axis=0).all()
        return bool(reached) and not (self.strays(sample) or len(self.in_ramps))

    def _outwards(self, points: Array) -> Array:
        """A column for each tail that a call must reach, growing towards it."""
        columns = [sign * chart(points) for chart in self._charts for sign in (1, -1)]
        return np.hstack([*columns, *([edges(points)] if (edges := self._training.edges) else [])])

    def strays(self, sample: Array) -> bool:
        """Whether so much of `sample` lies beyond the calls that the verdict might suffer."""
        outside = self.outside(sample)
        return bool(outside.mean() > OPEN_REGION or shift_by(sample, outside) > OPEN_SHIFT)

    def stray_points(self, sample: Array) -> Array:
        """The points of `sample` beyond the calls, if it `strays`."""
        return sample[self.outside(sample)] if self.strays(sample) else sample[:0]

    def choose(self, size: int, rng: np.random.Generator, *, testing: bool = False) -> Array:
        """Points at doubtful walls and open tails, scouts, random ones, and unsure ones.

        A small round for `testing` needs most of its points inside the posterior.
        """
        survey, training, most = self._survey, self._training, max(400, size)

        def shuffled(sample: Array, count: int) -> Array:
            sample = rng.permutation(sample[np.unique(sample.sum(axis=1), return_index=True)[1]])
            failing = training.walls.near_failures(sample, training.points)
            return sample[np.argsort(failing, kind="stable")][:count]

        core, wide = shuffled(survey.core, most), shuffled(survey.wide, 2 * most)
        pool = np.unique(np.vstack([core, wide]), axis=0)
        heights = self._now.target.height(pool)
        relevance = training.relief.relevance(heights - heights.max() + training.relief.peak)
        special = [
            self._at_walls(np.vstack([core, wide]))[: size // 3],
            self.in_ramps[: size // 2],
            self.scouts[: size // 8 + 1],
        ]
        special.insert(0, core[-(size // 2 + 1 if testing else FEWEST_INSIDE) :])
        left = max(size - sum(map(len, special)), 0)
        special.append(pool[self._tail_fillers(pool, relevance, left // 2)])
        left -= len(special[-1])
        random = max(left // 3, left - MOST_CHOSEN)
        chosen = np.vstack([*special, core[: random // 2], wide[: random - random // 2]])
        if len(pool) > 1200:
            kept = rng.permutation(len(pool))[:1200]
            pool, relevance = pool[kept], relevance[kept]
        given = chosen[:MOST_CHOSEN]
        weights = np.append(np.full(len(given), 0.5), relevance)[:, None]
        rows = _least_sure(
            self._features(np.vstack([given, pool])) * weights, len(given), left - random
        )
        together = np.vstack([chosen, pool[np.array(rows, dtype=int) - len(given)]])
        return together[np.sort(np.unique(together, axis=0, return_index=True)[1])][:size]

    def _features(self, points: Array) -> Array:
        """Rows whose lengths are the weakest fit's standard errors, in units of its noise."""
        if self._now.weakest is None:
            frame = whitening(self._survey.wide)
            return 10 * Basis(frame, 2 if frame.inputs < 20 else 1).at(points)
        fit, chart = self._now.weakest
        return fit.basis.at(chart(points)) @ fit.spread

    def _at_walls(self, points: Array) -> Array:
        if not self._training.walls.planes.size:
            return points[:0]
        return points[self._training.walls.votes(points).mean(axis=0) > 0.1]

    @cached_property
    def in_ramps(self) -> Array:
        """Points of the posterior where a ramp rises between calls, at a guessed place."""
        core, found = self._survey.core, list[Array]()
        if self._now.weakest is None or not (basis := self._now.weakest[0].basis).ramps:
            return core[:0]
        called, sample = (
            expit(basis.frame(self._now.weakest[1](x))[:, -basis.ramps :]).T
            for x in (self._training.points[self._training.near], core)
        )
        for own, others in zip(called, sample, strict=True):
            ends, order = np.sort(np.append(own, [0, 1])), np.argsort(others)
            for i in np.flatnonzero(np.diff(ends) > OPEN_RISE):
                rows = order[slice(*np.searchsorted(others[order], ends[i : i + 2]))]
                if len(rows) > OPEN_GAP * len(core):
                    found += list(core[rows[len(rows) * np.array([3, 1, 5]) // 6]])
        return np.reshape(found, (-1, core.shape[1]))

    @cached_property
    def scouts(self) -> Array:
        """Points far outside the posterior where the fit is too unsure to rule out another mode."""
        hot, training, held_out = self._survey.hot, self._training, self._now.held_out
        if self._now.weakest is None or held_out is None:
            return hot[:0]
        relief, fit = training.relief, self._now.weakest[0]

        def reach(heights: Array) -> Array:
            return np.sqrt(1 + relief.depth(heights))

        # The leave-one-out errors give the fit's noise in units of the depth's root.
        misses = np.abs(reach(held_out) - reach(training.heights)) * training.weights
        noise = np.percentile((misses * np.sqrt(np.abs(fit.leaving_out.slack)))[training.near], 75)
        expected = reach(self._now.target.height(hot))
        hoped = expected - OPTIMISM * noise * np.linalg.norm(self._features(hot), axis=1)
        hopeful = np.flatnonzero((hoped < np.sqrt(2)) & (expected > np.sqrt(3)))
        return hot[hopeful[np.argsort(hoped[hopeful])][len(hopeful) // 3 :: 3]]

    def _tail_fillers(self, pool: Array, relevance: Array, most: int) -> list[int]:
        """Few rows of `pool` that lie past the posterior wherever the calls do not."""
        training, reaching = self._training, []
        samples = training.points[training.near], self._survey.core, pool
        # A call can serve the finer views below and yet lie too far out for `covers`.
        views = [([self._outwards(x) for x in samples], OPEN_TAIL)]
        if training.edges:
            views.append(([training.edges(x) for x in samples], TAIL_SHARE / 4))
        for chart in self._charts:
            axes = training.coverage(chart).frame.matrix
            both, share = np.hstack([axes, -axes]), max(TAIL_SHARE / len(axes), 0.001)
            views.append(([chart(x) @ both for x in samples], share))
        for (called, core, others), share in views:
            still_open = ~_in_tails(called, core, share).any(axis=0)
            reaching.append(_in_tails(others, core, share)[:, still_open])
        reaches, taken = np.hstack(reaching), list[int]()
        while reaches.any() and len(taken) < most:
            taken.append(int((reaches.sum(axis=1) * np.sqrt(relevance)).argmax()))
            reaches = reaches[:, ~reaches[taken[-1]]]
        return taken


def _in_tails(points: Array, sample: Array, share: float) -> Array:
    """For each column: which `points` lie past all but a `share` of `sample`, and not far past."""
    middle, end, last = np.quantile(sample, [0.5, 1 - share, 1], axis=0)
    return (points >= end) & (points <= np.maximum(middle + TAIL_LENGTH * (end - middle), last))


@np.errstate(over="ignore", invalid="ignore")
def _least_sure(features: Array, given: int, more: int) -> list[int]:
    """After the first `given` rows, each row that those before it leave most uncertain."""
    variances, taken = np.square(features).sum(axis=1), list[int]()
    columns = np.zeros((len(features), given + more))
    for turn in range(min(given + more, len(features)) if more > 0 else 0):
        row = turn if turn < given else int(variances.argmax())
        covariance = features @ features[row] - columns @ columns[row]
        columns[:, turn] = covariance / np.sqrt(max(covariance[row], 0) + 1)
        variances -= columns[:, turn] ** 2
        variances[row] = -np.inf
        taken.append(row)
    return taken[given:]


def twins_of(prior: Prior, points: Array, core: Array, rng: np.random.Generator) -> Array:
    """A close neighbour of each point. Their errors differ by the model's noise alone."""
    # A step towards another sample cannot leave a convex prior.
    towards = rng.choice(core, len(points)) - points
    distance = np.linalg.norm(towards @ whitening(core).matrix, axis=1, keepdims=True)
    twins = points + TWIN_DISTANCE * towards / np.maximum(distance, 1)
    return np.where(prior.allows(twins)[:, None], twins, points)
