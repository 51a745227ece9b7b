"""The term of one block of residuals: a regression of r₀ and of its slopes, in a few parameters."""

from dataclasses import replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import standardising
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.terms import LinearSquares, Squares, Term
from cobaya_dali.evaluate.objective import Call
from cobaya_dali.evaluate.structure import Block
from cobaya_dali.fit.ard import LeaveOneOut
from cobaya_dali.fit.differences import anchored_at
from cobaya_dali.fit.expansion import FitOptions
from cobaya_dali.fit.model_selection import best_regression
from cobaya_dali.fit.part import Part
from cobaya_dali.fit.residuals import Residuals
from cobaya_dali.fit.training import Training

FORM = "blocks"


def fit_block(
    likelihood: Residuals,
    block: Block,
    place: int,
    training: Training,
    options: FitOptions,
    last: Part | None,
) -> Part:
    """The block at the first `place` also holds the likelihood's constant."""
    calls, points = training.calls, training.points
    residuals = np.array([likelihood.paper_residuals(call)[block.rows] for call in calls])
    exact = np.square(residuals).sum(axis=1)
    linear = standardising(points[training.near][:, block.linear])
    amplitudes = linear(points[:, block.linear])
    slopes = np.array([_slopes(likelihood.name, block, call) for call in calls])
    slopes /= np.diag(linear.matrix)[:, None]
    origins = residuals - np.einsum("nk,nkr->nr", amplitudes, slopes)
    values = np.concatenate([slopes, origins[:, None]], axis=1)
    anchored = anchored_at(values.reshape(len(calls), -1), training.weights.argmax())

    def misses(held_out: LeaveOneOut) -> Array:
        found = held_out(anchored).reshape(values.shape)
        predicted = found[:, -1] + np.einsum("nk,nkr->nr", amplitudes, found[:, :-1])
        return (exact - np.square(predicted).sum(axis=1)) / 2

    def error(held_out: LeaveOneOut) -> float:
        return training.errors(training.heights + misses(held_out)).typical

    options = replace(options, columns=block.columns)
    options = training.options(options, last.warm.get(FORM) if last else None)
    fit = best_regression(points, training.weights, anchored, options, error)
    coefficients, constant = fit.coefficients(anchored), likelihood.constant * (place == 0)
    frame = linear.after(Affine.picking(block.linear, points.shape[1]))
    whole = LinearSquares(fit.basis, frame, coefficients.reshape(-1, *values.shape[1:]), constant)
    term: Term
    if len(block.linear):
        term = LinearSquares.of(fit.basis, frame, whole.tensor, constant)
    else:
        term = Squares.of(fit.basis, coefficients, constant)
    left_out, warm = misses(fit.leave_one_out), {FORM: fit.options.warm}
    return Part(
        {likelihood.name: term},
        FORM,
        fit,
        left_out,
        warm=warm,
        place=place,
        block=(block.rows, whole),
    )


def _slopes(name: str, block: Block, call: Call) -> Array:
    """Shape (linear parameters, rows)."""
    if not len(block.linear):
        return np.empty((0, len(block.rows)))
    record = call.record()
    changes = record[f"{name}/changes"][np.ix_(block.slots, block.rows)]
    return changes / record["steps"][block.linear, None]
