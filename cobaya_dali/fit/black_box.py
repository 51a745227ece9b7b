"""The term for any likelihood at all: a fit to its own ln L."""

from dataclasses import replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import MARGIN
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.core.polynomial import Polynomial
from cobaya_dali.core.terms import Fitted
from cobaya_dali.fit.ard import LeaveOneOut
from cobaya_dali.fit.expansion import Advice, Fit
from cobaya_dali.fit.gaussian_process import best_process
from cobaya_dali.fit.model_selection import best_fit
from cobaya_dali.fit.part import Part, Spec
from cobaya_dali.fit.training import Training

FORM = "fit"
# χ² is the square of residuals, so its errors grow faster with depth than theirs.
WEIGHT_POWER = 2.0
# A fit must put a far call at least so deep, in units of the posterior's edge. How much deeper
# does not matter, and no polynomial could say.
FAR = 4.0
# In units of the edge too: the floor below the best call, and the rise at twice the calls' reach.
FLOOR, STEEPNESS = 1.5, 4.0
# The rise starts so many times further out if the fit is sure there: to 1 in χ², plus this share
# of its depth. Else a posterior would creep along a ridge, a little each round.
STRETCHES, SURE_SHARE = (8.0, 5.0, 3.0, 2.0, 1.5), 0.2
# A Gaussian process is tried on so many calls at most. It may have so many times the polynomial's
# leave-one-out error, which is the least of many trials and blind to false modes.
PROCESS_CALLS, PROCESS_ALLOWANCE = 400, 2.5


class GeneralFitter:
    def __init__(self, spec: Spec, advice: Advice) -> None:
        # Order k of the residuals is order 2k of χ², and the user's `order` is of residuals.
        self._spec, self._advice = spec, replace(advice, order=None, lowest_order=2)

    def fit(self, training: Training) -> Part:
        exact = np.array([-2 * call.loglikes[self._spec.index] for call in training.calls])
        edge, values = training.relief.edge, exact
        weights = np.maximum(training.weights**WEIGHT_POWER, 1e-16)
        fit, rows = self._fitted(training, exact, values, weights)
        depths = training.relief.depth(training.heights)
        found = (
            depths + (fit.basis.at(training.points) @ fit.coefficients(rows)[:, 0] - exact) / edge
        )
        if (shallow := (depths > FAR) & (found < FAR / 2)).any():
            values = np.where(shallow, exact - (depths - FAR) * edge, exact)
            weights = np.where(shallow, training.weight_at(2 * FAR) ** WEIGHT_POWER, weights)
            fit, rows = self._fitted(training, exact, values, weights)
        term, held_out = _fenced(training, fit, rows, exact.min()), fit.leaving_out(rows)[:, 0]
        error, fewest = _error(training, exact, held_out), 2 * count_monomials(len(term.middle), 2)
        if error > self._advice.enough and fewest <= len(exact) <= PROCESS_CALLS:
            at = term.variables(training.points)
            process = best_process(at, at[training.near], weights, values)
            if _error(training, exact, process.held_out) < PROCESS_ALLOWANCE * error:
                term = replace(term, values=process.trend, bumps=process.bumps)
                held_out = process.held_out
        misses = (exact - np.maximum(held_out, term.floor)) / 2
        return Part({self._spec.name: term}, FORM, fit, misses)

    def _fitted(
        self, training: Training, exact: Array, values: Array, weights: Array
    ) -> tuple[Fit, Array]:
        anchor = values[weights.argmax()]
        rows = np.append(values - anchor, anchor)[:, None]

        def error(held_out: LeaveOneOut) -> float:
            return _error(training, exact, held_out(rows)[:, 0])

        advice = training.advising(self._advice)
        fit = best_fit(training.points, weights, rows, advice, error)
        self._advice = replace(advice, memory=fit.memory)
        return fit, rows


def _error(training: Training, exact: Array, held_out: Array) -> float:
    return training.errors(training.heights + (exact - held_out) / 2).typical


def _fenced(training: Training, fit: Fit, rows: Array, lowest: float) -> Fitted:
    assert fit.chart is not None and fit.inner is not None
    near, edge = fit.chart(training.points[training.near]), training.relief.edge
    middle, shrink = near.mean(axis=0), 1 / _sure_stretch(fit, rows, near)
    inwards = Affine(shrink * np.eye(len(middle)), (1 - shrink) * middle)
    return Fitted(
        variables=fit.chart,
        values=Polynomial(fit.inner, fit.coefficients(rows)),
        region=training.coverage(fit.chart).frame.after(inwards),
        middle=middle,
        floor=float(lowest - FLOOR * edge),
        steepness=STEEPNESS * edge,
    )


def _sure_stretch(fit: Fit, rows: Array, near: Array) -> float:
    """How many times further out than the calls `near` the fit's standard error stays small."""
    assert fit.inner is not None and fit.spread is not None
    held_out, middle = fit.leaving_out, near.mean(axis=0)
    misses = (held_out(rows) - rows[:-1] - rows[-1])[:, 0] * held_out.weights
    noise = np.sqrt(np.mean(misses**2 * np.abs(held_out.slack)))
    offsets = MARGIN * (near[:: len(near) // 100 + 1] - middle)
    for stretch in STRETCHES:
        design = fit.inner.at(middle + stretch * np.vstack([offsets, -offsets]))
        depths = np.maximum(design @ fit.coefficients(rows) - rows[-1], 0)[:, 0]
        if (noise * np.linalg.norm(design @ fit.spread, axis=1) < 1 + SURE_SHARE * depths).all():
            return stretch
    return 1.0
