"""The likelihoods that are fitted on one ledger of calls, each by the term that suits it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.surrogate import Likelihood
from cobaya_dali.core.terms import COSTLY, Fitted, Term, merged, total_chi2
from cobaya_dali.evaluate.cache import Call
from cobaya_dali.files.store import Record
from cobaya_dali.fit.black_box import GeneralFitter
from cobaya_dali.fit.derived import response_of
from cobaya_dali.fit.expansion import Advice, Fit
from cobaya_dali.fit.least_squares import GaussianFitter, joined_rows
from cobaya_dali.fit.part import Part, Spec
from cobaya_dali.fit.residuals import Piece
from cobaya_dali.fit.training import Training
from cobaya_dali.likelihoods.adapters import Adapter
from cobaya_dali.posterior.peak import curvature_at

# A likelihood is trusted past its worst call, by this share of the calls' range in χ².
HEADROOM = 0.5


@dataclass(frozen=True, eq=False)
class Terms:
    """The `parts` that were fitted to `calls`; by refinement if there is a `training`."""

    parts: list[Part]
    specs: Sequence[Spec]
    pieces: Mapping[str, Piece]
    calls: list[Call]
    training: Training | None = None

    @cached_property
    def by_name(self) -> dict[str, Term]:
        return {name: term for part in self.parts for name, term in part.terms.items()}

    @property
    def walls(self) -> tuple[Affine, ...]:
        return self.training.walls.maps if self.training else ()

    @cached_property
    def _summed(self) -> tuple[list[Term], tuple[Affine, ...]]:
        return merged(list(self.by_name.values())), self.walls

    @property
    def costly(self) -> bool:
        return sum(term.cost for term in self._summed[0]) > COSTLY

    def loglike(self, points: Array) -> Array:
        return -total_chi2(*self._summed, points) / 2

    @property
    def forced_fall(self) -> Density | None:
        """By how much ln L is made to fall beyond the calls, if any term is."""
        fitted = [term for term in self.by_name.values() if isinstance(term, Fitted)]
        return (
            (lambda x: np.sum([t.forced_rise(x) for t in fitted], axis=0) / 2) if fitted else None
        )

    @property
    def misses(self) -> Array:
        return sum((part.misses for part in self.parts), np.zeros(len(self.calls)))

    @property
    def charts(self) -> list[Affine]:
        """The fits' variables, each set once."""
        charts = [part.fit.chart for part in self.parts if part.fit.chart]
        return list({chart(self.calls[0].point).tobytes(): chart for chart in charts}.values())

    @property
    def weakest(self) -> Fit | None:
        training = self.training
        assert training is not None
        parts = sorted(
            self.parts, key=lambda p: training.errors(training.heights + p.misses).typical
        )
        return parts[-1].fit if parts else None

    def fisher(self, centre: Array, widths: Array) -> Array:
        """Of a Gaussian likelihood from its slopes, and of any other from its curvature."""
        total = np.zeros((len(centre), len(centre)))
        for part in self.parts:
            for name, term in part.terms.items():
                if part.of_moments:
                    total += self.pieces[name].fisher(
                        part.of_moments, self.calls, centre, widths / 1e3
                    )
                else:
                    total -= curvature_at(term.chi2, centre, widths / 50) / 2
        return total

    def likelihoods(self, adapters: Mapping[str, Adapter]) -> list[Likelihood]:
        """As a file holds them."""
        found, training = [], self.training
        for spec in self.specs:
            ceiling = response = None
            if training:
                tested = np.array([-2 * call.loglikes[spec.index] for call in self.calls])[
                    training.near
                ]
                ceiling = float(tested.max() + HEADROOM * np.ptp(tested) + 1)
            if spec.adapted:
                fit = next(part.fit for part in self.parts if spec.name in part.terms)
                piece = self.pieces[spec.name]
                response = response_of(piece, adapters[spec.name], fit, self.calls, training)
            found.append(Likelihood(spec.name, self.by_name[spec.name], ceiling, response))
        return found


class TermSet:
    """Fits `specs`, and is the `Surface` that a climb sees. Its fits learn from earlier ones."""

    def __init__(self, specs: Sequence[Spec], advice: Advice, form: str) -> None:
        self.specs, self.opaque = specs, not all(spec.adapted for spec in specs)
        self.columns = np.unique(np.concatenate([[], *(s.columns for s in specs)])).astype(int)
        self._general = [
            GeneralFitter(spec, replace(advice, columns=spec.columns))
            for spec in specs
            if not spec.adapted
        ]
        groups: dict[bytes, list[Spec]] = {}
        for spec in (spec for spec in specs if spec.adapted):
            groups.setdefault(spec.columns.tobytes(), []).append(spec)
        self._gaussian = [
            (GaussianFitter(replace(advice, columns=group[0].columns), form), group)
            for group in groups.values()
        ]
        self.pieces: dict[str, Piece] = {}

    def anchor(self, first: Record, centre: Call) -> None:
        """Take the data from the `first` record of a ledger, and expand about `centre`."""
        self._first, adapted = first, (spec for spec in self.specs if spec.adapted)
        self.pieces = {spec.name: Piece(spec.name, spec.index, first, centre) for spec in adapted}

    def rows(self, calls: Sequence[Call], centre: Call) -> tuple[Array, Array]:
        if not all(piece.is_anchored_near(centre) for piece in self.pieces.values()):
            self.anchor(self._first, centre)
        rows = joined_rows(list(self.pieces.values()), "deviance", [*calls, centre])
        general = [spec.index for spec in self.specs if not spec.adapted]
        chi2 = np.array([-2 * call.loglikes[general].sum() for call in (*calls, centre)])
        return np.vstack([rows[:-2] - rows[-2], rows[-2] + rows[-1]]), chi2[:-1] - chi2[-1]

    def fit(self, training: Training) -> Terms:
        parts = [
            fitter.fit([self.pieces[spec.name] for spec in group], training)
            for fitter, group in self._gaussian
        ]
        parts += [fitter.fit(training) for fitter in self._general]
        return Terms(parts, self.specs, self.pieces, training.calls, training)
