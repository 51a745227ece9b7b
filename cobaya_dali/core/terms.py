"""One likelihood's approximate -2 ln L, as a sum of squares, a Gaussian or a plain fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas

from cobaya_dali.arrays import Array
from cobaya_dali.core import blocks
from cobaya_dali.core.bumps import Bumps
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.gaussian import Observed
from cobaya_dali.core.modes import TermByMode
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
        triangle = self._triangle
        for chunk, monomials in self.basis.in_chunks(points):
            if triangle is None:
                residuals = self.factor @ monomials
            else:
                residuals = blas.dtrmm(1, triangle, monomials.T, side=1, lower=1, overwrite_b=1).T
            np.einsum("ij,ij->j", residuals, residuals, out=out[chunk])
        out += self.constant
        return out

    @cached_property
    def _triangle(self) -> Array | None:
        """The triangular product halves the work, but only where the triangle is nearly whole."""
        rows, size = self.factor.shape
        return np.pad(self.factor, ((0, size - rows), (0, 0))).T if 2 * rows > size else None

    def scaled(self, factor: float) -> "Squares":
        return Squares(self.basis, self.factor * np.sqrt(factor), self.constant * factor)


@dataclass(frozen=True, eq=False)
class LinearSquares:
    """-2 ln L = |r|² + constant, for residuals r that are linear in the k coordinates `linear`.

    `tensor` (m, k + 1, n) expands their slopes by those, and last their value where those are 0.
    """

    basis: Basis
    linear: Affine
    tensor: Array
    constant: float

    def __post_init__(self) -> None:
        if self.tensor.shape[:2] != (self.basis.size, len(self.linear.shift) + 1):
            raise ValueError("the tensor does not match the basis")

    @classmethod
    def of(cls, basis: Basis, linear: Affine, tensor: Array, constant: float) -> "LinearSquares":
        """Rotated to no more residuals than there are coefficients for each."""
        rows = blocks.triangle_of(tensor.reshape(-1, tensor.shape[2]).T).T
        return cls(basis, linear, rows.reshape(*tensor.shape[:2], -1).copy(), float(constant))

    @property
    def cost(self) -> int:
        return self.tensor.size

    def chi2_at_point(self, point: Array) -> float:
        return float(self.chi2(point[None])[0])

    def chi2(self, points: Array) -> Array:
        out, flat = np.empty(len(points)), self.tensor.reshape(len(self.tensor), -1)
        for chunk, monomials in self.basis.in_chunks(points, flat.shape[1]):
            values = (monomials.T @ flat).reshape(-1, *self.tensor.shape[1:])
            residuals = values[:, -1] + (self.linear(points[chunk])[:, None] @ values[:, :-1])[:, 0]
            out[chunk] = np.einsum("ij,ij->i", residuals, residuals)
        return out + self.constant

    def scaled(self, factor: float) -> "LinearSquares":
        return replace(self, tensor=self.tensor * np.sqrt(factor), constant=self.constant * factor)


@dataclass(frozen=True, eq=False)
class Summed:
    """The sum of some `terms`, one for each block of a likelihood's residuals."""

    terms: tuple[Any, ...]

    @property
    def cost(self) -> int:
        return sum(term.cost for term in self.terms)

    def chi2_at_point(self, point: Array) -> float:
        return sum(term.chi2_at_point(point) for term in self.terms)

    def chi2(self, points: Array) -> Array:
        return total_chi2(self.terms, (), points)

    def scaled(self, factor: float) -> "Summed":
        return Summed(tuple(term.scaled(factor) for term in self.terms))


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


@dataclass(frozen=True, eq=False)
class Fitted:
    """A polynomial and any `bumps` for -2 ln L, in the `variables`, bounded as a sum of squares is.

    It is never below `floor`. Beyond the `region` of its calls it is no lower than where the
    line to `middle` enters that region, and rises as `steepness` times the excess squared.
    """

    variables: Affine
    values: Polynomial = field(metadata={"inner": True})
    region: Affine = field(metadata={"inner": True})
    middle: Array
    floor: float
    steepness: float
    bumps: Bumps | None = field(default=None, metadata={"inner": True})

    @cached_property
    def basis(self) -> Basis:
        """That of the polynomial, in the parameters."""
        return replace(self.values.basis, frame=self.values.basis.frame.after(self.variables))

    @property
    def cost(self) -> int:
        return 4 * self.values.basis.size + (12 * len(self.bumps.heights) if self.bumps else 0)

    def chi2_at_point(self, point: Array) -> float:
        return float(self.chi2(point[None])[0])

    def chi2(self, points: Array) -> Array:
        at = self.variables(points)
        chi2 = self._polynomial(at)
        moves, start = (at - self.middle) @ self.region.matrix, self.region(self.middle)
        reach = np.maximum(moves / (1 - start), -moves / (1 + start)).max(axis=1)
        if (far := reach > 1).any():
            edge = self._polynomial(self.middle + (at[far] - self.middle) / reach[far, None])
            chi2[far] = np.fmax(chi2[far], edge) + self.steepness * (reach[far] - 1) ** 2
        return chi2

    def forced_rise(self, points: Array) -> Array:
        """The part of χ² that is imposed beyond the calls, and that none of them supports."""
        return self.chi2(points) - self._polynomial(self.variables(points))

    def _polynomial(self, at: Array) -> Array:
        out = self.bumps(at) if self.bumps else np.zeros(len(at))
        for chunk, monomials in self.values.basis.in_chunks(at):
            out[chunk] += self.values.left[:, 0] @ monomials
        return np.maximum(out, self.floor)

    def scaled(self, factor: float) -> "Fitted":
        values = replace(self.values, left=self.values.left * factor)
        bumps = self.bumps and replace(self.bumps, heights=self.bumps.heights * factor)
        floor, steepness = self.floor * factor, self.steepness * factor
        return replace(self, values=values, floor=floor, steepness=steepness, bumps=bumps)


Term = Squares | LinearSquares | Summed | Resummed | Fitted | TermByMode


def total_chi2(terms: Sequence[Term], walls: Sequence[Affine], points: Array) -> Array:
    """The sum of `terms`; infinite where any coordinate of the `walls` is positive."""
    total = np.zeros(len(points))
    for term in terms:
        total += term.chi2(points)
    for wall in walls:
        total[(wall(points) > 0).any(axis=1)] = np.inf
    return total


def resummed_cost(data: Observed) -> int:
    """The time of the exact Gaussian at one point, in multiplications of a matrix product."""
    count, size = data.mean.shape
    return count * (200 * size**2 + size**3)


def split_moments(values: Array, data: Observed) -> tuple[Array, Array]:
    """Means (..., b, k) and covariances (..., b, k, k) from vectors of both, the latter packed."""
    count, size = data.mean.shape
    stack = values.shape[:-1]
    mean = values[..., : count * size].reshape(*stack, count, size)
    return mean, blocks.unpack(values[..., count * size :].reshape(*stack, -1, count), size)


def chi2_of_moments(values: Array, data: Observed) -> Array:
    """-2 ln L for such vectors; infinite where one holds no covariance."""
    mean, covariance = split_moments(values, data)
    chi2 = data.chi2(mean, blocks.cholesky(covariance))
    return np.where(np.isnan(chi2), np.inf, chi2)


def _alike(one: Any, other: Any) -> bool:
    if is_dataclass(one) and type(one) is type(other):
        return all(_alike(getattr(one, f.name), getattr(other, f.name)) for f in fields(one))
    return np.array_equal(one, other)


def merged(terms: Sequence[Term]) -> list[Term]:
    """The same sum with fewer terms: squares on one basis are stacked and compressed again."""
    groups: list[list[Squares]] = []
    out: list[Term] = []
    for term in (t for one in terms for t in (one.terms if isinstance(one, Summed) else [one])):
        if not isinstance(term, Squares):
            out.append(term)
        elif group := next((g for g in groups if _alike(g[0].basis, term.basis)), None):
            group.append(term)
        else:
            groups.append([term])
    for first, *others in groups:
        if others:
            rows = np.vstack([term.factor for term in (first, *others)])
            first = Squares.of(first.basis, rows.T, sum(t.constant for t in (first, *others)))
        out.append(first)
    return out
