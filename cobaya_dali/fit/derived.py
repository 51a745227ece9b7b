"""Fits that ride on the same calls: derived parameters, and the response to the data."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from cobaya_dali.arrays import Array
from cobaya_dali.core import blocks
from cobaya_dali.core.coverage import whitening
from cobaya_dali.core.polynomial import Polynomial
from cobaya_dali.core.surrogate import Derived, Response
from cobaya_dali.evaluate.cache import Call
from cobaya_dali.fit.differences import with_anchor
from cobaya_dali.fit.expansion import Advice, Fit
from cobaya_dali.fit.model_selection import best_fit
from cobaya_dali.fit.residuals import Piece
from cobaya_dali.fit.training import Training
from cobaya_dali.likelihoods.adapters import Adapter

log = logging.getLogger("dali")

# A response of more numbers for each call is left out, to keep the file small.
LARGEST_RESPONSE = 20_000
# A derived parameter is spoilt if it is not finite over this share of the posterior.
UNDEFINED_SHARE = 0.01


def derived_values(calls: Sequence[Call], outputs: Sequence[str]) -> dict[str, Array]:
    """Each number of each output at `calls`; NaN where a call lacks it."""
    records, found = [call.record() for call in calls], dict[str, Array]()
    for name in outputs:
        values = [record.get(f"derived/{name}") for record in records]
        blank = np.full(next((np.shape(v) for v in values if v is not None), ()), np.nan)
        table = np.array([v if v is not None and v.shape == blank.shape else blank for v in values])
        if blank.ndim:
            found |= {
                f"{name}[{i}]": part for i, part in enumerate(table.reshape(len(calls), -1).T)
            }
        else:
            found[name] = table
    return found


def fitted_derived(
    outputs: Sequence[str], training: Training, advice: Advice, sample: Array
) -> tuple[list[Derived], dict[str, float]]:
    """The derived parameters, and their leave-one-out errors in units of their width in `sample`.

    Each is fitted on the calls at which it is finite.
    """
    table, parts = derived_values(training.calls, outputs), list[Derived]()
    errors: dict[str, float] = {}
    groups: dict[bytes, list[str]] = {}
    for name, column in table.items():
        groups.setdefault(np.isfinite(column).tobytes(), []).append(name)
    for names in groups.values():
        finite, values = np.isfinite(table[names[0]]), np.column_stack([table[n] for n in names])
        if finite.sum() <= len(advice.columns) + 2:
            errors |= dict.fromkeys(names, np.inf)
            continue
        values, weights = values[finite], training.weights[finite]
        own = replace(
            advice, edges=training.edges(training.points[finite]) if training.edges else None
        )
        polynomial, fit = _expanded(training.points[finite], weights, values, own, 0.0)
        misses = fit.leaving_out(with_anchor(values, weights.argmax())) - values
        shares = training.relief.relevance(training.heights[finite]) ** 2
        draws = polynomial(sample[:2000])
        widths = draws.std(axis=0) + 1e-10 * np.abs(draws).max(axis=0) + 1e-300
        typical = np.sqrt(np.average(misses**2, axis=0, weights=shares)) / widths
        if not finite.all():
            frame = whitening(sample)
            nearest = KDTree(frame(training.points)).query(frame(sample[:2000]))[1]
            typical += np.inf if (~finite[nearest]).mean() > UNDEFINED_SHARE else 0.0
        errors |= dict(zip(names, typical.tolist(), strict=True))
        parts.append(Derived(tuple(names), polynomial))
    return parts, errors


def expanded_derived(outputs: Sequence[str], fit: Fit, calls: Sequence[Call]) -> list[Derived]:
    """Their Taylor series, from the `calls` of a stencil."""
    table = derived_values(calls, outputs)
    kept = {name: column for name, column in table.items() if np.isfinite(column).all()}
    for name in (name for name in table if name not in kept):
        log.warning("The derived parameter %s is not finite at every call; it is NaN.", name)
    if not kept:
        return []
    rows = with_anchor(np.column_stack(list(kept.values())), 0)
    return [Derived(tuple(kept), Polynomial(fit.basis, fit.coefficients(rows)))]


def response_of(
    piece: Piece, adapter: Adapter, fit: Fit, calls: list[Call], training: Training | None
) -> Response | None:
    if piece.frame is None:
        rows = piece.rows("paper")
        if len(rows.anchor) > LARGEST_RESPONSE:
            return None
        pulls = adapter.pulls(fit.coefficients(rows.whole(calls)), piece.first)
        return None if pulls is None else Response(Polynomial(fit.basis, pulls))
    if piece.frame.lower.size > LARGEST_RESPONSE:
        return None
    data, means, precisions = piece.frame.observed, [], []
    for mean, covariance in map(piece.moments, calls):
        precision = np.linalg.inv(covariance) * data.modes[:, None, None]
        means.append((precision @ (mean - data.mean)[..., None]).ravel())
        precisions.append(blocks.pack(precision).ravel())

    def expanded(values: Array) -> Polynomial:
        if training and fit.advice:
            advice = replace(
                fit.advice, order=None, enough=0.05, memory=None if fit.advice.order else fit.memory
            )
            return _expanded(training.points, training.weights, values, advice, 1e-3)[0]
        coefficients = fit.coefficients(with_anchor(values, 0))
        return Polynomial.compressed(fit.basis, coefficients, 1e-9, _units(values))

    return Response(expanded(np.array(means)), expanded(np.array(precisions)))


def _expanded(
    points: Array, weights: Array, values: Array, advice: Advice, tolerance: float
) -> tuple[Polynomial, Fit]:
    rows, units = with_anchor(values, weights.argmax()), _units(values)
    fit = best_fit(points, weights, rows / units, advice)
    return Polynomial.compressed(fit.basis, fit.coefficients(rows), tolerance, units), fit


def _units(values: Array) -> Array:
    typical = np.median(np.abs(values - np.median(values, axis=0)), axis=0)
    return np.where(typical > 0, typical, np.ptp(values, axis=0) + np.abs(values[0]) + 1e-300)
