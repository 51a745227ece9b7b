"""The refinement loop: call the model where the posterior is, test, refit, repeat."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Generic, TypeVar

import numpy as np

from cobaya_dali.active.acquisition import Selector, twins_of
from cobaya_dali.active.error import OUTSIDE_WARNING, Check, Finding, fewest_tests
from cobaya_dali.active.seams import Cut, cut_by_seams
from cobaya_dali.active.stopping import FEWEST_IN_ROUND, Goal
from cobaya_dali.active.truncation import truncated_tails
from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.cache import Call, Calls, logposts_of, points_of
from cobaya_dali.fit.data import Sieve
from cobaya_dali.fit.errors import Errors, Relief, Sensitivity, posterior_edge
from cobaya_dali.fit.training import Approximation, Family, Training, unclustered
from cobaya_dali.posterior.quantiles import Marginals

T = TypeVar("T")

# Pairs of nearby calls that measure a model's noise: in one round, and in all.
TWINS, MOST_TWINS = 4, 8
# By chance, so few pairs may show up to this many times the noise.
MOST_SCATTER = 2.5
# Rounds that are added, once the goal is met, only to send scouts.
SCOUTING_ROUNDS = 2
# Refinement is stuck after so many rounds in a row that are off by so much in χ².
STUCK_ROUNDS, STUCK_RMS = 2, 9.0
# Errors in χ² above this can have stalled, in a round too small to pin them down by itself.
STALLED_RMS, MANY_TESTS = 0.3, 40
# Points at which two approximations are compared, where each costs a run of the likelihoods.
COMPARED = 24


@dataclass(frozen=True, eq=False)
class Stage(Generic[T]):
    approximation: Approximation[T]
    training: Training

    @cached_property
    def selector(self) -> Selector:
        return Selector(self.approximation, self.training)

    @cached_property
    def truncation(self) -> Cut:
        now, rng = self.approximation, np.random.default_rng(len(self.training.calls))
        return truncated_tails(self.core, now.target, now.forced_fall, rng)

    @property
    def core(self) -> Array:
        return self.approximation.survey.core


class Refinement(Generic[T]):
    """Improves `first` with `calls`. `scales` are the parameters' steps for Δχ² = 1."""

    def __init__(
        self,
        calls: Calls,
        family: Family[T],
        first: Approximation[T],
        scales: Array,
        rng: np.random.Generator,
    ) -> None:
        self._calls, self._family, self._scales, self._rng = calls, family, scales, rng
        self.checks: list[Check] = []
        self._sieve, self._scouting = Sieve(calls, scales, rng), 0
        # Calls beyond the walls that did fail. One that answers halves the count.
        self._confirmed = 0.0
        self._pairs: list[Call] = []
        self.stage = Stage(first, self._sieve.training())

    def take_over(self, calls: list[Call], *, as_test: bool) -> None:
        """Fit `calls` that an earlier run drew. If they may serve `as_test`, some are held back."""
        apart = unclustered([call for call in calls if not call.failure], set(), 2 * self._scales)
        near = [call for call in apart if self._sieve.relief.depth(np.array(call.logpost)) < 3]
        count = 2 * fewest_tests(self._family.dimension)
        as_test &= len(near) >= count + self._family.dimension
        if len(apart) < 2 * self._family.dimension + 4 or len(near) < self._family.dimension + 2:
            return
        self._sieve.drawn.update(apart)
        batch = [near[i] for i in self._rng.permutation(len(near))[: min(count, len(near) // 4)]]
        self.stage = self._refit(withheld=set(batch) if as_test else set())
        if as_test:
            self._advance(batch)

    def run(
        self, goal: Goal, report: Callable[[Check], None], stop: Callable[[], bool] = lambda: False
    ) -> None:
        """Go on until `goal` is met, the calls are spent, or `stop` says so."""
        while not (stop() or self.is_settled(goal)):
            made = self._calls.own
            if not (size := goal.size(made, self._calls.remaining, self.checks)):
                return
            self._advance(self._call(size, goal))
            report(self.checks[-1])
            if self._calls.own == made:
                return

    @property
    def can_go_on(self) -> bool:
        return self._calls.remaining >= FEWEST_IN_ROUND

    def look_again(self, approximation: Approximation[T], sample: Array) -> None:
        """Go on from a better `sample` of the posterior, which the calls may not cover."""
        survey, strays = approximation.survey, sample[self.stage.selector.outside(sample)][:500]
        survey = replace(survey, core=sample, wide=np.vstack([survey.wide, sample[:500], strays]))
        self.stage = Stage(replace(approximation, survey=survey), self.stage.training)

    def fitted_at_once(self) -> Stage[T]:
        """Where no call was left for a round."""
        self.stage = self._refit(withheld=set())
        return self.stage

    def is_settled(self, goal: Goal) -> bool:
        stage = self.stage
        if not (self.checks and goal.is_met(self.checks[-1]) and stage.selector.covers(stage.core)):
            return False
        if len(stage.selector.scouts) and self._scouting < SCOUTING_ROUNDS and not goal.cheap:
            self._scouting += 1
            return False
        return not self._family.wants_more(stage.training, stage.approximation)

    def _call(self, size: int, goal: Goal) -> list[Call]:
        """Make the next calls, and return those that can test the surrogate."""
        calls, checks, now = self._calls, self.checks, self.stage.approximation
        stalled = len(checks) > 2 and checks[-1].fresh.rms > 0.5 * checks[-3].fresh.rms
        noisy = stalled and checks[-1].misfit > 4 * goal.accuracy > checks[-1].fresh.rms / 15
        twins = min(TWINS, size // 3) if noisy and len(self._pairs) < 2 * MOST_TWINS else 0
        beyond = np.vstack(
            [
                self._beyond_walls(size // 3, goal),
                self._across_seams(size // 3, goal),
                self._in_truncated_tails(size // 2, goal),
            ]
        )[: size - twins]
        points = self.stage.selector.choose(
            size - twins - len(beyond), self._rng, testing=goal.primed and not checks
        )
        originals = points[np.argsort(-now.target.height(points))[:twins]]
        twinned = twins_of(calls.prior, originals, self.stage.core, self._rng)
        known = set(calls.all)
        points = np.vstack([points, beyond])
        answers = calls(np.vstack([points, twinned]))
        for pair in zip(calls(originals), answers[len(points) :], strict=True):
            if pair[0] is not pair[1] and np.isfinite(logposts_of(pair)).all():
                self._pairs += pair
        return [call for call in answers[: len(points)] if call not in known]

    def _cut(self) -> Cut:
        return cut_by_seams(self.stage.core, self.stage.approximation.height, self._calls.prior)

    def _across_seams(self, most: int, goal: Goal) -> Array:
        """Points that show the fit where the posterior comes back in."""
        cut = self._cut()
        return (
            self._rng.permutation(cut.across)[:most]
            if cut.shift > goal.accuracy
            else cut.across[:0]
        )

    def _in_truncated_tails(self, most: int, goal: Goal) -> Array:
        """Points that test a forced fall."""
        cut = self.stage.truncation
        return cut.across[: most if cut.shift > goal.accuracy else 0]

    def _beyond_walls(self, most: int, goal: Goal) -> Array:
        """Points that would show a wall to shut out too much."""
        core, walls = self.stage.core, self.stage.training.walls
        if not walls.planes.size or self._shut_out(Marginals(core)) < goal.accuracy:
            return core[:0]
        return self._rng.permutation(walls.crossings(core, self._calls.prior, self._rng)[0])[:most]

    def _shut_out(self, sample: Marginals) -> float:
        """The shift, in σ, from what the walls may wrongly shut out, by the rule of succession."""
        walls = self.stage.training.walls
        if not walls.planes.size:
            return 0.0
        beyond = walls.crossings(sample.points, self._calls.prior, self._rng)[0]
        # Mass beyond a wall would lengthen a tail, which moves its quantile the most.
        absent = np.append(np.zeros(len(sample.points)), np.full(len(beyond), -np.inf))
        shift = Marginals(np.vstack([sample.points, beyond])).shift(absent)
        return 2 * shift / (2 + self._confirmed)

    def _advance(self, batch: list[Call]) -> None:
        tested = self.stage
        self._sieve.drawn.update(batch)
        predicted = tested.approximation.height(points_of(batch)) if batch else np.empty(0)
        walled = tested.training.walls.votes(points_of(batch)).mean(axis=0) > 0.5 if batch else []
        for call, height, beyond in zip(batch, predicted, walled, strict=True):
            if height == -np.inf and not beyond:
                self._sieve.explained.add(call)
        self._sieve.false_modes += self._shows_false_mode(batch, predicted)
        missed = [check.fresh.rms > STUCK_RMS for check in self.checks[-STUCK_ROUNDS:]]
        self._sieve.stuck = sum(missed) == STUCK_ROUNDS or (self._sieve.stuck and any(missed))
        self.stage = self._refit(withheld=set())
        for call in (call for call, beyond in zip(batch, walled, strict=True) if beyond):
            wrong = call in self.stage.training.calls
            self._confirmed = self._confirmed / 2 if wrong else self._confirmed + 1
        # A wall answers for the calls beyond it, which say nothing about the fit.
        inside = ~np.array(walled, dtype=bool)
        batch, predicted = list(compress(batch, inside)), predicted[inside]
        self.checks.append(check := self._check(batch, predicted, tested))
        if not self._calls.remaining and _has_strayed(tested, self.stage):
            # No call is left to test where the refit went, so the tested surrogate stands.
            self.checks[-1], self.stage = replace(check, moved=0.0, crossed=None), tested

    def _refit(self, withheld: set[Call]) -> Stage[T]:
        training = self._sieve.training(withheld)
        refit = Stage(self._family.fit(training, self.stage.approximation), training)
        # A funnel or a broad shelf holds its mass further below the peak than a Gaussian does.
        heights = refit.approximation.target.height(refit.core[::8])
        reach = 2 * (min(training.relief.peak, heights.max()) - np.percentile(heights, 5))
        self._sieve.edge = float(
            np.clip(reach, *np.array([1, 4]) * posterior_edge(len(self._scales)))
        )
        return refit

    def _shows_false_mode(self, batch: list[Call], predicted: Array) -> bool:
        """Whether a high order put inside the posterior a point that lies far outside it."""
        relief, weakest, exact = (
            self._sieve.relief,
            self.stage.approximation.weakest,
            logposts_of(batch),
        )
        false = (relief.depth(predicted) < 2) & (relief.depth(exact) > 8) & np.isfinite(exact)
        return bool(weakest and weakest[0].basis.order > 3 and false.any())

    def _check(self, batch: list[Call], predicted: Array, tested: Stage[T]) -> Check:
        """Compare the `tested` surrogate with a `batch` new to it, and with its refit."""
        refit, training, relief = self.stage.approximation, self.stage.training, self._sieve.relief
        sample = Marginals(self.stage.core)
        sensitivity = Sensitivity(sample)

        def finding(exact: Array, approximate: Array, points: Array) -> Finding:
            if len(points) < 3:
                return Finding(len(points), np.inf, np.inf)
            errors = Errors.between(exact, approximate, relief)
            count = round(np.minimum(4 * errors.weights, 1).sum())
            return Finding(count, sensitivity.shift(errors, points, self._rng), errors.rms)

        assert refit.held_out is not None
        fitted, drawn = set(training.calls), training.drawn
        answered = np.array([call in fitted for call in batch], dtype=bool)
        fresh = finding(
            logposts_of(batch)[answered], predicted[answered], points_of(batch)[answered]
        )
        crossed = finding(training.heights[drawn], refit.held_out[drawn], training.points[drawn])
        if refit.precise:
            points = self._rng.permutation(sample.points)[:COMPARED]
            heights = tested.approximation.height(points)
            moved = finding(refit.precise(points), heights, points).shift / 2
        else:
            moved = max(_shift(tested, self.stage), _shift(self.stage, tested))
        before = [check.fresh.rms for check in self.checks[-2:]]
        best = max(training.calls, key=lambda call: call.logpost)
        return Check(
            calls=len(self._calls.all),
            fresh=fresh,
            crossed=crossed,
            surrounded=all(training.surrounds(sample.points, chart) for chart in refit.charts)
            and not len(self.stage.selector.in_ramps),
            moved=moved,
            walls=max(training.walls.error(sample), self._shut_out(sample)),
            failing=sample.shift(
                np.where(training.walls.near_failures(sample.points, training.points), -np.inf, 0.0)
            ),
            beaten=2 * float(best.logpost - refit.height(best.point[None])[0]),
            scatter=self._scatter(relief, crossed.rms),
            stalled=len(batch) < MANY_TESTS
            and fresh.rms > max(STALLED_RMS, 0.7 * min(before, default=np.inf)),
            order=refit.weakest[0].basis.order if refit.weakest else 1,
            seams=self._cut().shift,
            tails=self.stage.truncation.shift,
        )

    def _scatter(self, relief: Relief, held_out: float) -> float | None:
        """The model's noise in χ². The latest fit takes the true slope out of the twins.

        Noise is part of the `held_out` error, so twins that show far more lie where the fit is bad.
        """
        if len(self._pairs) < 2 * (TWINS - 1):
            return None
        exact = logposts_of(self._pairs)
        errors = exact - self.stage.approximation.height(points_of(self._pairs))
        differences = 2 * np.diff(np.clip(errors, -1e6, 1e6))[::2]
        weights = relief.relevance(exact[::2]) ** 2
        scatter = float(np.sqrt(np.average(differences**2, weights=weights) / 2))
        return scatter if scatter < MOST_SCATTER * held_out else None


def _shift(own: Stage[Any], other: Stage[Any]) -> float:
    """Weighting one sample by the other density cancels the sampling noise."""
    this, that = own.approximation.target, other.approximation.target
    points = own.core[-2000:]
    with np.errstate(all="ignore"):
        change = that.logpost(points) - this.logpost(points)
    return Marginals(points).shift(np.where(change < np.inf, change, -np.inf))


def _has_strayed(tested: Stage[Any], refit: Stage[Any]) -> bool:
    """Whether the refit's posterior has left the calls, within which the tested one lay."""
    before, after = (refit.selector.outside(stage.core).mean() for stage in (tested, refit))
    return tested.approximation.held_out is not None and after > OUTSIDE_WARNING > before
