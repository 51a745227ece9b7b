"""The function that a step learns or maximises: the model's ln L, plus what is known for free."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.cache import Answer, Cache
from cobaya_dali.evaluate.watch import Diverged, Watch
from cobaya_dali.files.store import Record
from cobaya_dali.posterior.prior import Prior


@dataclass(frozen=True)
class Call:
    """An `answer` as one objective sees it. Two calls are equal if their answers are the same.

    `point` (p,) lies in the objective's own periods. `height` is its value, -inf at a failure.
    """

    answer: Answer
    point: Array = field(compare=False)
    height: float = field(compare=False)

    @property
    def loglikes(self) -> Array:
        return self.answer.loglikes

    @property
    def failure(self) -> str | None:
        return self.answer.failure

    def record(self) -> Record:
        return self.answer.record()


def points_of(calls: Iterable[Call]) -> Array:
    return np.array([call.point for call in calls])


def heights_of(calls: Iterable[Call]) -> Array:
    return np.array([call.height for call in calls])


def highest(calls: Iterable[Call]) -> Call:
    return max(calls, key=lambda call: call.height)


@dataclass(frozen=True)
class Budget:
    """Calls that have been paid for, and that may still be."""

    spent: int
    left: float


@dataclass(frozen=True, eq=False)
class Objective:
    """height(θ) = ln L(θ) of the `cache`'s model + `log_prior`(`prior`, θ) + `others`(θ).

    `log_prior` is by default the density in the prior's own coordinates, which says best where the
    mass is. `others` is the ln L of likelihoods that the model leaves out. The budget runs from
    `start` to `limit`, in calls that the cache has paid for.
    """

    cache: Cache
    prior: Prior
    log_prior: Callable[[Prior, Array], Array] = Prior.height
    others: Density | None = None
    limit: float = np.inf
    start: int = 0
    watch: Watch = field(default_factory=Watch)
    # Each answer's call, and whether the prior allows it.
    _seen: dict[Answer, tuple[Call, bool]] = field(default_factory=dict, init=False, repr=False)

    def __call__(self, points: Array, *, first: bool = False) -> list[Call]:
        """The calls at `points` (N, p), of which only the new ones cost anything."""
        wrapped = self.prior.wrapped(points)
        if self.watch.takes_over and (records := self.cache.left_over(wrapped, self.prior)):
            raise Diverged(records)
        if (count := len(self.cache.new_among(wrapped))) > self.remaining:
            raise DALIError(
                f"`max_calls: {self.limit:.0f}` is too few: this build needs at least "
                f"{self.cache.paid + count} calls to expand the model. Raise it."
            )
        self.watch.check(answers := self.cache(wrapped, first=first))
        return [call for call, _ in self._see(answers)]

    def seen(self, answers: Sequence[Answer]) -> list[Call]:
        """Those of `answers` that the prior allows."""
        return [call for call, is_allowed in self._see(answers) if is_allowed]

    def call_of(self, answer: Answer) -> Call:
        return self._see([answer])[0][0]

    @property
    def calls(self) -> list[Call]:
        """All that are known within the prior, whoever has asked for them."""
        return self.seen(self.cache.answers)

    @property
    def answered(self) -> list[Call]:
        return [call for call in self.calls if not call.failure]

    @property
    def best(self) -> Call:
        return highest(self.calls)

    @property
    def remaining(self) -> float:
        return self.limit - self.cache.paid

    @property
    def budget(self) -> Budget:
        return Budget(self.cache.paid - self.start, self.remaining)

    def background(self, points: Array) -> Array:
        """The part of the height that needs no call."""
        levels = self.log_prior(self.prior, points)
        if self.others and (allowed := np.isfinite(levels)).any():
            levels[allowed] += self.others(points[allowed])
        return np.where(np.isnan(levels), -np.inf, levels)

    def centred_on(self, point: Array) -> "Objective":
        """With each period centred on `point`, so that a posterior there is in one piece."""
        return replace(self, prior=self.prior.centred_on(point))

    def with_budget(self, calls: float) -> "Objective":
        """One that may pay for so many `calls`, from now on."""
        return replace(self, start=self.cache.paid, limit=self.cache.paid + calls)

    def _see(self, answers: Sequence[Answer]) -> list[tuple[Call, bool]]:
        if new := [answer for answer in answers if answer not in self._seen]:
            points = self.prior.into_bounds(np.array([answer.point for answer in new]))
            rows = zip(new, points, self.background(points), self.prior.allows(points), strict=True)
            for answer, point, level, is_allowed in rows:
                height = -np.inf if answer.failure else float(answer.loglikes.sum() + level)
                self._seen[answer] = Call(answer, point, height), is_allowed
        return [self._seen[answer] for answer in answers]
