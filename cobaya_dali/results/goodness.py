"""Whether each likelihood fits, and which of them, or which of their data, drive the best fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cobaya_dali.active.coverage import Cover
from cobaya_dali.arrays import Array
from cobaya_dali.fit.residuals import Residuals
from cobaya_dali.mocks.experiment import LessOneDatum
from cobaya_dali.mocks.minimiser import Fits, Minimiser
from cobaya_dali.mocks.shifted import Shifted
from cobaya_dali.results import mocking
from cobaya_dali.results.hypothesis import Entry
from cobaya_dali.results.local_maxima import LocalMaxima
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Mocks

BEYOND = "Without {} the best fit leaves the model calls, so that shift is extrapolated."
READ = (
    "Each square that was read from its code counts as a Gaussian datum. If some repeat others, "
    "or a baseline is fitted before squaring, then the data are fewer and p is lower."
)


def goodness_of(peak: LocalMaxima, seed: Seed) -> dict[str, Entry]:
    """An entry for each likelihood. It makes no call."""
    peak, best = mocking.with_regressions(peak, seed), peak.best_call("likelihood")
    minimiser = mocking.minimiser_of(peak, peak.fit, best.point[None])
    experiment, count = minimiser.experiment, peak.mode.job.options.mocks or Mocks.FOR_GOODNESS
    real = minimiser(experiment.observed[None], best.point)
    names = [n for n in peak.mode.job.plan.model.likelihood if experiment.columns([n]).any()]
    is_sound = experiment.flawed <= Mocks.FLAWED_SHARE
    owners, found = np.transpose([experiment.columns([name]) & is_sound for name in names]), []
    for batch, size in enumerate(np.diff([*range(0, count, Mocks.BATCH), count])):
        xi = experiment.draw(real.values, size, seed.rng(batch))
        found.append(experiment.terms(minimiser(xi, real.points).values, xi) @ owners)
    observed = experiment.terms(real.values, experiment.observed) @ owners
    hits = (np.vstack(found) >= observed - Mocks.SAME_CHI2).sum(axis=0)
    influence, entries = Influence(peak, minimiser, real), dict[str, Entry]()
    for name, own, columns in zip(names, hits.tolist(), owners.T, strict=True):
        entry, notes = dict.fromkeys(("chi2", "data", "p_value", "p_error")), []
        if not columns.any():
            notes.append(f"It has no p-value, as it {experiment.flaws[name]}.")
        else:
            # Phipson & Smyth's (2010) p-value, which is never 0.
            p_value = (own + 1) / (count + 1)
            entry |= {"p_value": p_value, "p_error": (p_value * (1 - p_value) / count) ** 0.5}
            notes += [f"No mock of {count} fits as badly, so p is an upper limit."] * (not own)
            notes += [READ] * (name not in peak.mode.job.session.adapters)
            if experiment.flaws:
                notes.append(
                    f"Its mocks are approximate, as {mocking.flaws_in_words(minimiser)}: that "
                    "part scatters like a Gaussian, and is left out of this chi2."
                )
        shifts = [*influence.of_likelihood(name), *influence.of_data(name)]
        entries[name] = entry | influence.residuals(name) | dict(pair for pair, _ in shifts)
        entries[name] |= {"mocks": count, "notes": [*notes, *(n for _, n in shifts if n)]}
    return entries


# A key of an entry with its value, and any note on it.
Noted = tuple[tuple[str, object], str | None]


@dataclass(frozen=True, eq=False)
class Influence:
    """How far the `real` data's best fit moves, in the posterior's σ, as data are left out."""

    peak: LocalMaxima
    minimiser: Minimiser
    real: Fits

    @cached_property
    def _likelihoods(self) -> dict[str, Residuals]:
        stages = (terms.fitter.likelihoods.residuals for terms in self.peak.fit.stages)
        return {name: own for stage in stages for name, own in stage.items()}

    def _shifts(self, points: Array) -> Array:
        return (points - self.real.points) / self.peak.mode.draws.std(axis=0)

    def _by_name(self, shifts: Array) -> dict[str, float]:
        return dict(zip(self.peak.data.prior.names, shifts.tolist(), strict=True))

    def _are_beyond(self, points: Array) -> Array:
        fit, points = self.peak.fit, self.minimiser.into_bounds(points)
        covers = [Cover.of(fit, points)]
        covers += [
            Cover(t.training, points, t.transforms)
            for t in fit.stages
            if t.training and t.transforms
        ]
        return np.any([cover.outside for cover in covers], axis=0)

    def residuals(self, name: str) -> Entry:
        """At the exact call of the best fit."""
        if (own := self._likelihoods.get(name)) is None:
            return {}
        adapter = self.peak.mode.job.session.adapters.get(name)
        residuals = own.misfits(self.peak.best_call("likelihood"), adapter.SPARE if adapter else 1)
        pieces = (p for p in self.minimiser.experiment.pieces if p.name == name)
        data = sum(piece.data for piece in pieces if isinstance(piece, Shifted)) or len(residuals)
        found = {"chi2": residuals @ residuals, "data": data}
        return found | {"residuals": residuals[: Mocks.MOST_DATA].round(3)}

    def of_likelihood(self, name: str) -> Iterator[Noted]:
        if (others := self.minimiser.experiment.without(name)).pieces:
            fits = replace(self.minimiser, experiment=others)(
                others.observed[None], self.real.points
            )
            note = BEYOND.format("it") if self._are_beyond(fits.points)[0] else None
            yield ("left_out", self._by_name(self._shifts(fits.points)[0])), note

    def of_data(self, name: str) -> Iterator[Noted]:
        minimiser, experiment = self.minimiser, self.minimiser.experiment
        shifted = (p for p in experiment.pieces if p.name == name and isinstance(p, Shifted))
        if not (pieces := [piece for piece in shifted if len(piece.rows)]):
            yield ("influential", []), "Single data are left out only of a constant covariance."
            return
        along, offsets, is_datum = self._directions(name, pieces)
        slopes = minimiser.slopes(self.real)
        matrix, pulls = experiment.fisher(self.real.values, slopes)[0], along @ slopes[0].T
        matrix += Mocks.LEAST_DAMPING * np.eye(len(matrix))
        leverages = np.einsum("ij,ji->i", pulls, np.linalg.solve(matrix, pulls.T))
        unexplained = np.maximum(1 - leverages, Mocks.LEAST_UNEXPLAINED)
        # In a long vector, only the data that may matter are fitted.
        guesses = np.abs(along @ self.real.values[0] + offsets) * leverages**0.5 / unexplained
        rows = np.sort(np.argsort(-guesses)[: Mocks.MOST_DATA])
        fits = replace(minimiser, experiment=LessOneDatum(experiment.pieces))(
            np.column_stack([along, offsets])[rows], self.real.points
        )
        shifts = self._shifts(fits.points)
        order = np.argsort(-np.abs(shifts).max(axis=1))[: Mocks.LISTED]
        beyond = rows[self._are_beyond(fits.points)].tolist()
        kind = "datum" if is_datum else "whitened residual"
        listed = [{"index": int(rows[i]), "shift": self._by_name(shifts[i])} for i in order]
        note = BEYOND.format(f"{kind} {', '.join(map(str, beyond[: Mocks.LISTED]))}")
        yield ("influential", listed), note if beyond else None
        yield ("left_out_each", {"of": kind, "index": rows, "shift": shifts.round(3)}), None

    def _directions(self, name: str, pieces: list[Shifted]) -> tuple[Array, Array, bool]:
        """The unit vectors along which each datum moves the residuals, as values (n, w).

        Also the part of the residuals along each that never changes; and whether they are known to
        be data, and not just residuals.
        """
        experiment, own = self.minimiser.experiment, self._likelihoods[name]
        size = max(piece.rows.max(initial=0) for piece in pieces) + 1
        vectors, start = np.zeros((len(experiment.squared) + 1, size)), 0
        for piece in experiment.pieces:
            if isinstance(piece, Shifted) and piece in pieces:
                vectors[start : start + piece.vectors.size, piece.rows] = piece.vectors.axes
                vectors[-1, piece.rows] = piece.vectors.outside
            start += len(piece.squared)
        adapter, root = self.peak.mode.job.session.adapters.get(name), None
        if adapter and size <= Mocks.MOST_DATA:
            root = adapter.pulls(np.eye(size), own.first)
        if root is not None:
            vectors = vectors @ root / (np.linalg.norm(root, axis=0) + 1e-300)
        return vectors[:-1].T, vectors[-1], root is not None


def prior_volume(peak: LocalMaxima) -> dict[str, float]:
    """The parameters whose posterior mean lies far from its peak, with that distance in σ."""
    prior, draws = peak.data.prior, peak.mode.draws
    shifts = (draws.mean(axis=0) - peak.best_call("posterior").point) / draws.std(axis=0)
    pairs = zip(prior.names, shifts.tolist(), strict=True)
    return {name: shift for name, shift in pairs if abs(shift) > Mocks.VOLUME_SHIFT}
