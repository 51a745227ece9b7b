"""Terms for Gaussian likelihoods: a regression of their residuals, in the best form."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.fit.ard import LeaveOneOut
from cobaya_dali.fit.expansion import FitOptions, Regression
from cobaya_dali.fit.model_selection import best_regression
from cobaya_dali.fit.part import Part
from cobaya_dali.fit.residuals import Residuals, cheapest_of_best, forms_to_try, joined
from cobaya_dali.fit.training import Training
from cobaya_dali.progress import fired
from cobaya_dali.tuning import Selection


def fit_least_squares(
    likelihoods: Sequence[Residuals],
    training: Training,
    options: FitOptions,
    form: str,
    last: Part | None,
) -> Part:
    """Likelihoods of the same parameters are fitted together, so that their terms merge."""
    calls, indices = training.calls, [one.index for one in likelihoods]
    exact = np.array([call.loglikes[indices].sum() for call in calls])

    def misses(form: str, held_out: LeaveOneOut) -> Array:
        return -sum(one.held_out_chi2(form, held_out, calls) for one in likelihoods) / 2 - exact

    def error(forms: list[str], held_out: LeaveOneOut) -> float:
        return min(training.errors(training.heights + misses(f, held_out)).typical for f in forms)

    forms = forms_to_try(likelihoods, form)
    known, warm, age = (last.form_errors, dict(last.warm), last.age + 1) if last else ({}, {}, 1)
    if age % Selection.FORM_RETRY and set(known) == set(forms):
        forms = [f for f in forms if known[f] <= Selection.HOPELESS_FORM * min(known.values())]
        if len(forms) < len(known):
            fired("hopeless form", "Only the forms %s are tried.", forms)
    fits: dict[str, Regression] = {}
    # The paper and the resummed form expand the same thing, and share one fit.
    for kind in ("paper", "deviance"):
        if group := [f for f in forms if (f == "deviance") == (kind == "deviance")]:
            own = training.options(options, warm.get(kind))
            values = joined(likelihoods, kind, calls)
            fit = best_regression(
                training.points, training.weights, values, own, partial(error, group)
            )
            fits, warm[kind] = fits | dict.fromkeys(group, fit), fit.options.warm
    errors = {form: error([form], fits[form].leave_one_out) for form in forms}
    best = fits[form := cheapest_of_best(errors, Selection.SAME_FORM)]
    return Part(
        terms={one.name: one.term(form, best, calls) for one in likelihoods},
        form="read" if any(one.is_read for one in likelihoods) else form,
        fit=best,
        misses=misses(form, best.leave_one_out),
        of_moments=fits.get("resummed") or fits.get("paper") or best,
        warm=warm,
        form_errors={**known, **errors},
        age=age,
    )
