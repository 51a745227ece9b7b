"""The loop's goals for a best fit and for a profile.

Their sample is a ridge of the fit: one peak, or the paths of peaks along a quantity. Exact calls
beside it test the slopes there, and the fit stands as soon as they bear it out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Protocol

import numpy as np

from cobaya_dali.active.noise import replicates_of, scatter
from cobaya_dali.active.stopping import Need
from cobaya_dali.active.two_stage import TwoStageFitter
from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.objective import Budget, Call, heights_of, points_of
from cobaya_dali.fit.data import Batch, Choice, Data
from cobaya_dali.fit.errors import posterior_edge
from cobaya_dali.fit.fitter import DirectFitter, Fit
from cobaya_dali.fit.training import Training
from cobaya_dali.loop import State
from cobaya_dali.posterior.nested import Nested
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.profile import box_of
from cobaya_dali.posterior.tracing import Box, Maximum, Path, Tracer, peaks_near, points_on
from cobaya_dali.progress import fired
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Maximisation


@dataclass(frozen=True, eq=False)
class Ridge:
    """`paths` of maxima, of the fit that was made after so many `batches` of calls.

    Those before the `first` served other goals. Along a profile, `quantity` is its parameter as
    that fit has it.
    """

    paths: Sequence[Path]
    first: int
    batches: int
    quantity: Density | None = None

    @property
    def cloud(self) -> Array:
        return np.vstack([peak.cloud for path in self.paths for peak in path])


RidgeState = State[Ridge, None]


class Clouded(Protocol):
    @property
    def cloud(self) -> Array:
        """Points (N, p) at which the next fit must hold."""


@dataclass(frozen=True, eq=False)
class LikelihoodFitter:
    """A posterior's `fitter`, made to fit the likelihood alone. Its fits repeat with any period."""

    fitter: DirectFitter | TwoStageFitter
    prior: Prior

    def fit(self, training: Training, last: Fit, sample: Clouded, seed: Seed) -> Fit:
        return self.near(training, last, sample.cloud, seed)

    def near(self, training: Training, last: Fit, cloud: Array, seed: Seed) -> Fit:
        """Likelihoods that are fitted to runs get more of them, in the `cloud` (N, p)."""
        if isinstance(fitter := self.fitter, DirectFitter):
            return self.alone(fitter.fit(training, last, cloud, seed))
        fit = fitter.first_stage(training, last, seed)
        terms = count_monomials(fitter.served.dimension, 2)
        shuffled = seed.rng("runs").permutation(np.unique(cloud, axis=0))
        near = self.prior.into_bounds(shuffled[: Maximisation.RIDGE_RUNS + 2 * terms])
        points = np.vstack([near, points_of(fit.served.calls)])
        like = replace(fitter.objective, others=fit.terms.loglike)
        runs, first = fitter.runs.objective(fit.predict, like, points, 2 * len(points))
        data = Data(calls := runs(points), self.prior, fitter.scales, frozenset(calls))
        own = Training.of(data, training.scale.edge, seed.rng("walls"))
        served = fitter.served.anchored(first.record(), data.best).fit(own, fit.served)
        return self.alone(replace(fit, served=served))

    def alone(self, fit: Fit) -> Fit:
        """`fit`, with the ln L of its terms and of the priors that count as its target."""

        def loglike(points: Array) -> Array:
            values = self.prior.as_data(points := self.prior.into_bounds(points))
            if (allowed := np.isfinite(values)).any():
                values[allowed] += fit.loglike(points[allowed])
            return np.where(np.isnan(values), -np.inf, values)

        return replace(fit, target=Target(loglike), on_runs=None)


def noise_in(data: Data, fit: Fit) -> float:
    """The model's own, in χ², once it has been measured and found to matter."""
    noise = scatter(data.replicates, fit, data.prior) or 0.0
    return noise if noise > Maximisation.QUIET_CHI2 else 0.0


def training_of(data: Data, last: Training, seed: Seed, depth: float = 0.0) -> Training:
    """Calls count out to a profile's end, and to the edge about a place at that `depth` in χ²."""
    edge = max((posterior_edge(len(data.scales)) ** 0.5 + depth**0.5) ** 2, Maximisation.DEEPEST)
    return Training.of(data, edge, seed.rng("walls"), last.edges)


def heights_within(prior: Prior, calls: Sequence[Call], *, with_prior: bool) -> Array:
    """ln P; or ln L within the box at which `minimize` ends an unbounded prior."""
    points = points_of(calls)
    if with_prior:
        return heights_of(calls) + prior.uncounted(points)
    return np.where(Box(*box_of(prior)).holds(points), heights_of(calls), -np.inf)


@dataclass(frozen=True, eq=False)
class RidgeGoal(ABC):
    """`draws` (N, p) of the posterior show where to look."""

    draws: Array

    @abstractmethod
    def is_confirmed(self, state: RidgeState) -> bool:
        """Whether the calls beside the present ridge bear it out."""

    @abstractmethod
    def noisy_place(self, state: RidgeState) -> Maximum | None:
        """Where the errors let noise be suspected, if anywhere."""

    def unmet(self, state: RidgeState, budget: Budget) -> list[Need]:
        if self._wants_noise(state):
            return [Need.NOISE]
        return [] if self._is_settled(state) else [Need.ACCURACY]

    def weigh(self, state: RidgeState, seed: Seed) -> Training | None:
        if self._wants_noise(state) or self._is_settled(state):
            return None
        return training_of(state.data, state.fit.training, seed, self._depth(state.data))

    def _depth(self, data: Data) -> float:
        """Of the ridge's top, in χ² from the best call."""
        return 0.0

    def diagnose(self, tested: RidgeState, new: RidgeState, seed: Seed) -> RidgeState:
        for choice in new.data.batches[-1].choices:
            fired(choice.rule, "It asks for a call at %s.", choice.point)
        return replace(new, history=(*new.history, None))

    def _is_settled(self, state: RidgeState) -> bool:
        is_tested = latest(state, Need.ACCURACY) is not None
        return is_tested and (
            _rounds(state, Need.ACCURACY) >= Maximisation.MOST_ROUNDS or self.is_confirmed(state)
        )

    def _wants_noise(self, state: RidgeState) -> bool:
        is_known = _rounds(state, Need.NOISE) or noise_in(state.data, state.fit)
        return not is_known and self.noisy_place(state) is not None

    def _row(self, state: RidgeState, seed: Seed) -> list[Choice]:
        place, prior = self.noisy_place(state), state.data.prior
        assert place is not None
        cloud = prior.nearest_to(place.point, place.cloud)
        row = replicates_of(place.point, Maximisation.ROW_CALLS - 1, cloud, prior, seed.rng("row"))
        return [Choice(place.point, "replicate"), *(Choice(x, "replicate", 0) for x in row)]

    def _starts(self, data: Data, *, with_prior: bool) -> Array:
        """Draws from the posterior, and each call that is high enough to lie on a peak's flank."""
        heights = heights_within(data.prior, data.calls, with_prior=with_prior)
        lowest = heights.max() - posterior_edge(len(data.scales)) - Maximisation.DEEPEST / 2
        points = np.vstack(
            [self.draws[: Maximisation.START_DRAWS], points_of(data.calls)[heights >= lowest]]
        )
        return points if with_prior else Box(*box_of(data.prior)).reflected(points)


@dataclass(frozen=True, eq=False)
class PeakGoal(RidgeGoal):
    """The peak of the likelihood, or that of the posterior if it is `with_prior`."""

    with_prior: bool

    def sample(self, fit: Fit, last: RidgeState, seed: Seed) -> Ridge:
        prior, loglike = last.data.prior, fit.target.logpost
        inside = Box(*box_of(prior)).limit(loglike)
        if self.with_prior:
            inside = lambda x: loglike(x) + prior.uncounted(x)  # noqa: E731
        starts = self._starts(last.data, with_prior=self.with_prior)
        peaks = peaks_near(lambda x: inside(prior.into_bounds(x)), prior, starts, seed.rng("peaks"))
        return Ridge([peaks[:1]], last.sample.first, len(last.data.batches))

    def acquire(
        self, state: RidgeState, needs: Sequence[str], budget: Budget, seed: Seed
    ) -> list[Choice]:
        if Need.NOISE in needs:
            return self._row(state, seed)
        top = state.sample.paths[0][0]
        count = Maximisation.PEAK_TESTS + _rounds(state, Need.ACCURACY)
        around = seed.rng("tests").permutation(np.unique(top.cloud, axis=0))[:count]
        return [Choice(top.point, "at_peak"), *(Choice(point, "beside_peak") for point in around)]

    def top(self, state: RidgeState) -> Call | None:
        """The call at the fit's own peak, if the model answered there."""
        batch = latest(state, Need.ACCURACY)
        return batch.calls[0] if batch and not batch.calls[0].failure else None

    def best(self, data: Data, top: Call | None, noise: float) -> Call:
        """The highest call; but `top`, if luck can explain the difference."""
        calls = [call for call in data.calls if not call.failure]
        heights = self._heights(data.prior, calls)
        if top and 2 * (heights.max() - heights[calls.index(top)]) < Maximisation.LUCK * noise:
            return top
        return calls[int(heights.argmax())]

    def _heights(self, prior: Prior, calls: Sequence[Call]) -> Array:
        return heights_within(prior, calls, with_prior=self.with_prior)

    @np.errstate(invalid="ignore")
    def is_confirmed(self, state: RidgeState) -> bool:
        if (batch := latest(state, Need.ACCURACY)) is None or (top := self.top(state)) is None:
            return False
        errors, noise = _errors(batch), noise_in(state.data, state.fit)
        pair = [top, self.best(state.data, top, noise)]
        own, best = self._heights(state.data.prior, pair)
        return (
            is_small(errors[1:] - errors[0], Maximisation.PEAK_MISFIT, noise)
            and not 2 * (best - own) > Maximisation.UNDERCUT_CHI2
        )

    def noisy_place(self, state: RidgeState) -> Maximum | None:
        if (batch := latest(state, Need.ACCURACY)) is None or self.top(state) is None:
            return None
        is_off = np.abs(_errors(batch)).max() > 2 * Maximisation.QUIET_CHI2
        return state.sample.paths[0][0] if is_off else None


@dataclass(frozen=True, eq=False)
class NestedGoal(PeakGoal):
    """The likelihood's peak within a `nested` model."""

    nested: Nested

    def sample(self, fit: Fit, last: RidgeState, seed: Seed) -> Ridge:
        nested, prior, box = self.nested, last.data.prior, Box(*box_of(last.data.prior))
        inside, known = box.limit(fit.target.logpost), points_of(last.data.calls)
        guesses = nested.guesses(self.draws[: Maximisation.START_DRAWS])
        starts = box.reflected(np.vstack([guesses, known[nested.holds(known)]]))[:, nested.is_free]

        def density(free: Array) -> Array:
            return inside(prior.into_bounds(nested.whole(free)))

        if not len(starts := starts[prior.allows(nested.whole(starts))]):
            raise DALIError("An external prior excludes the simpler model. Check its values.")
        # Behind a wall, whose place is only a guess, calls must show whether the model answers.
        heights, top = density(starts), Maximum(starts[0], starts[: Maximisation.WALKERS])
        if nested.is_free.any() and np.isfinite(heights).any():
            best = starts[np.argsort(-heights)[: np.isfinite(heights).sum()]]
            best = best[: Maximisation.START_DRAWS]
            top = peaks_near(density, nested.prior, best, seed.rng("peaks"))[0]
        top = Maximum(nested.whole(top.point[None])[0], nested.whole(top.cloud))
        return Ridge([[top]], last.sample.first, len(last.data.batches))

    def _heights(self, prior: Prior, calls: Sequence[Call]) -> Array:
        return np.where(
            self.nested.holds(points_of(calls)), super()._heights(prior, calls), -np.inf
        )

    def _is_settled(self, state: RidgeState) -> bool:
        """Or hopeless, if no call of a whole round there is answered."""
        has_failed = not np.isfinite(self._heights(state.data.prior, state.data.calls)).any()
        return super()._is_settled(state) or (has_failed and _rounds(state, Need.ACCURACY) > 0)

    def _depth(self, data: Data) -> float:
        depth = 2 * (data.best.height - self._heights(data.prior, data.calls).max())
        return depth if np.isfinite(depth) else 0.0

    def noisy_place(self, state: RidgeState) -> Maximum | None:
        """Noise has been looked for at the larger model's peak."""
        return None


@dataclass(frozen=True, eq=False)
class ProfileGoal(RidgeGoal):
    """The profile of `name`, through each minimum that is in sight.

    It has its values as a fit gives them from `quantity_of`, and those at exact calls from `exact`.
    """

    name: str
    quantity_of: Callable[[Fit], Density]
    exact: Callable[[Sequence[Call]], Array]

    def sample(self, fit: Fit, last: RidgeState, seed: Seed) -> Ridge:
        prior, quantity = last.data.prior, self.quantity_of(fit)
        inside = Box(*box_of(prior)).limit(fit.target.logpost)
        tracer = Tracer(
            self.name, quantity, lambda x: inside(prior.into_bounds(x)), prior, seed.rng("paths")
        )
        return Ridge(
            tracer.paths(self._starts(last.data, with_prior=False)),
            last.sample.first,
            len(last.data.batches),
            quantity,
        )

    def unmet(self, state: RidgeState, budget: Budget) -> list[Need]:
        needs = super().unmet(state, budget)
        return needs or [Need.VALUES] * (latest(state, Need.VALUES) is None)

    def acquire(
        self, state: RidgeState, needs: Sequence[str], budget: Budget, seed: Seed
    ) -> list[Choice]:
        if Need.NOISE in needs:
            return self._row(state, seed)
        peaks, rng = tested_peaks(state), seed.rng("tests")
        if Need.VALUES in needs:
            return [Choice(peak.point, "on_path") for peak in peaks]
        return [Choice(rng.choice(peak.cloud), "beside_path") for peak in peaks]

    def _is_settled(self, state: RidgeState) -> bool:
        return latest(state, Need.VALUES) is not None or super()._is_settled(state)

    def is_confirmed(self, state: RidgeState) -> bool:
        """A derived parameter's own error counts too."""
        if (batch := latest(state, Need.ACCURACY)) is None:
            return False
        ridge, errors, noise = state.sample, _errors(batch), noise_in(state.data, state.fit)
        rows = [tested_rows(path, state.fit) for path in ridge.paths]
        answered = np.array([not call.failure for call in batch.calls])
        if self.name not in state.data.prior.names and ridge.quantity and answered.any():
            calls = list(compress(batch.calls, answered))
            slopes = [
                _slopes(path, state.fit, ridge.quantity)[r]
                for path, r in zip(ridge.paths, rows, strict=True)
            ]
            misses = ridge.quantity(points_of(calls)) - self.exact(calls)
            errors[answered] += np.concatenate(slopes)[answered] * misses
        each = np.split(errors * heed(state), np.cumsum(list(map(len, rows)))[:-1])
        return all(is_small(own, Maximisation.PATH_MISFIT, noise) for own in each)

    def noisy_place(self, state: RidgeState) -> Maximum | None:
        if (batch := latest(state, Need.VALUES)) is None:
            return None
        misses = np.nan_to_num(np.abs(_errors(batch)) * heed(state), posinf=0)
        is_off = misses.max() > 4 * Maximisation.QUIET_CHI2
        return tested_peaks(state)[misses.argmax()] if is_off else None


def latest(state: RidgeState, need: Need) -> Batch | None:
    """The batch that has served `need` for the present ridge."""
    return next((b for b in state.data.batches[state.sample.batches :] if need in b.needs), None)


def _rounds(state: RidgeState, need: Need) -> int:
    return sum(need in batch.needs for batch in state.data.batches[state.sample.first :])


def tested_rows(path: Path, fit: Fit) -> Array:
    """Rows all along `path`, and that of its top."""
    top = fit.target.logpost(points_on(path)).argmax()
    rows = np.linspace(0, len(path) - 1, Maximisation.PATH_CALLS).round().astype(int)
    rows[1 + np.abs(rows[1:-1] - top).argmin()] = top
    return np.unique(rows)


def tested_peaks(state: RidgeState) -> Path:
    return [path[row] for path in state.sample.paths for row in tested_rows(path, state.fit)]


def heed(state: RidgeState) -> Array:
    """For each tested peak: an error matters less the further up the profile it lies."""
    heights = state.fit.target.logpost(points_on(tested_peaks(state)))
    return 1 / (1 + np.clip(heights.max() - heights, 0, Maximisation.DEEPEST) / 4)


def is_small(errors: Array, tolerance: float, noise: float) -> bool:
    if 2 * len(answered := errors[np.isfinite(errors)]) <= len(errors):
        return False
    size = max(np.sqrt(np.mean(answered**2)), np.abs(answered).max() / Maximisation.WORST)
    return bool(size < tolerance + 2 * noise)


@np.errstate(invalid="ignore")
def _errors(batch: Batch) -> Array:
    """In χ²; not finite where the model fails."""
    return 2 * (batch.predicted - heights_of(batch.calls))


def _slopes(path: Path, fit: Fit, quantity: Density) -> Array:
    points = points_on(path)
    return (
        np.gradient(-2 * fit.target.logpost(points), quantity(points))
        if len(path) > 1
        else np.zeros(1)
    )
