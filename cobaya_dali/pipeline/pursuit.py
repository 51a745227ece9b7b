"""Best fits and profiles of one mode: found on its terms, refined and confirmed by exact calls."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.expansion.calls import Call, points_of
from cobaya_dali.expansion.sieve import Sieve
from cobaya_dali.pipeline.built import Built
from cobaya_dali.pipeline.chain import exact_columns, loglikes_of
from cobaya_dali.posterior.derived import quantity_of
from cobaya_dali.posterior.profile import DEEPEST, Peak, Profile, notes_on, support_of, trace

log = logging.getLogger("dali")

# Calls around a peak test the slopes there. An error e in χ² among them costs the peak about e²/2.
PEAK_TOLERANCE, PATH_TOLERANCE = 0.15, 0.2
# No single error may be above so many times the tolerance.
WORST = 2.0
PEAK_TESTS, MOST_ROUNDS = 4, 8
# Exact calls along a profile, of each kind in a round.
PATH_CALLS = 14


@dataclass(frozen=True, eq=False)
class Track:
    """A profile's `points`, with the quantity's `values` and each likelihood's `chi2`."""

    points: Array
    values: Array
    chi2: dict[str, Array]
    notes: tuple[str, ...]


class Pursuit:
    """Its calls see the likelihood alone, so that the fits heed its peak and not the prior's."""

    def __init__(self, built: Built, rng: np.random.Generator) -> None:
        self._built, self._rng, self._content = built, rng, built.content
        self._prior, self._support = built.prior, support_of(built.prior)
        self.calls = built.ledger.calls.within(built.prior, self._support)
        self.calls.budget = None
        self._sieve = Sieve(self.calls, built.levels.scales, rng)
        self._sieve.edge = max(self._sieve.edge, DEEPEST)
        if built.stage:
            drawn = {x.tobytes() for x in built.stage.training.points[built.stage.training.drawn]}
            self._sieve.drawn.update(c for c in self.calls.all if c.point.tobytes() in drawn)
        self._noise = 2 * (built.assessment.scatter or 0.0)
        self._start = built.draws

    def peak(self, *, with_prior: bool) -> bool:
        """Call the model at the highest point, and say whether the calls around it confirm it."""
        for attempt in range(MOST_ROUNDS):
            loglike = self._loglike()
            density = self._prior.times(loglike) if with_prior else loglike
            top = Peak.of(density, self._prior, self._start, self._rng)
            around = self._rng.permutation(np.unique(top.cloud, axis=0))[: PEAK_TESTS + attempt]
            errors = self._errors(np.vstack([top.point, around]))
            if np.isfinite(errors[0]) and self._is_small(errors[1:] - errors[0], PEAK_TOLERANCE):
                return True
            self._refit(top.cloud)
        return False

    def track(self, name: str) -> Track:
        quantity = quantity_of(self._built.surrogate, self._prior, name)
        for attempt in range(MOST_ROUNDS):
            loglike = self._loglike()
            path = trace(loglike, quantity, self._prior, self._start, self._rng)
            points = np.array([peak.point for peak in path])
            tested = np.unique(np.linspace(0, len(path) - 1, PATH_CALLS).round().astype(int))
            around = np.array([self._rng.choice(path[i].cloud) for i in tested])
            # An error matters less the further up the profile it lies.
            heed = 1 / (1 + (loglike(points).max() - loglike(points[tested])) / 4)
            errors = self._errors(around) * heed
            if (confirmed := self._is_small(errors, PATH_TOLERANCE)) or attempt == MOST_ROUNDS - 1:
                break
            self._refit(np.vstack([peak.cloud for peak in path]))
        doubt = "Exact calls beside it do not bear it out, so it may lie too high."
        return self._exact(name, points, quantity(points), tested, () if confirmed else (doubt,))

    def _exact(
        self, name: str, points: Array, values: Array, tested: Array, notes: tuple[str, ...]
    ) -> Track:
        """Exact values at the `tested` points, which also correct those between them."""
        answers = self.calls(points[tested])
        self._sieve.drawn.update(answers)
        rows = tested[[not call.failure for call in answers]]
        if len(rows) < len(tested):
            notes += (f"The model fails at {len(tested) - len(rows)} of its points.",)
        chi2 = {n: -2 * v for n, v in loglikes_of(self._built.plan, self._content, points).items()}
        if len(rows):
            exact = exact_columns(self._built, [call for call in answers if not call.failure])
            for column, own in ((name, values), *((f"chi2__{n}", v) for n, v in chi2.items())):
                if column not in self._prior.names:
                    own += np.interp(np.arange(len(own)), rows, exact[column] - own[rows])
        return Track(points, values, chi2, notes)

    def _loglike(self) -> Density:
        content, support = self._content, self._support

        def loglike(points: Array) -> Array:
            values = support(points)
            for terms in filter(None, (content.direct, content.served)):
                if (allowed := np.isfinite(values)).any():
                    values[allowed] += terms.loglike(points[allowed])
            return np.where(np.isnan(values), -np.inf, values)

        return loglike

    def _errors(self, points: Array) -> Array:
        """In χ²; infinite where the model fails."""
        predicted, answers = self._loglike()(points), self.calls(points)
        self._sieve.drawn.update(answers)
        return 2 * (predicted - np.array([call.logpost for call in answers]))

    def _is_small(self, errors: Array, tolerance: float) -> bool:
        answered = errors[np.isfinite(errors)]
        if 2 * len(answered) <= len(errors):
            return False
        size = max(np.sqrt(np.mean(answered**2)), np.abs(answered).max() / WORST)
        return bool(size < tolerance + self._noise)

    def _refit(self, cloud: Array) -> None:
        levels, training = self._built.levels, self._sieve.training()
        count = 100 + 2 * count_monomials(levels.served.dimension, 2)
        near = self._rng.permutation(np.unique(cloud, axis=0))[:count]
        self._content = levels.refitted(training, self._content, near, self._support)
        self._start = np.vstack([self._built.draws[:200], training.points[training.near]])


def best_of(calls: Sequence[Call], built: Built, *, with_prior: bool) -> Call:
    levels = built.prior(points_of(calls)) if with_prior else np.zeros(len(calls))
    return calls[int(np.argmax(levels + [call.loglikes.sum() for call in calls]))]


def profile_from(name: str, track: Track, built: Built, best: dict[str, float]) -> Profile:
    """`best` is the row of the best fit."""
    parts = {like: values - best[f"chi2__{like}"] for like, values in track.chi2.items()}
    # An interpolated point may undercut the best exact one by a hair.
    total = np.maximum(np.sum(list(parts.values()), axis=0), 0)
    notes = (*track.notes, *notes_on(name, track.points, total - total.min(), built.prior))
    order = np.argsort(track.values, kind="stable")
    return Profile(
        name, track.values[order], total[order], {k: v[order] for k, v in parts.items()}, notes
    )
