"""The term for any likelihood at all: a regression of its own χ², held down beyond its calls."""

from dataclasses import replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import MARGIN
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.core.polynomial import Polynomial
from cobaya_dali.core.terms import Fitted
from cobaya_dali.evaluate.plan import Spec
from cobaya_dali.fit.ard import LeaveOneOut
from cobaya_dali.fit.differences import anchored_at
from cobaya_dali.fit.expansion import FitOptions, Regression
from cobaya_dali.fit.gaussian_process import best_process
from cobaya_dali.fit.model_selection import best_regression
from cobaya_dali.fit.part import Part
from cobaya_dali.fit.training import Training
from cobaya_dali.progress import fired
from cobaya_dali.tuning import BlackBox

FORM = "fit"


def fit_black_box(spec: Spec, training: Training, options: FitOptions, last: Part | None) -> Part:
    # Order k of the residuals is order 2k of χ², and the user's `order` is of residuals.
    options = replace(options, order=None, lowest_order=2)
    options = training.options(options, last.warm.get(FORM) if last else None)
    exact = np.array([-2 * call.loglikes[spec.index] for call in training.calls])
    weights = np.maximum(training.weights**BlackBox.WEIGHT_POWER, 1e-16)
    anchored = anchored_at(exact[:, None], weights.argmax())

    def score(held_out: LeaveOneOut) -> float:
        return _error(training, exact, held_out(anchored)[:, 0])

    fit = best_regression(training.points, weights, anchored, options, score)
    term = _bounded(training, fit, anchored, exact.min())
    held_out = fit.leave_one_out(anchored)[:, 0]
    error, fewest = _error(training, exact, held_out), 2 * count_monomials(len(term.middle), 2)
    if error > options.enough and fewest <= len(exact) <= BlackBox.PROCESS_CALLS:
        at = term.variables(training.points)
        process = best_process(at, at[training.near], weights, exact)
        if _error(training, exact, process.held_out) < BlackBox.PROCESS_ALLOWANCE * error:
            fired("gaussian process", "It takes the place of the polynomial for %s.", spec.name)
            term = replace(term, values=process.trend, bumps=process.bumps)
            held_out = process.held_out
    misses = (exact - np.maximum(held_out, term.floor)) / 2
    return Part({spec.name: term}, FORM, fit, misses, warm={FORM: fit.options.warm})


def _error(training: Training, exact: Array, held_out: Array) -> float:
    return training.errors(training.heights + (exact - held_out) / 2).typical


def _bounded(training: Training, fit: Regression, anchored: Array, lowest: float) -> Fitted:
    near, edge = fit.transform(training.points[training.near]), training.scale.edge
    middle, shrink = near.mean(axis=0), 1 / _sure_stretch(fit, anchored, near)
    inwards = Affine(shrink * np.eye(len(middle)), (1 - shrink) * middle)
    return Fitted(
        variables=fit.transform,
        values=Polynomial(fit.inner, fit.coefficients(anchored)),
        region=training.region(fit.transform).frame.after(inwards),
        middle=middle,
        floor=float(lowest - BlackBox.FLOOR * edge),
        steepness=BlackBox.STEEPNESS * edge,
    )


def _sure_stretch(fit: Regression, anchored: Array, near: Array) -> float:
    """How many times further out than the calls `near` the fit's standard error stays small."""
    held_out, middle = fit.leave_one_out, near.mean(axis=0)
    misses = (held_out(anchored) - anchored[:-1] - anchored[-1])[:, 0] * held_out.weights
    noise = np.sqrt(np.mean(misses**2 * np.abs(held_out.unexplained)))
    offsets = MARGIN * (near[:: len(near) // 100 + 1] - middle)
    for stretch in BlackBox.STRETCHES:
        design = fit.inner.at(middle + stretch * np.vstack([offsets, -offsets]))
        depths = np.maximum(design @ fit.coefficients(anchored) - anchored[-1], 0)[:, 0]
        if (
            noise * np.linalg.norm(design @ fit.spread, axis=1) < 1 + BlackBox.SURE_SHARE * depths
        ).all():
            fired(
                "sure stretch", "The fit is trusted %g times further out than its calls.", stretch
            )
            return stretch
    return 1.0
