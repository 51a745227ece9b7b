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
from cobaya_dali.fit.training import Training, weight_at
from cobaya_dali.progress import fired

FORM = "fit"
# χ² is the square of residuals, so its errors grow faster with depth than theirs.
WEIGHT_POWER = 2.0
# A fit must put a far call at least so deep, in units of the posterior's edge. How much deeper
# does not matter, and no polynomial could say.
CENSORED_DEPTH = 4.0
# In units of the edge too: how far χ² may fall below the best call, which leaves room for a peak
# that no call has hit; and its rise at twice the calls' reach, which leaves no mass there.
FLOOR, STEEPNESS = 1.5, 4.0
# The rise starts so many times further out if the fit is sure there: to 1 in χ², plus this share
# of its depth. Else a posterior would creep along a ridge, a little each round.
STRETCHES, SURE_SHARE = (8.0, 5.0, 3.0, 2.0, 1.5), 0.2
# A Gaussian process costs the cube of its calls, so it is tried on so many at most.
PROCESS_CALLS = 400
# It may have so many times the polynomial's leave-one-out error, which is the least of many trials
# and blind to false modes.
PROCESS_ALLOWANCE = 2.5


def fit_black_box(spec: Spec, training: Training, options: FitOptions, last: Part | None) -> Part:
    # Order k of the residuals is order 2k of χ², and the user's `order` is of residuals.
    options = replace(options, order=None, lowest_order=2)
    options = training.options(options, last.warm.get(FORM) if last else None)
    exact = values = np.array([-2 * call.loglikes[spec.index] for call in training.calls])
    weights, edge = np.maximum(training.weights**WEIGHT_POWER, 1e-16), training.scale.edge
    fit, anchored = _regression(training, options, exact, values, weights)

    depths = training.scale.depth(training.heights)
    fitted = fit.basis.at(training.points) @ fit.coefficients(anchored)[:, 0]
    shallow = (depths > CENSORED_DEPTH) & (depths + (fitted - exact) / edge < CENSORED_DEPTH / 2)
    if shallow.any():
        fired(
            "censoring",
            "%s is fitted again, with %d far calls held down.",
            spec.name,
            shallow.sum(),
        )
        values = np.where(shallow, exact - (depths - CENSORED_DEPTH) * edge, exact)
        weights = np.where(
            shallow, weight_at(np.array(2 * CENSORED_DEPTH)) ** WEIGHT_POWER, weights
        )
        fit, anchored = _regression(training, fit.options, exact, values, weights)

    term, held_out = (
        _bounded(training, fit, anchored, exact.min()),
        fit.leave_one_out(anchored)[:, 0],
    )
    error, fewest = _error(training, exact, held_out), 2 * count_monomials(len(term.middle), 2)
    if error > options.enough and fewest <= len(exact) <= PROCESS_CALLS:
        at = term.variables(training.points)
        process = best_process(at, at[training.near], weights, values)
        if _error(training, exact, process.held_out) < PROCESS_ALLOWANCE * error:
            fired("gaussian process", "It takes the place of the polynomial for %s.", spec.name)
            term = replace(term, values=process.trend, bumps=process.bumps)
            held_out = process.held_out
    misses = (exact - np.maximum(held_out, term.floor)) / 2
    return Part({spec.name: term}, FORM, fit, misses, warm={FORM: fit.options.warm})


def _regression(
    training: Training, options: FitOptions, exact: Array, values: Array, weights: Array
) -> tuple[Regression, Array]:
    anchored = anchored_at(values[:, None], weights.argmax())

    def error(held_out: LeaveOneOut) -> float:
        return _error(training, exact, held_out(anchored)[:, 0])

    return best_regression(training.points, weights, anchored, options, error), anchored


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
        floor=float(lowest - FLOOR * edge),
        steepness=STEEPNESS * edge,
    )


def _sure_stretch(fit: Regression, anchored: Array, near: Array) -> float:
    """How many times further out than the calls `near` the fit's standard error stays small."""
    held_out, middle = fit.leave_one_out, near.mean(axis=0)
    misses = (held_out(anchored) - anchored[:-1] - anchored[-1])[:, 0] * held_out.weights
    noise = np.sqrt(np.mean(misses**2 * np.abs(held_out.unexplained)))
    offsets = MARGIN * (near[:: len(near) // 100 + 1] - middle)
    for stretch in STRETCHES:
        design = fit.inner.at(middle + stretch * np.vstack([offsets, -offsets]))
        depths = np.maximum(design @ fit.coefficients(anchored) - anchored[-1], 0)[:, 0]
        if (noise * np.linalg.norm(design @ fit.spread, axis=1) < 1 + SURE_SHARE * depths).all():
            fired(
                "sure stretch", "The fit is trusted %g times further out than its calls.", stretch
            )
            return stretch
    return 1.0
