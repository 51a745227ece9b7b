"""Bayesian linear regression with automatic relevance determination (MacKay 1992).

The weighted values are y = Φ c + noise, and each coefficient has a Gaussian prior of variance
v = exp(traits @ penalty) times the noise's. A monomial's traits are its degree and its powers, so
a few numbers say how far each variable stays linear. They maximise the marginal likelihood,

    -2 ln p(y) = N ln(yᵀ K⁻¹ y) + ln det K + constant,    K = I + Φ diag(v) Φᵀ,

in which the level of the noise has been profiled out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.special import gammaln

from cobaya_dali.arrays import Array
from cobaya_dali.core.polynomial import Basis, factor_table, powers_in
from cobaya_dali.tuning import Selection


@dataclass(frozen=True, eq=False)
class Weighted:
    """Calls at `points` with `weights`, and their `values` times those weights."""

    points: Array
    weights: Array
    values: Array


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """Cross-validation in closed form: a call's miss is (y - H y) / (1 - h), for the hat matrix H.

    `leftover` applies I - H to weighted values, and `unexplained` (N,) is its diagonal, 1 - h.
    """

    leftover: Callable[[Array], Array]
    unexplained: Array
    weights: Array

    def __call__(self, anchored: Array) -> Array:
        """Each call's values (N, n), as the fit to the others predicts them."""
        misses = self.leftover(anchored[:-1] * self.weights[:, None])
        shares = self.weights * np.maximum(self.unexplained, 1e-15)
        return anchored[:-1] + anchored[-1] - misses / shares[:, None]


def initial_penalty(variables: int) -> Array:
    return np.append(Selection.PENALTY_CENTRE, np.zeros(2 * variables))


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


@dataclass(frozen=True, eq=False)
class Solution:
    """The regression under one penalty, whose -2 ln (marginal likelihood) is `cost`.

    `root` is the inverse Cholesky factor of K if it was solved `over_calls`, and else that of the
    coefficients' precision. `capping` (m,) is the slope of the cap on their log `variances`.
    """

    cost: float
    design: Array
    variances: Array
    capping: Array
    over_calls: bool
    root: Array
    coefficients: Array
    residuals: Array
    misfit: float

    @cached_property
    def _whitened(self) -> Array:
        return self.root @ self.design

    def by_log_variance(self) -> Array:
        """The gradient (m,) of the cost in the coefficients' log variances, before their cap."""
        if self.over_calls:
            determined = self.variances * np.einsum("ij,ij->j", self._whitened, self._whitened)
        else:
            determined = 1 - np.einsum("ij,ij->j", self.root, self.root) / self.variances
        shrinkage = np.einsum("ij,ij->i", self.coefficients, self.coefficients) / self.variances
        return (determined - len(self.design) * shrinkage / self.misfit) * self.capping

    def by_design(self) -> Array:
        """Its gradient (N, m) in the logarithm of each entry of the design matrix."""
        if self.over_calls:
            solved = self.root.T @ self._whitened * self.variances
        else:
            solved = self.design @ self.root.T @ self.root
        pull = self.residuals @ self.coefficients.T * (len(self.design) / self.misfit)
        return 2 * self.design * (solved - pull)

    def leave_one_out(self, weights: Array) -> LeaveOneOut:
        root = self.root
        if self.over_calls:
            return LeaveOneOut(lambda y: root.T @ (root @ y), np.square(root).sum(axis=0), weights)
        return leaving_out(self.design @ root.T, weights)


class MarginalLikelihood:
    """Of `data` in a `basis`, worked out over the calls or the monomials, whichever are fewer.

    The columns of the `design` (N, m) are scaled to unit length, from their `norms`.
    """

    def __init__(self, basis: Basis, data: Weighted, traits: Array | None = None) -> None:
        design = basis.at(data.points) * data.weights[:, None]
        self.norms = np.maximum(np.sqrt(np.einsum("ij,ij->j", design, design)), 1e-8)
        self.design, self._values = design / self.norms, data.values
        if traits is None and basis.kept is not None:
            traits = _traits(basis.kept, basis.variables)
        self.traits = _all_traits(basis.variables, basis.order) if traits is None else traits
        self._over_calls = len(design) < basis.size
        if not self._over_calls:
            self._gram, self._projected = self.design.T @ self.design, self.design.T @ data.values
        self._centre = initial_penalty(basis.variables)
        self._widths = np.append(
            Selection.PENALTY_WIDTHS, np.full(2 * basis.variables, Selection.VARIABLE_WIDTH)
        )

    def learn(self, start: Array, effort: int) -> Array:
        """A better penalty, from about `effort` trials."""
        if not self._values.any():
            return start

        def cost(penalty: Array) -> tuple[float, Array]:
            return self.with_hyperprior(penalty, self.solve(penalty))

        options = {"maxfun": effort, "ftol": 1e-5, "gtol": 0.05}
        return minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x

    def log_variances(self, penalty: Array) -> tuple[Array, Array]:
        """Each coefficient's log prior variance, smoothly capped, and the slope of the cap."""
        raw = np.maximum(self.traits @ penalty + 2 * np.log(self.norms), -60)
        capped = -np.logaddexp(-raw, -Selection.LOG_VARIANCE_CAP)
        return capped, np.exp(capped - raw)

    def solve(self, penalty: Array) -> Solution:
        log_variances, capping = self.log_variances(penalty)
        variances, values, design = np.exp(log_variances), self._values, self.design
        if self._over_calls:
            scaled = design * np.sqrt(variances)
            root, log_det = inverse_root(scaled @ scaled.T, 1.0)
            whitened = root @ values
            misfit, residuals = np.vdot(whitened, whitened), root.T @ whitened
            coefficients = variances[:, None] * (design.T @ residuals)
        else:
            root, log_det = inverse_root(self._gram.copy(), 1 / variances)
            log_det += log_variances.sum()
            coefficients = root.T @ (root @ self._projected)
            residuals = values - design @ coefficients
            misfit = np.vdot(residuals, residuals) + (coefficients**2 / variances[:, None]).sum()
        cost = float(len(values) * np.log(misfit + 1e-300) + log_det)
        return Solution(
            cost,
            design,
            variances,
            capping,
            self._over_calls,
            root,
            coefficients,
            residuals,
            misfit,
        )

    def with_hyperprior(self, penalty: Array, solution: Solution) -> tuple[float, Array]:
        """The cost of its `solution` under the prior of `penalty` itself, and the gradient."""
        deviation = (penalty - self._centre) / self._widths
        gradient = self.traits.T @ solution.by_log_variance() + 2 * deviation / self._widths
        return solution.cost + deviation @ deviation, gradient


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
