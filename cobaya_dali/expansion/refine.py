"""The refinement loop: call the model where the posterior is, test, refit, repeat."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.expansion.calls import Call, Calls
from cobaya_dali.expansion.estimate import (
    Errors,
    implied_shift,
    near_failures,
    posterior_edge,
    relevance,
)
from cobaya_dali.expansion.fit import Advice
from cobaya_dali.expansion.selection import Survey, batch_size, choose, twins_of
from cobaya_dali.expansion.training import Approximation, Family, Training
from cobaya_dali.expansion.verdict import OUTSIDE_WARNING, Check, Finding, smooth_part
from cobaya_dali.posterior.quantiles import Marginals

log = logging.getLogger("dali")

T = TypeVar("T")

# The loop stops at this estimated error in σ, if the smooth error in χ² is below SETTLED_MISFIT.
SETTLED_ERROR = 0.06
SETTLED_MISFIT = 0.3
# It also needs the calls to cover all but this share of the posterior.
SETTLED_OUTSIDE = 0.005
# Pairs of nearby calls that measure a model's noise: in one round, and in all.
TWINS, MOST_TWINS = 4, 12


@dataclass(frozen=True, eq=False)
class Refined(Generic[T]):
    approximation: Approximation[T]
    training: Training | None
    checks: list[Check]
    draws: Array


@dataclass(frozen=True, eq=False)
class _Stage(Generic[T]):
    approximation: Approximation[T]
    training: Training | None
    survey: Survey

    def logpost(self, calls: Sequence[Call]) -> Array:
        return self.approximation.target.logpost(np.array([call.point for call in calls]))

    def outside(self, sample: Array) -> float:
        return self.training.outside(sample) if self.training else 1.0


def default_budget(dimension: int) -> int:
    return max(300, 50 * dimension, 3 * count_monomials(dimension, 2))


class Refinement(Generic[T]):
    """`scales` are the parameters' steps for Δχ² = 1, and `order` is the user's, if any."""

    def __init__(
        self,
        calls: Calls,
        family: Family[T],
        scales: Array,
        order: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._calls, self._family, self._scales, self._rng = calls, family, scales, rng
        self._advice = Advice(order)
        self._checks: list[Check] = []
        self._drawn: set[Call] = set()
        # For each pair of twins: the difference of their errors in χ², and their log-posterior.
        self._pairs: list[tuple[float, float]] = []

    def run(self, first: Approximation[T], start: Array) -> Refined[T]:
        """Improve `first`, whose posterior is near the points `start`."""
        stage = _Stage(first, None, Survey.of(first.target, start, self._rng, heat=True))
        while size := batch_size(self._calls, self._family.dimension):
            if not (batch := self._call(stage, size)):
                continue
            tested, stage = stage, self._refit(stage, batch)
            self._checks.append(check := self._check(batch, tested, stage))
            log.info(
                "%d calls: the newest found chi2 off by %.2g, or %.2f sigma; now order %d.",
                *(
                    check.calls,
                    check.fresh.rms,
                    check.fresh_error,
                    stage.approximation.fit.basis.order,
                ),
            )
            if self._is_settled() and stage.outside(stage.survey.core) <= SETTLED_OUTSIDE:
                break
            if not self._calls.remaining and _has_strayed(tested, stage):
                # No call is left to test where the refit went, so the tested surrogate stands.
                self._checks[-1], stage = replace(check, moved=0.0, crossed=None), tested
        return Refined(stage.approximation, stage.training, self._checks, stage.survey.core)

    def _call(self, stage: _Stage[T], size: int) -> list[Call]:
        """Make the next calls, and return those that can test the surrogate."""
        calls, rng, checks = self._calls, self._rng, self._checks
        stalled = len(checks) > 1 and checks[-1].fresh.rms > max(
            SETTLED_MISFIT, 0.4 * checks[-2].fresh.rms
        )
        twins = TWINS if stalled and size >= 4 * TWINS and len(self._pairs) < MOST_TWINS else 0
        points = choose(calls, self._family, stage.approximation, stage.survey, size - twins, rng)
        answers = calls(
            np.vstack([points, twins_of(calls, points[:twins], stage.survey.core, rng)])
        )
        for pair in zip(answers[:twins], answers[len(points) :], strict=True):
            exact, predicted = np.array([call.logpost for call in pair]), stage.logpost(pair)
            if pair[0] is not pair[1] and np.isfinite([exact, predicted]).all():
                self._pairs.append((2 * np.diff(exact - predicted)[0], exact[0]))
        return [call for call in answers[: len(points)] if not call.failure]

    def _refit(self, stage: _Stage[T], batch: list[Call]) -> _Stage[T]:
        self._drawn.update(batch)
        false_modes = self._advice.false_modes + self._shows_false_mode(stage, batch)
        self._advice = Advice(self._advice.order, stage.approximation.fit.basis, false_modes)
        training = Training.of(self._calls, self._drawn, self._scales, self._advice, self._family)
        refitted, near = self._family.fit(training), training.near_points
        start = np.vstack([self._rng.permutation(stage.survey.wide)[: 4 * len(near) + 500], near])
        survey = Survey.of(refitted.target, start, self._rng, heat=not refitted.target.costly)
        return _Stage(refitted, training, survey)

    @property
    def _peak(self) -> float:
        return max(call.logpost for call in self._calls.all)

    def _shows_false_mode(self, stage: _Stage[T], batch: list[Call]) -> bool:
        """Whether a high order put inside the posterior a point that lies far outside it."""
        edge = posterior_edge(len(self._scales))
        claimed = 2 * (self._peak - stage.logpost(batch)) < 2 * edge
        remote = 2 * (self._peak - np.array([call.logpost for call in batch])) > 8 * edge
        return stage.approximation.fit.basis.order > 3 and bool((claimed & remote).any())

    def _check(self, batch: list[Call], tested: _Stage[T], refit: _Stage[T]) -> Check:
        """Compare the `tested` surrogate with a `batch` new to it, and with its refit."""
        dimension, sample = len(self._scales), Marginals(refit.survey.core)
        training, held_out = refit.training, refit.approximation.held_out
        assert training is not None and held_out is not None

        def finding(errors: Errors, points: Array) -> Finding:
            return Finding(
                len(points), implied_shift(errors, points, sample, self._rng), errors.rms
            )

        exact = np.array([call.logpost for call in batch])
        fresh = Errors.between(exact, tested.logpost(batch), self._peak, dimension)
        scatter = None
        if len(self._pairs) >= TWINS - 1:
            differences, heights = np.transpose(self._pairs)
            weights = relevance(heights, self._peak, dimension) ** 2
            scatter = float(np.sqrt(np.average(differences**2, weights=weights) / 2))
        crossed = None
        if training.surrounds(sample.points):
            crossed = finding(training.errors(held_out), training.points[training.drawn])
        return Check(
            calls=len(self._calls.all),
            fresh=finding(fresh, np.array([call.point for call in batch])),
            crossed=crossed,
            moved=max(self._shift(tested, refit), self._shift(refit, tested)),
            failing=sample.shift(np.where(near_failures(sample.points, self._calls), -np.inf, 0.0)),
            scatter=scatter,
        )

    def _shift(self, own: _Stage[T], other: _Stage[T]) -> float:
        """Weighting one sample by the other density cancels the sampling noise."""
        this, that = own.approximation.target, other.approximation.target
        points = self._rng.permutation(own.survey.core)[: 1200 if this.costly else None]
        return Marginals(points).shift(that.logpost(points) - this.logpost(points))

    def _is_settled(self) -> bool:
        def fine(check: Check, slack: float) -> bool:
            misfit = smooth_part(check.fresh.rms, check.scatter)
            return check.fresh_error <= slack * SETTLED_ERROR and misfit <= slack * SETTLED_MISFIT

        # One check can be lucky, so it needs a wide margin or the backing of the one before.
        *before, last = self._checks
        return fine(last, 0.25) or (fine(last, 1) and any(fine(check, 3) for check in before[-1:]))


def _has_strayed(tested: _Stage[Any], refit: _Stage[Any]) -> bool:
    """Whether the refit's posterior has left the calls, within which the tested one lay."""
    before, after = (refit.outside(stage.survey.core) for stage in (tested, refit))
    return tested.training is not None and after > OUTSIDE_WARNING > before
