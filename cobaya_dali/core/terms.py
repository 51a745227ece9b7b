"""One likelihood's approximate -2 ln L, in the two shapes that the forms come down to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas

from cobaya_dali.arrays import Array
from cobaya_dali.core import blocks
from cobaya_dali.core.gaussian import Observed
from cobaya_dali.core.polynomial import Basis, Polynomial

# The `cost` of a point past which sampling is done sparingly.
COSTLY = 400_000


@dataclass(frozen=True, eq=False)
class Squares:
    """-2 ln L = |factor @ monomials|² + constant: the paper and the deviance form.

    `factor` is upper triangular with fewer rows than monomials, whatever the size of the data.
    """

    basis: Basis
    factor: Array
    constant: float

    def __post_init__(self) -> None:
        if self.factor.shape[1] != self.basis.size:
            raise ValueError("the factor does not match the basis")

    @classmethod
    def of(cls, basis: Basis, coefficients: Array, constant: float) -> "Squares":
        """Compress the residuals monomials @ `coefficients` (m, n)."""
        factor = blocks.triangle_of(coefficients.T)
        if len(factor) == basis.size:
            # The last row holds the constant monomial alone.
            factor, constant = factor[:-1], constant + factor[-1, -1] ** 2
        return cls(basis, np.ascontiguousarray(factor), float(constant))

    @property
    def cost(self) -> int:
        """Multiplications for one point."""
        return self.factor.size

    def chi2_at_point(self, point: Array) -> float:
        residuals = self.factor.dot(self.basis.at_point(point))
        return float(residuals.dot(residuals)) + self.constant

    def chi2(self, points: Array) -> Array:
        out = np.empty(len(points))
        rows, size = self.factor.shape
        # The triangular product halves the work, but only where the triangle is nearly whole.
        triangle = np.pad(self.factor, ((0, size - rows), (0, 0))).T if 2 * rows > size else None
        for chunk, monomials in self.basis.in_chunks(points):
            if triangle is None:
                residuals = self.factor @ monomials
            else:
                residuals = blas.dtrmm(1, triangle, monomials.T, side=1, lower=1, overwrite_b=1).T
            np.einsum("ij,ij->j", residuals, residuals, out=out[chunk])
        out += self.constant
        return out

    def scaled(self, factor: float) -> "Squares":
        return Squares(self.basis, self.factor * np.sqrt(factor), self.constant * factor)


@dataclass(frozen=True, eq=False)
class Resummed:
    """Polynomials for the whitened mean and covariance, put into the exact Gaussian."""

    moments: Polynomial
    data: Observed
    constant: float

    @property
    def cost(self) -> int:
        return resummed_cost(self.data)

    def chi2_at_point(self, point: Array) -> float:
        return float(chi2_of_moments(self.moments(point), self.data)) + self.constant

    def chi2(self, points: Array) -> Array:
        out = np.empty(len(points))
        for chunk, monomials in self.moments.basis.in_chunks(points, 4 * self.moments.width):
            out[chunk] = chi2_of_moments(self.moments.combine(monomials.T), self.data)
        return out + self.constant

    def scaled(self, factor: float) -> "Resummed":
        data = replace(self.data, modes=self.data.modes * factor)
        return Resummed(self.moments, data, self.constant * factor)


Term = Squares | Resummed


def resummed_cost(data: Observed) -> int:
    """The time of the exact Gaussian at one point, in multiplications of a matrix product."""
    count, size = data.mean.shape
    return count * (200 * size**2 + size**3)


def chi2_of_moments(values: Array, data: Observed) -> Array:
    """-2 ln L for vectors of means and packed covariances; infinite where one is no covariance."""
    count, size = data.mean.shape
    stack = values.shape[:-1]
    mean = values[..., : count * size].reshape(*stack, count, size)
    covariance = blocks.unpack(values[..., count * size :].reshape(*stack, -1, count), size)
    chi2 = data.chi2(mean, blocks.cholesky(covariance))
    return np.where(np.isnan(chi2), np.inf, chi2)


def merged(terms: Sequence[Term]) -> list[Term]:
    """The same sum with fewer terms: squares on one basis are stacked and compressed again."""
    groups: dict[tuple[object, ...], list[Squares]] = {}
    out: list[Term] = []
    for term in terms:
        if isinstance(term, Squares):
            frame = term.basis.frame
            key = (term.basis.order, frame.matrix.tobytes(), frame.shift.tobytes())
            groups.setdefault(key, []).append(term)
        else:
            out.append(term)
    for first, *others in groups.values():
        if others:
            rows = np.vstack([term.factor for term in (first, *others)])
            first = Squares.of(first.basis, rows.T, sum(t.constant for t in (first, *others)))
        out.append(first)
    return out
