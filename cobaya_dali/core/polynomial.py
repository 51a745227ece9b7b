"""Polynomials in affine coordinates.

Monomials are listed by rising degree, lexicographically within a degree, and the constant
comes last. That order lets a QR factorisation split off what no parameter can change.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import expit

from cobaya_dali.arrays import Array
from cobaya_dali.core.limits import check_size, count_monomials

# Numbers in one chunk of a batch: few enough to stay in the processor's cache.
CHUNK_NUMBERS = 60_000
# Gives a ramp about the range of the other, standardised, coordinates.
RAMP_HEIGHT = 3.0


@dataclass(frozen=True, eq=False)
class Affine:
    """The map z = x @ matrix + shift, from p parameters to q coordinates."""

    matrix: Array
    shift: Array

    @classmethod
    def about(cls, centre: Array, matrix: Array) -> "Affine":
        return cls(matrix, -centre @ matrix)

    def __call__(self, points: Array) -> Array:
        return points @ self.matrix + self.shift

    def after(self, inner: "Affine") -> "Affine":
        """The map x -> self(inner(x))."""
        return Affine(inner.matrix @ self.matrix, self(inner.shift))

    def beside(self, other: "Affine") -> "Affine":
        """The map to both sets of coordinates."""
        return Affine(np.hstack([self.matrix, other.matrix]), np.append(self.shift, other.shift))


@cache
def factor_table(variables: int, order: int) -> Array:
    """Shape (m, order): the variables that each monomial multiplies; `variables` stands for 1."""
    rows = [
        (*factors, *[variables] * (order - degree))
        for degree in (*range(1, order + 1), 0)
        for factors in combinations_with_replacement(range(variables), degree)
    ]
    return np.array(rows)


@cache
def exponents(variables: int, order: int) -> Array:
    """Shape (m, variables): each monomial's power of each variable."""
    return (factor_table(variables, order)[:, :, None] == np.arange(variables)).sum(axis=1)


@cache
def _products(variables: int, order: int) -> list[tuple[int, slice, slice]]:
    """(variable, source rows, target rows): each degree is a variable times a run of the last."""
    plan, end = [], variables
    for degree in range(1, order):
        target = end
        for variable in range(variables):
            length = count_monomials(variables - variable - 1, degree)
            plan.append((variable, slice(end - length, end), slice(target, target + length)))
            target += length
        end = target
    return plan


def _to_ramps(values: Array) -> None:
    values[...] = RAMP_HEIGHT * expit(values)


@dataclass(frozen=True, eq=False)
class Basis:
    """All monomials up to degree `order` in the coordinates `frame`.

    The last `ramps` coordinates first pass through the logistic function, times RAMP_HEIGHT.
    """

    frame: Affine
    order: int
    ramps: int = 0

    def __post_init__(self) -> None:
        check_size(self.variables, self.order)

    @property
    def variables(self) -> int:
        return self.frame.matrix.shape[1]

    @property
    def size(self) -> int:
        return count_monomials(self.variables, self.order)

    def at_point(self, point: Array) -> Array:
        """The monomials at one point, shape (m,)."""
        matrix, shift, first, others = self._single
        z = point.dot(matrix)
        z += shift
        if self.ramps:
            _to_ramps(z[-1 - self.ramps : -1])
        values = z[first]
        for factor in others:
            values *= z[factor]
        return values

    def at(self, points: Array) -> Array:
        """The monomials at points (N, p), shape (N, m)."""
        return self._fill(points, np.empty((self.size, len(points)))).T

    def in_chunks(self, points: Array, width: int = 0) -> Iterator[tuple[slice, Array]]:
        """Yield (rows of `points`, their monomials (m, rows)), in a buffer that is reused.

        `width` is the count of numbers that the caller needs for each point.
        """
        length = max(CHUNK_NUMBERS // self.size, 256)
        if width:
            length = max(min(length, 8 * CHUNK_NUMBERS // width), 1)
        buffer = np.empty(self.size * min(length, len(points)))
        for start in range(0, len(points), length):
            rows = slice(start, start + length)
            chunk = points[rows]
            yield rows, self._fill(chunk, buffer[: self.size * len(chunk)].reshape(self.size, -1))

    def _fill(self, points: Array, out: Array) -> Array:
        linear = out[: self.variables]
        np.matmul(self.frame.matrix.T, points.T, out=linear)
        linear += self.frame.shift[:, None]
        if self.ramps:
            _to_ramps(linear[-self.ramps :])
        for variable, source, target in _products(self.variables, self.order):
            np.multiply(out[source], out[variable], out=out[target])
        out[-1] = 1.0
        return out

    @cached_property
    def _single(self) -> tuple[Array, Array, Array, list[Array]]:
        first, *others = np.ascontiguousarray(factor_table(self.variables, self.order).T)
        matrix = np.pad(self.frame.matrix, ((0, 0), (0, 1)))
        return matrix, np.append(self.frame.shift, 1.0), first, others


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A vector of n polynomials, monomials @ left @ right; `right` is None at full rank."""

    basis: Basis
    left: Array
    right: Array | None = None

    def __post_init__(self) -> None:
        if len(self.left) != self.basis.size:
            raise ValueError("the coefficients do not match the basis")

    @classmethod
    def compressed(
        cls, basis: Basis, coefficients: Array, tolerance: float, units: Array | float = 1.0
    ) -> "Polynomial":
        """Drop the directions of `coefficients` (m, n) that are below `tolerance` `units`."""
        u, sizes, vt = np.linalg.svd(coefficients[:-1] / units, full_matrices=False)
        keep = sizes > tolerance
        if (keep.sum() + 1) * sum(coefficients.shape) >= coefficients.size:
            return cls(basis, coefficients)
        left = np.pad(u[:, keep] * sizes[keep], (0, 1))
        left[-1, -1] = 1.0
        return cls(basis, left, np.vstack([vt[keep] * units, coefficients[-1]]))

    @property
    def width(self) -> int:
        return (self.left if self.right is None else self.right).shape[1]

    def combine(self, monomials: Array) -> Array:
        values = monomials @ self.left
        return values if self.right is None else values @ self.right

    def __call__(self, points: Array) -> Array:
        """Shape (n,) at one point (p,), and (N, n) at points (N, p)."""
        single = points.ndim == 1
        return self.combine(self.basis.at_point(points) if single else self.basis.at(points))
