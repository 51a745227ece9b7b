"""The refinement loop: call the model where the posterior is, test, refit, repeat."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import Coverage, whitening
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.expansion.calls import Call, Calls
from cobaya_dali.expansion.fit import Advice, Fit
from cobaya_dali.expansion.verdict import (
    OUTSIDE_WARNING,
    Check,
    Errors,
    implied_shift,
    near_failures,
    posterior_edge,
)
from cobaya_dali.posterior.quantiles import Marginals
from cobaya_dali.posterior.sampling import Ensemble, Target

log = logging.getLogger("dali")

T = TypeVar("T")

# The loop stops at this estimated error in σ, if the smooth error in χ² is below SETTLED_MISFIT.
SETTLED_ERROR = 0.06
SETTLED_MISFIT = 0.3
# Pairs of nearby calls that measure a model's noise, and their distance in σ.
TWINS = 4
TWIN_DISTANCE = 0.05


@dataclass(frozen=True, eq=False)
class Approximation(Generic[T]):
    """A cheap posterior, the fit behind it, and the route's own `content`."""

    target: Target
    fit: Fit
    content: T


@dataclass(frozen=True, eq=False)
class Training:
    """The calls to fit, with weights. `score` rates a prediction of their log-posteriors."""

    calls: list[Call]
    weights: Array
    score: Callable[[Array], float]
    advice: Advice

    @property
    def points(self) -> Array:
        return np.array([call.point for call in self.calls])

    @property
    def near(self) -> list[Call]:
        """The calls that shaped the fit, as opposed to those that it barely heeded."""
        least = min(0.15, float(np.median(self.weights)))
        return [call for call, w in zip(self.calls, self.weights, strict=True) if w >= least]


class Family(Protocol[T]):
    """What a route supplies to the loop."""

    # How many sampled parameters the expanded part of the model depends on.
    dimension: int

    def coordinates(self, points: Array) -> Array:
        """The polynomial's variables at points in the sampled parameters."""

    def fit(self, training: Training) -> Approximation[T]: ...


@dataclass(frozen=True, eq=False)
class Refined(Generic[T]):
    approximation: Approximation[T]
    training: Training | None
    checks: list[Check]
    draws: Array


def default_budget(dimension: int) -> int:
    return max(300, 50 * dimension, 3 * count_monomials(dimension, 2))


def refine(
    calls: Calls,
    family: Family[T],
    current: Approximation[T],
    start: Array,
    scales: Array,
    order: int | None,
    rng: np.random.Generator,
) -> Refined[T]:
    """Improve `current`, whose posterior is near the points `start`.

    Calls closer than a small part of `scales` count as one.
    """
    core, wide = _explore(current.target, start, rng, heat=True)
    checks: list[Check] = []
    false_modes = 0
    training, drawn, pairs = None, set[Call](), list[tuple[float, float]]()
    while size := _batch_size(calls, family.dimension, first=not checks):
        twins = TWINS if _may_be_noise(checks) and size >= 5 * TWINS and len(pairs) < 12 else 0
        points = _choose(calls, family, current, core, wide, size - twins, rng)
        answers = calls(np.vstack([points, _twins(calls, points[:twins], core, rng)]))
        batch = [call for call in answers[: len(points)] if not call.failure]
        drawn.update(batch)
        tested, tested_core = current, core
        pairs += _pair_differences(tested, answers[:twins], answers[len(points) :])
        if not batch:
            continue
        false_modes += _shows_false_mode(calls, tested, batch)
        advice = Advice(order, tested.fit.basis, false_modes)
        earlier, training = training, _training(calls, drawn, scales, advice)
        current = family.fit(training)
        best = np.array([call.point for call in training.near])
        start = np.vstack([rng.permutation(wide)[: 4 * len(best) + 500], best])
        core, wide = _explore(current.target, start, rng, heat=not current.target.costly)
        checks.append(_check(calls, batch, (tested, tested_core), (current, core), pairs, rng))
        last = checks[-1]
        log.info(
            "%d calls: chi2 was off by %.2g on the newest, an error of %.2f sigma; now order %d.",
            *(last.calls, last.rms, last.error, current.fit.basis.order),
        )
        if _settled(checks):
            break
        strayed = _strays(core, training) > OUTSIDE_WARNING > _strays(tested_core, training)
        if earlier and strayed and not calls.remaining:
            # No call is left to test where the refit went, so the tested surrogate stands.
            checks[-1] = replace(last, moved=0.0)
            return Refined(tested, earlier, checks, tested_core)
    return Refined(current, training, checks, core)


def _strays(sample: Array, training: Training) -> float:
    """The share of `sample` that lies beyond the calls."""
    return float(Coverage.around(np.array([c.point for c in training.near])).outside(sample).mean())


def _explore(
    target: Target, start: Array, rng: np.random.Generator, heat: bool
) -> tuple[Array, Array]:
    """Samples of the posterior, and of a tempered one that reaches about 2 σ further."""
    walkers = Ensemble(target, start, rng)
    (walkers.anneal if heat else walkers.settle)(1 + 4 / np.sqrt(start.shape[1]))
    wide, _ = walkers.draw(600 if target.costly else 2000)
    walkers.settle()
    return walkers.draw(2500 if target.costly else 12_000)[0], wide


def _batch_size(calls: Calls, dimension: int, first: bool) -> int:
    """A multiple of 8 to fill the workers. It ignores their number, so that the result does too."""
    wanted = max(24, 6 * dimension, len(calls.all) // 5, count_monomials(dimension, 2) // 2)
    size, left = 8 * -(-wanted // 8), int(calls.remaining)
    if first and 24 <= left < 2 * size:
        return left // 2
    return left if left < 1.6 * size else size


def _may_be_noise(checks: list[Check]) -> bool:
    """Whether the error has stopped falling, at a size where its nature matters."""
    return len(checks) > 1 and SETTLED_MISFIT < checks[-1].rms > 0.4 * checks[-2].rms


def _settled(checks: list[Check]) -> bool:
    def fine(check: Check, slack: float) -> bool:
        small = max(check.implied, check.moved) <= slack * SETTLED_ERROR
        return small and check.misfit <= slack * SETTLED_MISFIT

    # One check can be lucky, so it needs the backing of the one before or a wide margin.
    return fine(checks[-1], 0.25) or (
        len(checks) > 1 and fine(checks[-1], 1) and fine(checks[-2], 3)
    )


def _choose(
    calls: Calls,
    family: Family[Any],
    current: Approximation[Any],
    core: Array,
    wide: Array,
    size: int,
    rng: np.random.Generator,
) -> Array:
    """New points: random ones from both samples, then those where the fit is least sure."""
    candidates, fit = [], current.fit
    for sample in (core, wide):
        sample = rng.permutation(np.unique(sample, axis=0))
        avoided = near_failures(sample, *_failures(calls))
        candidates.append(sample[np.argsort(avoided, kind="stable")][: max(500, 2 * size)])
    random = size // 2 if fit.spread is not None else size
    chosen = np.vstack([candidates[0][: random // 2], candidates[1][: random - random // 2]])
    pool = np.vstack([chosen, candidates[0][random:], candidates[1][random:]])
    if fit.spread is None:
        return chosen
    heights = current.target.logpost(pool)
    relevance = Errors.between(heights, heights, heights.max(), pool.shape[1]).weights
    features = fit.basis.at(family.coordinates(pool)) @ fit.spread * relevance[:, None]
    covariance = features @ features.T
    taken: list[int] = []
    for turn in range(min(size, len(pool))):
        variances = np.diag(covariance).copy()
        variances[taken] = -np.inf
        taken.append(turn if turn < len(chosen) else int(variances.argmax()))
        column = covariance[taken[-1]].copy()
        covariance -= np.outer(column, column / (column[taken[-1]] + 1))
    return pool[taken]


def _failures(calls: Calls) -> tuple[Array, Array]:
    made = calls.all
    return np.array([c.point for c in made]), np.array([c.failure is not None for c in made])


def _twins(calls: Calls, points: Array, core: Array, rng: np.random.Generator) -> Array:
    # Towards another sample, which in a convex prior cannot leave it.
    towards = rng.choice(core, len(points)) - points
    distance = np.linalg.norm(towards @ whitening(core).matrix, axis=1, keepdims=True)
    twins = points + TWIN_DISTANCE * towards / np.maximum(distance, 1)
    return np.where(calls.prior.allows(twins)[:, None], twins, points)


def _pair_differences(
    tested: Approximation[Any], firsts: Sequence[Call], seconds: Sequence[Call]
) -> list[tuple[float, float]]:
    """For each pair, the difference of their errors in χ², and the pair's log-posterior."""
    pairs = []
    for one, other in zip(firsts, seconds, strict=True):
        predicted = tested.target.logpost(np.array([one.point, other.point]))
        if one is not other and np.isfinite([one.logpost, other.logpost, *predicted]).all():
            pairs.append((2 * (one.logpost - other.logpost - np.subtract(*predicted)), one.logpost))
    return pairs


def _shows_false_mode(calls: Calls, tested: Approximation[Any], batch: list[Call]) -> bool:
    """Whether a high order put inside the posterior a point that lies far outside it."""
    points = np.array([call.point for call in batch])
    peak, edge = max(call.logpost for call in calls.all), posterior_edge(points.shape[1])
    claimed = 2 * (peak - tested.target.logpost(points)) < 2 * edge
    remote = np.array([2 * (peak - call.logpost) > 8 * edge for call in batch])
    return tested.fit.basis.order > 3 and bool((claimed & remote).any())


def _training(calls: Calls, drawn: set[Call], scales: Array, advice: Advice) -> Training:
    answered = [call for call in calls.all if not call.failure]
    scaled = np.array([call.point for call in answered]) / scales
    kept: list[int] = []
    # Finite differences come in tight clusters, which would pass for proof of zero noise.
    for index, call in enumerate(answered):
        if call in drawn or not (np.abs(scaled[kept] - scaled[index]).max(axis=1) < 0.1).any():
            kept.append(index)
    used = [answered[index] for index in kept]
    exact = np.array([call.logpost for call in used])
    peak, dimension = exact.max(), len(scales)
    depth = 2 * (peak - exact)
    # The theory route fits points that a likelihood rules out; their products are good.
    depth[np.isinf(depth)] = np.percentile(depth[np.isfinite(depth)], 80)
    scored = np.array([call in drawn for call in used])

    def score(predicted: Array) -> float:
        return Errors.between(exact[scored], predicted[scored], peak, dimension).typical

    return Training(used, np.maximum(1 / (1 + depth / (4 * dimension)), 1e-12), score, advice)


def _check(
    calls: Calls,
    batch: list[Call],
    tested: tuple[Approximation[Any], Array],
    refitted: tuple[Approximation[Any], Array],
    pairs: list[tuple[float, float]],
    rng: np.random.Generator,
) -> Check:
    """Compare the `tested` surrogate with the `batch` that it had not seen, and with its refit."""
    (old, old_core), (new, new_core) = tested, refitted
    points, exact = np.array([c.point for c in batch]), np.array([c.logpost for c in batch])
    peak = max(call.logpost for call in calls.all)
    errors = Errors.between(exact, old.target.logpost(points), peak, points.shape[1])
    sample = Marginals(new_core)
    # Weighting one sample by the other density cancels the sampling noise. Doing so both ways
    # sees regions that either of the two lacks.
    count = 1200 if new.target.costly else len(new_core)
    moved = max(
        Marginals(own).shift(other.target.logpost(own) - this.target.logpost(own))
        for this, other, own in (
            (new, old, rng.permutation(new_core)[:count]),
            (old, new, rng.permutation(old_core)[:count]),
        )
    )
    lost = near_failures(new_core, *_failures(calls))
    scatter = None
    if len(pairs) >= TWINS - 1:
        differences, heights = np.transpose(pairs)
        weights = Errors.between(heights, heights, peak, points.shape[1]).weights
        scatter = float(np.sqrt(np.average(differences**2, weights=weights**2) / 2))
    return Check(
        calls=len(calls.all),
        points=len(batch),
        implied=implied_shift(errors, points, sample, rng),
        moved=moved,
        failing=sample.shift(np.where(lost, -np.inf, 0.0)),
        rms=errors.rms,
        scatter=scatter,
    )
