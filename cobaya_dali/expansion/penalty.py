"""Learning the penalty of a polynomial fit, by maximising the evidence.

The penalty is a Gaussian prior on the coefficients. Its logarithm is linear in a monomial's
powers, so a few numbers say how far each variable stays linear.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.optimize import minimize
from scipy.special import expit, gammaln

from cobaya_dali.arrays import Array
from cobaya_dali.core.polynomial import Affine, Basis, exponents

# The weakest penalty, relative to the data, that keeps the normal equations definite.
LOG_VARIANCE_CAP = 28.0
# The expected slope of a ramp along a standardised parameter. The prior favours zeros.
RAMP_SLOPE = 4.0


@dataclass(frozen=True, eq=False)
class Data:
    """Calls at `points` with `weights`, and their `values` times those weights."""

    points: Array
    weights: Array
    values: Array


def initial_penalty(variables: int) -> Array:
    return np.concatenate([[16.0, 9.0, -3.0, 0.0, 1.0], np.zeros(2 * variables)])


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


class Evidence:
    """-2 ln (evidence) as a function of the penalty, with the noise level profiled out."""

    def __init__(self, basis: Basis, data: Data, traits: Array | None = None) -> None:
        design = basis.at(data.points) * data.weights[:, None]
        self.norms = np.maximum(np.linalg.norm(design, axis=0), 1e-8)
        self.design, self._values = design / self.norms, data.values
        self.traits = _traits(basis) if traits is None else traits
        self._gram, self._projected = self.design.T @ self.design, self.design.T @ data.values
        self._centre = initial_penalty(basis.variables)
        self._widths = np.concatenate([[30, 30, 5, 1, 1], np.full(2 * basis.variables, 3.0)])

    def learn(self, start: Array) -> Array:
        if not self._values.any():
            return start
        return minimize(self, start, jac=True, method="L-BFGS-B", options={"maxfun": 25}).x

    def log_variances(self, penalty: Array) -> tuple[Array, Array]:
        """Each coefficient's log prior variance, smoothly capped, and the slope of the cap."""
        raw = np.maximum(self.traits @ penalty + 2 * np.log(self.norms), -60)
        capped = -np.logaddexp(-raw, -LOG_VARIANCE_CAP)
        return capped, np.exp(capped - raw)

    def __call__(self, penalty: Array) -> tuple[float, Array]:
        log_variances, slope = self.log_variances(penalty)
        ridge, calls = np.exp(-log_variances), len(self.design)
        factor = cho_factor(self._gram + np.diag(ridge), lower=True, check_finite=False)
        coefficients = cho_solve(factor, self._projected, check_finite=False)
        residuals = self._values - self.design @ coefficients
        shrinkage = ridge * np.square(coefficients).sum(axis=1)
        misfit = np.square(residuals).sum() + shrinkage.sum()
        inverse = np.tril(lapack.dtrtri(factor[0], lower=True)[0])
        self._latest = inverse, residuals * calls / misfit, coefficients
        deviation = (penalty - self._centre) / self._widths
        value = calls * np.log(misfit) + 2 * np.log(np.diag(factor[0])).sum() + log_variances.sum()
        by_monomial = 1 - ridge * np.square(inverse).sum(axis=0) - calls * shrinkage / misfit
        gradient = self.traits.T @ (by_monomial * slope) + 2 * deviation / self._widths
        return float(value + deviation @ deviation), gradient

    def by_design(self) -> Array:
        """The latest value's gradient in the logarithm of each entry of the design matrix."""
        inverse, residuals, coefficients = self._latest
        return 2 * self.design * (self.design @ inverse.T @ inverse - residuals @ coefficients.T)


def tune_ramps(basis: Basis, data: Data, white: Affine, sizes: Array) -> tuple[Affine, float]:
    """Move the ramps of `basis` together with the penalty; return them, and -2 ln (evidence).

    `white` whitens the points, and `sizes` are the parameters' standard deviations.
    """
    count = basis.variables - basis.ramps
    plain = Affine(basis.frame.matrix[:, :count], basis.frame.shift[:count])
    z = np.column_stack([white(data.points), np.ones(len(data.points))])
    start = np.linalg.lstsq(z, basis.frame(data.points)[:, count:], rcond=None)[0]
    powers = exponents(basis.variables, basis.order)[:, count:]
    first, standard = Evidence(basis, data), white.matrix * sizes[:, None] / RAMP_SLOPE

    def ramps_at(numbers: Array) -> tuple[Array, Affine]:
        slopes = numbers[: start.size].reshape(start.shape)
        return slopes, Affine(slopes[:-1], slopes[-1]).after(white)

    def loss(numbers: Array) -> tuple[float, Array]:
        slopes, ramps = ramps_at(numbers)
        evidence = Evidence(replace(basis, frame=plain.beside(ramps)), data, first.traits)
        value, by_penalty = evidence(numbers[start.size :])
        by_slopes = z.T @ (evidence.by_design() @ powers * expit(-z @ slopes))
        steepness = standard @ slopes[:-1]
        rounded = np.sqrt(steepness**2 + 0.01)
        by_slopes[:-1] += standard.T @ (2 * steepness / rounded)
        return value + 2 * rounded.sum(), np.append(by_slopes, by_penalty)

    numbers = np.append(start, first.learn(initial_penalty(basis.variables)))
    best = minimize(loss, numbers, jac=True, method="L-BFGS-B", options={"maxfun": 80})
    return ramps_at(best.x)[1], float(best.fun)
