"""Weighted polynomial fits with a learnt penalty on each monomial.

The penalty is a Gaussian prior on the coefficients. Its logarithm is linear in a monomial's
powers, so a few numbers say how far each variable stays linear. They maximise the evidence.
Order and coordinates are then chosen by the leave-one-out error, which has a closed form.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack, solve_triangular
from scipy.optimize import minimize
from scipy.special import gammaln

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import standardising, whitening
from cobaya_dali.core.limits import MAX_MONOMIALS, count_monomials
from cobaya_dali.core.polynomial import Basis, exponents

MAX_AUTO_ORDER = 8
MAX_AUTO_MONOMIALS = 800
# A higher order must beat a lower one by this factor, since it extrapolates worse.
GAIN = 0.93
# The weakest penalty, relative to the data, that keeps the normal equations definite.
LOG_VARIANCE_CAP = 28.0


@dataclass(frozen=True, eq=False)
class Fit:
    """Linear maps from the values at N calls, in the layout of `Rows.whole`.

    `solve` (m, N) gives the coefficients and `leave_one_out` (N, N) each call's prediction from
    the others. `spread` (m, m) is a root of the coefficients' covariance.
    """

    basis: Basis
    solve: Array
    leave_one_out: Array | None = None
    spread: Array | None = None

    def coefficients(self, rows: Array) -> Array:
        coefficients = self.solve @ rows[:-1]
        coefficients[-1] += rows[-1]
        return coefficients

    def held_out(self, rows: Array) -> Array:
        assert self.leave_one_out is not None
        return self.leave_one_out @ rows[:-1] + rows[-1]


def best_fit(
    points: Array,
    weights: Array,
    rows: Array,
    score: Callable[[Fit], float] | None = None,
    order: int | None = None,
) -> Fit:
    """The fit of lowest `score`, by default its leave-one-out error in `rows`."""
    values = rows[:-1] * weights[:, None]
    if values.shape[1] > len(values):
        values = np.linalg.qr(values.T, mode="r").T

    def own_error(fit: Fit) -> float:
        return float(np.linalg.norm((fit.held_out(rows) - rows[:-1] - rows[-1]) * weights[:, None]))

    count = points.shape[1]
    near = points[weights >= min(0.2, np.sort(weights)[::-1][: 3 * count].min())]
    frames = [standardising(near), whitening(near)][: 1 if count == 1 else 2]
    penalties = [_initial_penalty(count) for _ in frames]
    best, lowest, misses = None, np.inf, 0
    for degree in [order] if order else _orders(count, len(points)):
        misses += 1
        bar = GAIN * lowest
        for index, frame in enumerate(frames[: 1 if degree == 1 else 2]):
            fit, penalties[index] = _fit(Basis(frame, degree), points, weights, values, penalties[index])
            error = (score or own_error)(fit)
            if best is None or error < bar:
                best, lowest, bar, misses = fit, error, error, 0
        if misses == 2 or lowest < 1e-4:
            break
    assert best is not None
    return best


def _orders(variables: int, calls: int) -> list[int]:
    limit = min(MAX_AUTO_MONOMIALS, 3 * calls)
    return [
        order
        for order in range(1, MAX_AUTO_ORDER + 1)
        if count_monomials(variables, order) <= (MAX_MONOMIALS if order <= 2 else limit)
    ]


def _traits(basis: Basis) -> Array:
    """What a monomial's log prior variance is linear in."""
    powers = exponents(basis.variables, basis.order)
    degree = powers.sum(axis=1)
    curved = (degree > 1)[:, None]
    # With this term at weight 1 the prior is the same in rotated coordinates.
    orderings = gammaln(degree + 1) - gammaln(powers + 1).sum(axis=1)
    excess = np.maximum(degree - 2, 0)
    shared = [degree <= 1, degree > 1, excess, excess**2 / 4, orderings]
    return np.column_stack([*shared, powers * curved, (powers > 0) * curved]).astype(float)


def _initial_penalty(variables: int) -> Array:
    return np.concatenate([[16.0, 9.0, -3.0, 0.0, 1.0], np.zeros(2 * variables)])


def _fit(
    basis: Basis, points: Array, weights: Array, values: Array, start: Array
) -> tuple[Fit, Array]:
    design = basis.at(points) * weights[:, None]
    norms = np.maximum(np.linalg.norm(design, axis=0), 1e-8)
    design = design / norms
    evidence = _Evidence(design, values, _traits(basis), 2 * np.log(norms))
    penalty = start
    if values.any():
        penalty = minimize(evidence, start, jac=True, method="L-BFGS-B", options={"maxfun": 25}).x
    ridge = np.diag(np.exp(-evidence.log_variances(penalty)[0] / 2))
    q, r = np.linalg.qr(np.vstack([design, ridge]))
    q = q[: len(points)]
    spread = solve_triangular(r, np.eye(len(r))) / norms[:, None]
    hat = q @ q.T
    leverage = np.diag(hat).copy()
    np.fill_diagonal(hat, 0)
    leave_one_out = hat * weights / (weights * np.maximum(1 - leverage, 1e-14))[:, None]
    return Fit(basis, spread @ q.T * weights, leave_one_out, spread), penalty


class _Evidence:
    """-2 ln (evidence) of a penalty and its gradient, with the noise level profiled out."""

    def __init__(self, design: Array, values: Array, traits: Array, offset: Array) -> None:
        self._design, self._values, self._traits, self._offset = design, values, traits, offset
        self._gram, self._projected = design.T @ design, design.T @ values
        variables = (traits.shape[1] - 5) // 2
        self._centre = _initial_penalty(variables)
        self._widths = np.concatenate([[30, 30, 5, 1, 1], np.full(2 * variables, 3.0)])

    def log_variances(self, penalty: Array) -> tuple[Array, Array]:
        """Each coefficient's log prior variance, smoothly capped, and the slope of the cap."""
        raw = np.maximum(self._traits @ penalty + self._offset, -60)
        capped = -np.logaddexp(-raw, -LOG_VARIANCE_CAP)
        return capped, np.exp(capped - raw)

    def __call__(self, penalty: Array) -> tuple[float, Array]:
        log_variances, slope = self.log_variances(penalty)
        ridge = np.exp(-log_variances)
        factor = cho_factor(self._gram + np.diag(ridge), lower=True, check_finite=False)
        coefficients = cho_solve(factor, self._projected, check_finite=False)
        shrinkage = ridge * np.square(coefficients).sum(axis=1)
        misfit = np.square(self._values - self._design @ coefficients).sum() + shrinkage.sum()
        inverse = np.tril(lapack.dtrtri(factor[0], lower=True)[0])
        calls = len(self._design)
        deviation = (penalty - self._centre) / self._widths
        value = calls * np.log(misfit) + 2 * np.log(np.diag(factor[0])).sum() + log_variances.sum()
        by_monomial = 1 - ridge * np.square(inverse).sum(axis=0) - calls * shrinkage / misfit
        gradient = self._traits.T @ (by_monomial * slope) + 2 * deviation / self._widths
        return float(value + deviation @ deviation), gradient
