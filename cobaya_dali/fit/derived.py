"""Derived parameters, which ride on the same calls as the terms."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.core.polynomial import Polynomial
from cobaya_dali.core.surrogate import Derived
from cobaya_dali.evaluate.objective import Call
from cobaya_dali.fit.differences import anchored_at
from cobaya_dali.fit.expansion import Expansion, FitOptions, Regression
from cobaya_dali.fit.model_selection import best_regression
from cobaya_dali.fit.training import Training
from cobaya_dali.tuning import Selection

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class DerivedFit:
    """The `parts`, and each name's r.m.s. leave-one-out error in its own units.

    `finite` (N,) says at which of the calls at `points` each had a value.
    """

    parts: Sequence[Derived] = ()
    misses: Mapping[str, float] = field(default_factory=dict)
    finite: Mapping[str, Array] = field(default_factory=dict)
    points: Array = field(default_factory=lambda: np.empty(0))

    def errors(self, sample: Array) -> dict[str, float]:
        """In units of each one's width in `sample`; infinite if undefined over part of that."""
        errors, sample = dict.fromkeys(self.finite, np.inf), sample[: Selection.WIDTH_POINTS]
        for part in self.parts:
            if not (finite := self.finite[part.names[0]]).all():
                frame = whitening(sample)
                nearest = KDTree(frame(self.points)).query(frame(sample))[1]
                if (~finite[nearest]).mean() > Selection.UNDEFINED_SHARE:
                    continue
            draws = part.values(sample)
            widths = draws.std(axis=0) + 1e-10 * np.abs(draws).max(axis=0) + 1e-300
            errors |= {n: self.misses[n] / w for n, w in zip(part.names, widths, strict=True)}
        return errors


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


def fit_derived(outputs: Sequence[str], training: Training, options: FitOptions) -> DerivedFit:
    """Each is fitted on the calls at which it is finite."""
    table, parts, misses = derived_values(training.calls, outputs), [], dict[str, float]()
    masks, groups = {n: np.isfinite(v) for n, v in table.items()}, dict[bytes, list[str]]()
    for name, mask in masks.items():
        groups.setdefault(mask.tobytes(), []).append(name)
    for names in groups.values():
        if (finite := masks[names[0]]).sum() <= len(options.columns) + 2:
            continue
        values = np.column_stack([table[name][finite] for name in names])
        points, weights = training.points[finite], training.weights[finite]
        own = replace(options, edges=training.edges(points) if training.edges else None)
        polynomial, fit = fit_columns(points, weights, values, own, 0.0)
        errors = fit.leave_one_out(anchored_at(values, weights.argmax())) - values
        shares = training.scale.relevance(training.heights[finite]) ** 2
        rms = np.sqrt(np.average(errors**2, axis=0, weights=shares))
        misses |= dict(zip(names, rms.tolist(), strict=True))
        parts.append(Derived(tuple(names), polynomial))
    return DerivedFit(parts, misses, masks, training.points)


def expanded_derived(
    outputs: Sequence[str], fit: Expansion, calls: Sequence[Call]
) -> list[Derived]:
    """Their Taylor series, from the `calls` of a stencil."""
    table = derived_values(calls, outputs)
    kept = {name: column for name, column in table.items() if np.isfinite(column).all()}
    for name in (name for name in table if name not in kept):
        log.warning("The derived parameter %s is not finite at every call; it is NaN.", name)
    if not kept:
        return []
    rows = anchored_at(np.column_stack(list(kept.values())), 0)
    return [Derived(tuple(kept), Polynomial(fit.basis, fit.coefficients(rows)))]


def fit_columns(
    points: Array, weights: Array, values: Array, options: FitOptions, tolerance: float
) -> tuple[Polynomial, Regression]:
    """Of `values` (N, n) in any units, each with an equal say; compressed to within `tolerance`."""
    anchored, units = anchored_at(values, weights.argmax()), units_of(values)
    fit = best_regression(points, weights, anchored / units, options)
    return Polynomial.compressed(fit.basis, fit.coefficients(anchored), tolerance, units), fit


def units_of(values: Array) -> Array:
    typical = np.median(np.abs(values - np.median(values, axis=0)), axis=0)
    return np.where(typical > 0, typical, np.ptp(values, axis=0) + np.abs(values[0]) + 1e-300)
