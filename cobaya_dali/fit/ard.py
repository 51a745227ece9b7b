"""Learning the penalty of a polynomial fit, by maximising the evidence.

The penalty is a Gaussian prior on the coefficients. Its logarithm is linear in a monomial's
powers, so a few numbers say how far each variable stays linear.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.special import gammaln

from cobaya_dali.arrays import Array
from cobaya_dali.core.polynomial import Basis, factor_table, powers_in

# The weakest penalty, relative to the data, that keeps the normal equations definite.
LOG_VARIANCE_CAP = 28.0


@dataclass(frozen=True, eq=False)
class Data:
    """Calls at `points` with `weights`, and their `values` times those weights."""

    points: Array
    weights: Array
    values: Array


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """`leftover` maps weighted values to what a fit leaves of them; `slack` is its diagonal."""

    leftover: Callable[[Array], Array]
    slack: Array
    weights: Array

    def __call__(self, rows: Array) -> Array:
        """Each call's values as the fit to the others predicts them, for rows as `Rows.whole`."""
        misses = self.leftover(rows[:-1] * self.weights[:, None])
        return (
            rows[:-1] + rows[-1] - misses / (self.weights * np.maximum(self.slack, 1e-15))[:, None]
        )


def initial_penalty(variables: int) -> Array:
    return np.concatenate([[16.0, 9.0, -3.0, 0.0, 1.0], np.zeros(2 * variables)])


def _traits(factors: Array, variables: int) -> Array:
    """What a monomial's log prior variance is linear in."""
    powers = powers_in(factors, variables)
    degree = powers.sum(axis=1)
    curved = (degree > 1)[:, None]
    # With this term at weight 1 the prior is the same in rotated coordinates.
    orderings = gammaln(degree + 1) - gammaln(powers + 1).sum(axis=1)
    excess = np.maximum(degree - 2, 0)
    shared = [degree <= 1, degree > 1, excess, excess**2 / 4, orderings]
    return np.column_stack([*shared, powers * curved, (powers > 0) * curved]).astype(float)


@cache
def _all_traits(variables: int, order: int) -> Array:
    return _traits(factor_table(variables, order), variables)


def likeliest_monomials(variables: int, order: int, penalty: Array, most: int) -> Array:
    """About the `most` monomials from which `penalty` expects most, as `Basis.kept`."""
    rows = np.pad(factor_table(variables, 2), ((0, 0), (0, order - 2)), constant_values=variables)
    for degree in range(2, order):
        grown = np.repeat(rows[(rows < variables).sum(axis=1) == degree], variables, axis=0)
        grown[:, degree] = np.resize(np.arange(variables), len(grown))
        rows = _distinct(np.vstack([rows, np.sort(grown, axis=1)]), variables)
        powers = powers_in(rows, variables)
        # The mean square of z^k is (2k - 1)!! for a Gaussian.
        sizes = (gammaln(2 * powers + 1) - gammaln(powers + 1) - powers * np.log(2)).sum(axis=1)
        expected = np.where(powers.sum(axis=1) > 1, _traits(rows, variables) @ penalty + sizes, 1e9)
        rows = rows[np.argsort(-expected, kind="stable")[:most]]
    shortened = [np.where(np.arange(order) < k, rows, variables) for k in range(order + 1)]
    rows = _distinct(np.vstack(shortened), variables)
    degrees = (rows < variables).sum(axis=1)
    return rows[np.argsort(np.where(degrees, degrees, order + 1), kind="stable")]


def _distinct(rows: Array, variables: int) -> Array:
    """Each row once. Read as one number, a row sorts many times faster."""
    digits = (variables + 1) ** np.arange(rows.shape[1], dtype=np.int64)[::-1]
    return rows[np.unique(rows @ digits, return_index=True)[1]]


class Evidence:
    """-2 ln (evidence) as a function of the penalty, with the noise level profiled out.

    It is worked out over the calls or over the monomials, whichever are fewer.
    """

    def __init__(self, basis: Basis, data: Data, traits: Array | None = None) -> None:
        design = basis.at(data.points) * data.weights[:, None]
        self.norms = np.maximum(np.sqrt(np.einsum("ij,ij->j", design, design)), 1e-8)
        self.design, self._data = design / self.norms, data
        if traits is None and basis.kept is not None:
            traits = _traits(basis.kept, basis.variables)
        self.traits = _all_traits(basis.variables, basis.order) if traits is None else traits
        self._over_calls = len(design) < basis.size
        if not self._over_calls:
            self._gram, self._projected = self.design.T @ self.design, self.design.T @ data.values
        self._centre = initial_penalty(basis.variables)
        self._widths = np.concatenate([[30, 30, 5, 1, 1], np.full(2 * basis.variables, 3.0)])

    def learn(self, start: Array, effort: int) -> Array:
        """A better penalty, from about `effort` trials."""
        if not self._data.values.any():
            return start
        options = {"maxfun": effort, "ftol": 1e-5, "gtol": 0.05}
        return minimize(self, start, jac=True, method="L-BFGS-B", options=options).x

    def log_variances(self, penalty: Array) -> tuple[Array, Array]:
        """Each coefficient's log prior variance, smoothly capped, and the slope of the cap."""
        raw = np.maximum(self.traits @ penalty + 2 * np.log(self.norms), -60)
        capped = -np.logaddexp(-raw, -LOG_VARIANCE_CAP)
        return capped, np.exp(capped - raw)

    def value(self, penalty: Array) -> float:
        """Without the gradient, and without the prior of the penalty itself."""
        log_variances = self.log_variances(penalty)[0]
        self._variances, values = np.exp(log_variances), self._data.values
        if self._over_calls:
            scaled = self.design * np.sqrt(self._variances)
            self._root, log_det = inverse_root(scaled @ scaled.T, 1.0)
            whitened = self._root @ values
            self._misfit, self._residuals = np.vdot(whitened, whitened), self._root.T @ whitened
            self._coefficients = self._variances[:, None] * (self.design.T @ self._residuals)
        else:
            self._root, log_det = inverse_root(self._gram.copy(), 1 / self._variances)
            log_det += log_variances.sum()
            self._coefficients = self._root.T @ (self._root @ self._projected)
            self._residuals = values - self.design @ self._coefficients
            self._misfit = np.vdot(self._residuals, self._residuals) + self._shrinkage.sum()
        return float(len(values) * np.log(self._misfit + 1e-300) + log_det)

    @property
    def _shrinkage(self) -> Array:
        return np.einsum("ij,ij->i", self._coefficients, self._coefficients) / self._variances

    def __call__(self, penalty: Array) -> tuple[float, Array]:
        value, deviation = self.value(penalty), (penalty - self._centre) / self._widths
        if self._over_calls:
            self._seen = self._root @ self.design
            determined = self._variances * np.einsum("ij,ij->j", self._seen, self._seen)
        else:
            determined = 1 - np.einsum("ij,ij->j", self._root, self._root) / self._variances
        by_monomial = determined - len(self.design) * self._shrinkage / self._misfit
        gradient = self.traits.T @ (by_monomial * self.log_variances(penalty)[1])
        return value + deviation @ deviation, gradient + 2 * deviation / self._widths

    def by_design(self) -> Array:
        """The latest value's gradient in the logarithm of each entry of the design matrix."""
        if self._over_calls:
            solved = self._root.T @ self._seen * self._variances
        else:
            solved = self.design @ self._root.T @ self._root
        pull = self._residuals @ self._coefficients.T * (len(self.design) / self._misfit)
        return 2 * self.design * (solved - pull)

    def leave_one_out(self, penalty: Array) -> LeaveOneOut:
        self.value(penalty)
        root, weights = self._root, self._data.weights
        if self._over_calls:
            return LeaveOneOut(lambda y: root.T @ (root @ y), np.square(root).sum(axis=0), weights)
        return leaving_out(self.design @ root.T, weights)


def leaving_out(q: Array, weights: Array) -> LeaveOneOut:
    """For a fit whose hat matrix is q qᵀ."""
    return LeaveOneOut(lambda y: y - q @ (q.T @ y), 1 - np.einsum("ij,ij->i", q, q), weights)


def inverse_root(matrix: Array, diagonal: Array | float) -> tuple[Array, float]:
    """L⁻¹ and ln det, for L Lᵀ = `matrix` + `diagonal`."""
    entries = matrix.reshape(-1)[:: len(matrix) + 1]
    entries += diagonal
    for _ in range(20):
        lower, failed = lapack.dpotrf(matrix, lower=True)
        if not failed:
            break
        entries += 1e-13 * entries.max()
    log_det = 2 * float(np.log(lower.diagonal()).sum())
    return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0], log_det
