"""Best fits and profiles of one mode: found on its terms, refined and confirmed by exact calls."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cobaya_dali.active.acquisition import twins_of
from cobaya_dali.active.two_stage import Levels
from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.evaluate.cache import Call, Calls, logposts_of, points_of
from cobaya_dali.files.store import Record
from cobaya_dali.fit.data import Sieve
from cobaya_dali.fit.errors import posterior_edge
from cobaya_dali.posterior.derived import quantity_of, with_types
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.profile import DEEPEST, Branch, Profile, box_of
from cobaya_dali.posterior.tracing import Box, Path, Peak, Tracer, peaks_near, points_on
from cobaya_dali.results.assembly import Built
from cobaya_dali.results.chain import exact_columns, loglikes_of

# Calls around a peak test the slopes there. An error e in χ² among them costs the peak about e²/2.
PEAK_TOLERANCE, PATH_TOLERANCE = 0.15, 0.2
# No single error may be above so many times the tolerance.
WORST = 2.0
PEAK_TESTS, MOST_ROUNDS = 4, 8
# Exact calls along a profile, of each kind in a round.
PATH_CALLS = 14
# Enough draws to show a peak with 1 % of the mass.
START_DRAWS = 500
# With less noise than this in χ², a single call is as good as a fit to many.
QUIET = 0.015
# Calls in a short row. Their scatter about a parabola gives the noise to a quarter of itself.
ROW_CALLS = 10
# One of a hundred calls may be lucky by so many times the noise.
LUCK = 3.5
# A call shows a profile to be wrong if it lies below it by this, times one plus half its Δχ².
UNDERCUT = 0.07
UNCONFIRMED = "Exact calls beside it do not bear it out, so it may lie too high."


class Pursuit:
    """It starts from the calls that are its `own`, and makes new ones through the `ledger`.

    They see the likelihood alone, so that the fits heed its peak and not the prior's. They may
    leave the mode's cell, whose edge is no bound. `noise` is the model's, in χ², once it is known
    to matter.
    """

    def __init__(
        self, built: Built, ledger: Calls, own: Sequence[Call], rng: np.random.Generator
    ) -> None:
        self._built, self._rng, self._content = built, rng, built.content
        self._prior = prior = built.prior.part(lambda points: np.ones(len(points), dtype=bool))
        self.calls, self._levels = _likelihood_ledger(ledger, own, prior), built.levels
        if built.plan.options.is_fixed:
            # The order and the form are those of the file. What is found here is no part of it.
            self._levels = Levels(built.plan.with_free_fits(), prior, built.levels.runs, rng)
            self._levels.scales = built.levels.scales
            self._levels.direct.terms.anchor(built.ledger.shared, self.calls.best)
        self._sieve = Sieve(self.calls, built.levels.scales, rng)
        self._sieve.edge = max(self._sieve.edge, DEEPEST)
        if built.stage:
            drawn = {x.tobytes() for x in built.stage.training.points[built.stage.training.drawn]}
            self._sieve.drawn.update(c for c in self.calls.all if c.point.tobytes() in drawn)
        self._tops, self.noise = dict[bool, Call](), 0.0
        self._box, self._measured = Box(*box_of(prior)), set[str]()
        self._has_external = bool(built.surrogate.priors)

    def peak(self, *, with_prior: bool) -> bool:
        """Call the model at the highest point, and say whether the calls bear it out."""
        for attempt in range(MOST_ROUNDS):
            density = (
                self._prior.times(self._loglike) if with_prior else self._box.limit(self._loglike)
            )
            start = self._starts(with_prior)
            top = peaks_near(self._repeating(density), self._prior, start, self._rng)[0]
            around = self._rng.permutation(np.unique(top.cloud, axis=0))[: PEAK_TESTS + attempt]
            errors = self._errors(np.vstack([top.point, around]))
            if np.isfinite(errors[0]):
                self._tops[with_prior] = call = self.calls(top.point[None])[0]
                self._measure_noise("peak", top, np.abs(errors).max() / 2)
                agree = self._is_small(errors[1:] - errors[0], PEAK_TOLERANCE)
                if agree and not self._is_beaten(call, with_prior):
                    return True
            self.refit(top.cloud)
        return False

    def best(self, *, with_prior: bool) -> Call:
        """The highest call; but the one at the fit's peak, if luck can explain the difference."""
        calls = self.calls.answered
        heights, top = self._heights(calls, with_prior), self._tops.get(with_prior)
        if top and 2 * (heights.max() - heights[calls.index(top)]) < LUCK * self.noise:
            return top
        return calls[int(heights.argmax())]

    def branches(self, name: str) -> list[Branch]:
        """The profile of `name`, through each minimum that is in sight."""
        for attempt in range(MOST_ROUNDS):
            quantity, loglike = (
                self._quantity(name),
                self._repeating(self._box.limit(self._loglike)),
            )
            start = self._starts(with_prior=False)
            paths = Tracer(name, quantity, loglike, self._prior, self._rng).paths(start)
            height = max(loglike(points_on(path)).max() for path in paths)
            errors = [self._errors_beside(name, quantity, path, height) for path in paths]
            confirmed = all(self._is_small(own, PATH_TOLERANCE) for own in errors)
            if confirmed or attempt == MOST_ROUNDS - 1:
                break
            self.refit(np.vstack([peak.cloud for path in paths for peak in path]))
        rows = [self._tested(path) for path in paths]
        tested = [path[i] for path, own in zip(paths, rows, strict=True) for i in own]
        misses = np.abs(self._errors(points_on(tested))) * self._heed(points_on(tested), height)
        misses[np.isinf(misses)] = 0
        self._measure_noise("path", tested[misses.argmax()], misses.max() / 4)
        if self.noise:
            self.refit(np.vstack([peak.cloud for peak in tested]))
            errors = [self._errors(points_on(tested)) * self._heed(points_on(tested), height)]
            confirmed &= self._is_small(errors[0], 0.0)
        notes = () if confirmed else (UNCONFIRMED,)
        return [self._exact(name, points_on(p), r, notes) for p, r in zip(paths, rows, strict=True)]

    def undercutting(self, profile: Profile, least_chi2: float) -> Array:
        """The points of the calls that lie below `profile`, which no point can."""
        calls = self.calls.answered
        depths = -2 * self._heights(calls, False) - least_chi2
        if not (calls := [c for c, depth in zip(calls, depths, strict=True) if depth < DEEPEST]):
            return self._built.draws[:0]
        depths, names = depths[depths < DEEPEST], self._prior.names
        values = exact_columns(self._built, calls)[profile.name]
        if period := profile.name in names and self._prior.periods[names.index(profile.name)]:
            values -= period * np.round((values - profile.values[[0, -1]].mean()) / period)
        excess = np.interp(values, profile.values, profile.delta_chi2) - depths
        allowed = UNDERCUT * (1 + np.abs(depths) / 2) + 2 * LUCK * self.noise
        return points_of(calls)[excess > allowed]

    def refit(self, cloud: Array) -> None:
        """Fit all calls anew. Likelihoods that are fitted to runs get more, in the `cloud`."""
        levels, training = self._levels, self._sieve.training()
        count = 100 + 2 * count_monomials(levels.served.dimension, 2)
        near = self._prior.into_bounds(self._rng.permutation(np.unique(cloud, axis=0))[:count])
        self._content = levels.refitted(training, self._content, near, _allowed_by(self._prior))

    def _starts(self, with_prior: bool) -> Array:
        """Draws from the posterior, and each call that is high enough to lie on a peak's flank."""
        calls, edge = self.calls.answered, posterior_edge(len(self._prior.names))
        heights = self._heights(calls, with_prior)
        high = points_of(calls)[heights >= heights.max() - edge - DEEPEST / 2]
        points = np.vstack([self._built.draws[:START_DRAWS], high])
        return points if with_prior else self._box.reflected(points)

    def _exact(self, name: str, points: Array, tested: Array, notes: tuple[str, ...]) -> Branch:
        """Exact values at the `tested` rows correct those between them, unless they are noisy."""
        answers, values = self.calls(points[tested]), self._quantity(name)(points)
        rows = tested[[not call.failure for call in answers]]
        if len(rows) < len(tested):
            notes += (f"The model fails at {len(tested) - len(rows)} of its points.",)
        chi2 = self._chi2(self._prior.into_bounds(points))
        if len(rows) and not self.noise:
            exact = exact_columns(self._built, [call for call in answers if not call.failure])
            for column, own in ((name, values), *((f"chi2__{n}", v) for n, v in chi2.items())):
                if column not in self._prior.names:
                    own += np.interp(np.arange(len(own)), rows, exact[column] - own[rows])
        finite = np.isfinite([values, *chi2.values()]).all(axis=0)
        return Branch(
            points[finite], values[finite], {n: v[finite] for n, v in chi2.items()}, notes
        )

    def _tested(self, path: Path) -> Array:
        """Rows all along `path`, and that of its top."""
        top = self._repeating(self._loglike)(points_on(path)).argmax()
        rows = np.linspace(0, len(path) - 1, PATH_CALLS).round().astype(int)
        rows[1 + np.abs(rows[1:-1] - top).argmin()] = top
        return np.unique(rows)

    def _errors_beside(self, name: str, quantity: Density, path: Path, height: float) -> Array:
        """In χ², at points around those of `path`. A derived parameter's own error counts too."""
        rows, points = self._tested(path), points_on(path)
        around = np.array([self._rng.choice(path[i].cloud) for i in rows])
        errors, answered = self._errors(around), [c for c in self.calls(around) if not c.failure]
        if name not in self._prior.names and answered and len(path) > 1:
            slopes = np.gradient(-2 * self._repeating(self._loglike)(points), quantity(points))
            own = np.array([not call.failure for call in self.calls(around)])
            misses = quantity(around[own]) - exact_columns(self._built, answered)[name]
            errors[own] += slopes[rows[own]] * misses
        return errors * self._heed(points[rows], height)

    def _heed(self, points: Array, height: float) -> Array:
        """An error matters less the further up the profile it lies."""
        drops = height - self._repeating(self._loglike)(points)
        return 1 / (1 + np.clip(drops, 0, DEEPEST) / 4)

    def _quantity(self, name: str) -> Density:
        """With derived parameters that are fitted to the same calls as the terms are."""
        surrogate, levels, content = self._built.surrogate, self._levels, self._content
        if name not in self._prior.names and content is not self._built.content:
            pairs = ((levels.direct, content.direct), (levels.served, content.served))
            parts = (
                level.derived(terms.training, self._built.draws)[0]
                for level, terms in pairs
                if terms and terms.training
            )
            surrogate = replace(surrogate, derived=tuple(one for own in parts for one in own))
        types = {n: like.type_list for n, like in self._built.plan.model.likelihood.items()}
        return quantity_of(surrogate, self._prior, name, lambda x: with_types(self._chi2(x), types))

    def _chi2(self, points: Array) -> dict[str, Array]:
        return {n: -2 * v for n, v in loglikes_of(self._built.plan, self._content, points).items()}

    def _loglike(self, points: Array) -> Array:
        prior = self._prior
        # The density of a scipy prior costs as much as the terms, and only its bounds count here.
        inside = ((points > prior.lower) & (points < prior.upper)).all(axis=1)
        values = np.where(prior.allows(points) if self._has_external else inside, 0.0, -np.inf)
        for terms in filter(None, (self._content.direct, self._content.served)):
            if (allowed := np.isfinite(values)).any():
                values[allowed] += terms.loglike(points[allowed])
        return np.where(np.isnan(values), -np.inf, values)

    def _repeating(self, density: Density) -> Density:
        return lambda points: density(self._prior.into_bounds(points))

    def _heights(self, calls: Sequence[Call], with_prior: bool) -> Array:
        points = points_of(calls)
        levels = (
            self._prior(points) if with_prior else np.where(self._box.holds(points), 0, -np.inf)
        )
        return logposts_of(calls) + levels

    def _is_beaten(self, top: Call, with_prior: bool) -> bool:
        heights = self._heights([top, self.best(with_prior=with_prior)], with_prior)
        return bool(2 * (heights[1] - heights[0]) > UNDERCUT)

    def _errors(self, points: Array) -> Array:
        """In χ²; not finite where the model fails."""
        predicted, answers = self._repeating(self._loglike)(points), self.calls(points)
        self._sieve.drawn.update(answers)
        with np.errstate(invalid="ignore"):
            return 2 * (predicted - logposts_of(answers))

    def _is_small(self, errors: Array, tolerance: float) -> bool:
        answered = errors[np.isfinite(errors)]
        if 2 * len(answered) <= len(errors):
            return False
        size = max(np.sqrt(np.mean(answered**2)), np.abs(answered).max() / WORST)
        return bool(size < tolerance + 2 * self.noise)

    def _measure_noise(self, place: str, peak: Peak, suspected: float) -> None:
        """Once in each `place`, if errors let that much be `suspected`: from calls in a row."""
        if self.noise or place in self._measured or not suspected > QUIET:
            return
        self._measured.add(place)
        point = self._prior.into_bounds(peak.point)
        cloud = self._prior.nearest_to(point, peak.cloud)
        twins = twins_of(self._prior, np.tile(point, (ROW_CALLS, 1)), cloud, self._rng)
        twin = twins[(twins != point).any(axis=1).argmax()]
        along = np.linspace(0, 2, ROW_CALLS)
        points = point + np.outer(along, twin - point)
        along, points = along[kept := self._prior.allows(points)], points[kept]
        errors = 2 * (self._repeating(self._loglike)(points) - logposts_of(self.calls(points)))
        if (count := (kept := np.isfinite(errors)).sum()) > ROW_CALLS / 2:
            # The fit's own error is smooth, however large.
            squares = np.polyfit(along[kept], errors[kept], 2, full=True)[1].sum()
            noise = float(np.sqrt(squares / (count - 3)))
            self.noise = noise if noise > QUIET else 0.0


def _allowed_by(prior: Prior) -> Density:
    return lambda points: np.where(prior.allows(points), 0.0, -np.inf)


def _likelihood_ledger(ledger: Calls, own: Sequence[Call], prior: Prior) -> Calls:
    """One without the prior's shape, which holds the calls `own` and asks `ledger` for others."""
    points = prior.into_bounds(points_of(own)) + 0.0
    known = {point.tobytes(): call for point, call in zip(points, own, strict=True)}

    def source(points: Sequence[Array], first: bool) -> Iterator[tuple[int, Record]]:
        if new := [point for point in points if point.tobytes() not in known]:
            known.update(zip((x.tobytes() for x in new), ledger(np.array(new)), strict=True))
        return enumerate(known[point.tobytes()].record() for point in points)

    calls = Calls(source, prior, background=_allowed_by(prior))
    calls(points[prior.allows(points)])
    return calls
