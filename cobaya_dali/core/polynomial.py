"""Polynomials in affine coordinates.

Monomials are listed by rising degree, lexicographically within a degree, and the constant
comes last. That order lets a QR factorisation split off what no parameter can change.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.special import expit

from cobaya_dali.arrays import Array
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.limits import MAX_MONOMIALS, check_size, count_monomials

# Numbers in one chunk of a batch: few enough to stay in the processor's cache.
CHUNK_NUMBERS = 60_000
# Gives a ramp about the range of the other, standardised, coordinates.
RAMP_HEIGHT = 3.0


@cache
def factor_table(variables: int, order: int) -> Array:
    """Shape (m, order): the variables that each monomial multiplies; `variables` stands for 1."""
    rows = [
        (*factors, *[variables] * (order - degree))
        for degree in (*range(1, order + 1), 0)
        for factors in combinations_with_replacement(range(variables), degree)
    ]
    return np.array(rows)


def powers_in(factors: Array, variables: int) -> Array:
    """Shape (m, variables): each monomial's power of each variable."""
    return (factors[:, :, None] == np.arange(variables)).sum(axis=1)


@cache
def exponents(variables: int, order: int) -> Array:
    return powers_in(factor_table(variables, order), variables)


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
    """The monomials up to degree `order` in the coordinates `frame`.

    The last `ramps` coordinates first pass through the logistic function, times RAMP_HEIGHT.
    If only some monomials are `kept`, those are rows of `factor_table`: every linear one, and
    with each monomial the one that lacks its last factor.
    """

    frame: Affine
    order: int
    ramps: int = 0
    kept: Array | None = None

    def __post_init__(self) -> None:
        if self.kept is None:
            check_size(self.variables, self.order)
        elif self.kept.shape[1:] != (self.order,) or len(self.kept) > MAX_MONOMIALS:
            raise ValueError("the monomials do not match the order")

    @property
    def variables(self) -> int:
        return self.frame.matrix.shape[1]

    @property
    def factors(self) -> Array:
        return factor_table(self.variables, self.order) if self.kept is None else self.kept

    @property
    def size(self) -> int:
        return len(self.factors)

    def at_point(self, point: Array) -> Array:
        """The monomials at one point, shape (m,)."""
        matrix, shift, first, others = self._single
        z = (self.frame.warp(point) if self.frame.warp else point).dot(matrix)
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

    def single(self, points: Array) -> Array:
        """The monomials in single precision, shape (m, N)."""
        return self._fill(points, np.empty((self.size, len(points)), dtype=np.float32))

    def slopes(self, points: Array, monomials: Array, weights: Array) -> Array:
        """The gradient (N, p) of the sum of the `monomials` (m, N) times constant `weights`.

        The derivative of a monomial by z is its power times itself over z.
        """
        z = monomials[: self.variables]
        slopes = self._powers @ (weights * monomials) / np.where(z == 0, 1, z)
        if self.ramps:
            slopes[-self.ramps :] *= z[-self.ramps :] * (1 - z[-self.ramps :] / RAMP_HEIGHT)
        return self.frame.pulled_back(points, slopes.T)

    @cached_property
    def _powers(self) -> Array:
        return np.ascontiguousarray(powers_in(self.factors, self.variables).T, dtype=np.float32)

    def in_chunks(self, points: Array, width: int = 0) -> Iterator[tuple[slice, Array]]:
        """Yield (rows of `points`, their monomials (m, rows)), in a buffer that is reused.

        `width` is the count of numbers that the caller needs for each point.
        """
        size = self.size
        length = max(CHUNK_NUMBERS // size, 256)
        if width:
            length = max(min(length, 8 * CHUNK_NUMBERS // width), 1)
        buffer = np.empty(size * min(length, len(points)))
        for start in range(0, len(points), length):
            rows = slice(start, start + length)
            chunk = points[rows]
            yield rows, self._fill(chunk, buffer[: size * len(chunk)].reshape(size, -1))

    def _fill(self, points: Array, out: Array) -> Array:
        frame, linear = self.frame, out[: self.variables]
        np.add(
            frame.matrix.T @ (frame.warp(points) if frame.warp else points).T,
            frame.shift[:, None],
            out=linear,
        )
        if self.ramps:
            _to_ramps(linear[-self.ramps :])
        for factor, source, target in self._products:
            np.multiply(out[source], out[factor], out=out[target])
        out[-1] = 1.0
        return out

    @cached_property
    def _products(self) -> Sequence[tuple[Any, Any, slice]]:
        if self.kept is None:
            return _products(self.variables, self.order)
        degrees = (self.kept < self.variables).sum(axis=1)
        rows = [tuple(row[:k]) for row, k in zip(self.kept.tolist(), degrees, strict=True)]
        places, plan = {row: place for place, row in enumerate(rows)}, []
        for degree in range(2, degrees.max() + 1):
            own = np.flatnonzero(degrees == degree)
            parents = np.array([places[rows[place][:-1]] for place in own])
            plan.append((self.kept[own, degree - 1], parents, slice(own[0], own[-1] + 1)))
        return plan

    @cached_property
    def _single(self) -> tuple[Array, Array, Array, list[Array]]:
        first, *others = np.ascontiguousarray(self.factors.T)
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

    def columns(self, chosen: Sequence[int]) -> "Polynomial":
        if self.right is None:
            return replace(self, left=self.left[:, chosen])
        return replace(self, right=self.right[:, chosen])

    def combine(self, monomials: Array) -> Array:
        values = monomials @ self.left
        return values if self.right is None else values @ self.right

    def __call__(self, points: Array) -> Array:
        """Shape (n,) at one point (p,), and (N, n) at points (N, p)."""
        single = points.ndim == 1
        return self.combine(self.basis.at_point(points) if single else self.basis.at(points))
