"""The papers' method: derivatives at one point, which is the fiducial or the peak."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.coverage import standardising
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.polynomial import Basis
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.objective import Call, Objective, heights_of, points_of
from cobaya_dali.evaluate.runs import Runs
from cobaya_dali.files.store import Record
from cobaya_dali.fit.emulator import Emulator, Layout, interpolate
from cobaya_dali.fit.errors import DepthScale, Errors, posterior_edge
from cobaya_dali.fit.expansion import Expansion
from cobaya_dali.fit.part import Part
from cobaya_dali.fit.residuals import cheapest_of_best, forms_to_try, joined
from cobaya_dali.fit.terms import TermFitter, Terms
from cobaya_dali.model.start import guessed_steps, is_forecast
from cobaya_dali.taylor.peak import (
    FisherScoring,
    LinearProducts,
    peak_of_products,
    peak_of_residuals,
)
from cobaya_dali.taylor.stencil import call_stencil, taylor_fit
from cobaya_dali.taylor.steps import (
    ResidualsOf,
    choose_directions,
    choose_length,
    measure_noise,
    probe_axes,
)
from cobaya_dali.tuning import Taylor

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class Series:
    """The `expansion` about `centre`, where a step of `scales` (p,) changes χ² by about 1.

    It has given the `terms`, or else the `emulator`. `logpost` runs whichever likelihoods have no
    term. `steps` (k, p) are those of the stencil, which lies in the periods of `objective`.
    """

    objective: Objective
    centre: Call
    scales: Array
    expansion: Expansion
    steps: Array
    terms: Terms
    logpost: Density
    emulator: Emulator | None = None


def taylor_series(objective: Objective, runs: Runs, shared: Record, first: Call) -> Series:
    plan = runs.plan
    if plan.nested and plan.on_calls:
        raise DALIError(
            f"Without refinement, {plan.on_calls[0].name} cannot be expanded beside a theory. "
            "Leave out `refine: false`, or set `route: residuals`."
        )
    return (
        _of_products(objective, runs, first)
        if plan.nested
        else _of_residuals(objective, runs, shared, first)
    )


def _of_residuals(objective: Objective, runs: Runs, shared: Record, centre: Call) -> Series:
    plan, prior, order = runs.plan, objective.prior, runs.plan.options.order or 2
    fitter = TermFitter.of(plan, prior, on_runs=False)
    exact = runs.total(None) if runs.names else None
    guess = guessed_steps(plan.model, prior)
    given = plan.options.steps_for(prior.names)
    noise = None

    def residuals_about(call: Call) -> ResidualsOf:
        each = fitter.anchored(shared, call).likelihoods.residuals.values()
        return lambda other: np.concatenate([one.paper_residuals(other) for one in each])

    if not is_forecast(plan.model, prior, [spec.name for spec in plan.on_calls]):
        residuals = residuals_about(centre)
        scales = probe_axes(objective, centre, residuals, guess, given).scales
        noise = measure_noise(objective, centre, residuals, scales)
        length = float(np.clip(3 * np.sqrt(noise), 1e-4, 1))
        start = FisherScoring.at(objective, centre, scales, length, residuals_about, exact)
        peak = peak_of_residuals(start, noise)
        objective, centre, guess = peak.objective, peak.centre, Taylor.AIM * peak.scales

    residuals, is_given = residuals_about(centre), ~np.isnan(given)
    axes = probe_axes(objective, centre, residuals, guess, given)
    directions, lengths = np.diag(axes.scales), np.ones(len(guess))
    if not is_given.all():
        # Noise grows with the residuals, so that of a far start says little of the peak's.
        if noise is None or noise > Taylor.NOISY:
            noise = measure_noise(objective, centre, residuals, axes.scales)
        directions = choose_directions(
            objective.prior, centre, axes, noise, given, plan.wiring.slow_first()
        )
        lengths[~is_given] = choose_length(objective, centre, residuals, directions, noise, order)
    stencil = call_stencil(objective, centre, directions, lengths, is_given, order)
    expansion = taylor_fit(stencil, centre, directions, order)
    fitter = fitter.anchored(shared, centre)

    anchored = joined(list(fitter.likelihoods.residuals.values()), "paper", stencil.calls)
    linear = expansion.basis.frame.matrix @ expansion.coefficients(anchored)[: len(guess)]
    slopes = np.maximum(np.linalg.norm(linear, axis=1), 1 / prior.largest_scales)
    scales = np.where(is_given, 1 / slopes, axes.scales)
    steps = directions * stencil.lengths[:, None]
    terms = _best_form(objective, fitter, expansion, stencil.calls, centre, exact)
    return Series(
        objective, centre, scales, expansion, steps, terms, _logpost(objective, terms, exact)
    )


def _logpost(objective: Objective, terms: Terms, exact: Density | None) -> Density:
    return objective.prior.times(
        (lambda x: terms.loglike(x) + exact(x)) if exact else terms.loglike
    )


def _best_form(
    objective: Objective,
    fitter: TermFitter,
    expansion: Expansion,
    used: list[Call],
    centre: Call,
    exact: Density | None,
) -> Terms:
    """The calls that chose the steps are not in the stencil, so they can judge the forms."""
    likelihoods = list(fitter.likelihoods.residuals.values())

    def terms(form: str) -> Terms:
        found = {one.name: one.term(form, expansion, used) for one in likelihoods}
        return Terms([Part(found, form, expansion, np.zeros(len(used)), expansion)], fitter, used)

    forms, stencil = forms_to_try(likelihoods, fitter.form), set(used)
    if len(forms) == 1 or not (unseen := [c for c in objective.answered if c not in stencil]):
        return terms(forms[0])
    tried = {form: terms(form) for form in forms}
    scale = DepthScale(centre.height, posterior_edge(len(centre.point)))
    errors = {
        form: Errors.between(
            heights_of(unseen), _logpost(objective, one, exact)(points_of(unseen)), scale
        ).typical
        for form, one in tried.items()
    }
    return tried[cheapest_of_best(errors, 1e-8)]


def _of_products(objective: Objective, runs: Runs, first: Call) -> Series:
    plan = runs.plan
    prior = objective.prior
    slow = runs.plan.slow
    order = runs.plan.options.order or 2
    given = plan.options.steps_for(prior.names)
    for j in set(np.flatnonzero(~np.isnan(given))) - set(slow):
        log.warning("%s does not reach the theory, so its step is not needed.", prior.names[j])

    def directions(sizes: Array) -> Array:
        return np.diag(np.where(np.isnan(given), sizes, given))[slow]

    def linear(calls: list[Call]) -> Density:
        return prior.times(runs.total(_through(runs, calls, 1).predict))

    guess = guessed_steps(plan.model, prior)
    peak = peak_of_products(LinearProducts.at(objective, runs, first, directions, linear, guess))
    centre, steps = peak.centre, directions(peak.scales)
    calls = call_stencil(
        objective, centre, steps, np.ones(len(slow)), ~np.isnan(given[slow]), order
    ).calls
    # Derived parameters are expanded in the sampled ones, as they are by the loop.
    picked, points = Affine.picking(slow, len(guess)), points_of(calls)
    basis = Basis(standardising(picked(points)).after(picked), order)
    expansion = Expansion(basis, np.linalg.pinv(basis.at(points), rcond=1e-9))
    terms = replace(TermFitter.of(plan, prior, on_runs=False).unfitted(), calls=calls)
    emulator = _through(runs, calls, order)
    logpost = prior.times(runs.total(emulator.predict))
    return Series(objective, centre, peak.scales, expansion, steps, terms, logpost, emulator)


def _through(runs: Runs, calls: Sequence[Call], order: int) -> Emulator:
    values = np.array([call.record()["products"] for call in calls])
    fit = interpolate(runs.inputs(points_of(calls)), values, Layout.of(runs), order)
    return Emulator.of(fit, runs, calls[0].point)
