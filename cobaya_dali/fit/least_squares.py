"""Terms for likelihoods whose residuals or moments an adapter reads."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.cache import Call
from cobaya_dali.fit.ard import LeaveOneOut
from cobaya_dali.fit.expansion import Advice, Fit
from cobaya_dali.fit.model_selection import best_fit
from cobaya_dali.fit.part import Part
from cobaya_dali.fit.residuals import Piece, cheapest_of_best, forms_to_try
from cobaya_dali.fit.training import Training

# A form whose error is so many times the best one's sits out the next rounds, but for every third.
HOPELESS, RETRY = 5.0, 3


class GaussianFitter:
    """Fits likelihoods of the same parameters together, so that their terms merge into one."""

    def __init__(self, advice: Advice, form: str) -> None:
        self._advice = dict.fromkeys(("paper", "deviance"), advice)
        self._form, self._errors, self._rounds = form, dict[str, float](), 0

    def fit(self, pieces: Sequence[Piece], training: Training) -> Part:
        calls = training.calls
        exact = np.array([call.loglikes[[piece.index for piece in pieces]].sum() for call in calls])

        def misses(form: str, held_out: LeaveOneOut) -> Array:
            return -sum(piece.held_out_chi2(form, held_out, calls) for piece in pieces) / 2 - exact

        def error(group: list[str], held_out: LeaveOneOut) -> float:
            return min(
                training.errors(training.heights + misses(f, held_out)).typical for f in group
            )

        forms, self._rounds = forms_to_try(pieces, self._form), self._rounds + 1
        if self._rounds % RETRY and len(self._errors) == len(forms):
            forms = [f for f in forms if self._errors[f] <= HOPELESS * min(self._errors.values())]
        fits: dict[str, Fit] = {}
        # The paper and the resummed form expand the same thing, and share one fit.
        for kind in ("paper", "deviance"):
            if group := [f for f in forms if (f == "deviance") == (kind == "deviance")]:
                advice = training.advising(self._advice[kind])
                rows = joined_rows(pieces, kind, calls)
                fit = best_fit(
                    training.points, training.weights, rows, advice, partial(error, group)
                )
                self._advice[kind] = replace(advice, memory=fit.memory)
                fits |= dict.fromkeys(group, fit)
        errors = {form: error([form], fits[form].leaving_out) for form in forms}
        self._errors |= errors
        form = cheapest_of_best(errors, 0.003)
        terms = {piece.name: piece.term(form, fits[form], calls) for piece in pieces}
        of_moments = fits.get("resummed") or fits.get("paper") or fits[form]
        return Part(terms, form, fits[form], misses(form, fits[form].leaving_out), of_moments)


def joined_rows(pieces: Sequence[Piece], form: str, calls: Sequence[Call]) -> Array:
    empty = np.empty((len(calls) + 1, 0))
    return np.hstack([empty, *(piece.compressed(form, calls) for piece in pieces)])
