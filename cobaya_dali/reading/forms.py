"""Quadratic forms in one vector, and the residuals whose squares add up to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from cobaya_dali.arrays import Array
from cobaya_dali.core.blocks import precision_root
from cobaya_dali.reading.tape import Value
from cobaya_dali.tuning import Reading


@dataclass(frozen=True, eq=False)
class Linear:
    """A linear map of vectors, of a `kind`: `scale`, `times`, `solve`, `cholesky` or `triangle`.

    `lower` says which half of a triangular `array` counts.
    """

    kind: str
    array: Array
    lower: bool = False

    def __call__(self, columns: Array | None) -> Array:
        """The map applied to `columns` (n, m), or else its own matrix."""
        if columns is None and self.kind == "times":
            return self.array
        columns = np.eye(len(self.array)) if columns is None else columns
        if self.kind == "scale":
            return self.array[:, None] * columns
        if self.kind == "times":
            return self.array @ columns
        if self.kind == "solve":
            return np.linalg.solve(self.array, columns)
        if self.kind == "cholesky":
            return cho_solve((self.array, self.lower), columns, check_finite=False)
        return solve_triangular(self.array, columns, lower=self.lower, check_finite=False)

    def equals(self, other: "Linear") -> bool:
        same = (self.kind, self.lower) == (other.kind, other.lower)
        return same and np.array_equal(self.array, other.array)


# Maps in the order in which they act.
Chain = tuple[Linear, ...]


@dataclass(frozen=True, eq=False)
class Form:
    """(`left` d) · (`right` d) for the vector d of `base`. Its `terms` add up to that.

    The errors by which d has already been divided have that `ln_det`, as a covariance.
    """

    base: Value
    left: Chain
    right: Chain
    terms: Array
    ln_det: float = 0.0

    @property
    def vector(self) -> Array:
        return np.asarray(np.ma.filled(self.base.it, 0), dtype=float).ravel()

    @property
    def is_diagonal(self) -> bool:
        return all(linear.kind == "scale" for linear in (*self.left, *self.right))

    def rebased(self, base: Value, chain: Chain) -> "Form":
        """The same form, where `chain` makes its present vector of that of `base`."""
        return replace(self, base=base, left=(*chain, *self.left), right=(*chain, *self.right))

    def matrix(self) -> Array:
        left, right = _matrix_of(self.left), _matrix_of(self.right)
        if left is None or right is None:
            return next(m for m in (left, right, np.eye(self.vector.size)) if m is not None)
        return left.T @ right


def _matrix_of(chain: Chain) -> Array | None:
    columns = None
    for linear in chain:
        columns = linear(columns)
    return columns


class Roots:
    """Turns forms into residuals. A matrix is factorised again only if it has changed."""

    def __init__(self) -> None:
        self._known: dict[Any, tuple[list[Linear], Array]] = {}
        # By key: the directions that a singular matrix ignores.
        self.lost: dict[Any, int] = {}

    def residuals(self, forms: Sequence[Form], key: Any) -> tuple[Array, float] | None:
        """For the sum of `forms` in one vector, with the ln det of the covariance that it implies.

        It is None if that is no sum of squares.
        """
        vector, ln_det = forms[0].vector, forms[0].ln_det
        if len(forms) == 1 and forms[0].is_diagonal:
            if not (forms[0].terms >= 0).all():
                return None
            residuals = np.copysign(np.sqrt(forms[0].terms), vector)
            return residuals, ln_det + ln_det_of(vector / residuals)
        if vector.size > Reading.LARGEST_MATRIX:
            return None
        maps = [linear for form in forms for linear in (*form.left, *form.right)]
        before, root = self._known.get(key, ([], vector))
        if not (len(before) == len(maps) and all(map(Linear.equals, before, maps))):
            root = precision_root(np.sum([form.matrix() for form in forms], axis=0))
            # A row of zeros is a datum that is cut, whose residual already says so.
            is_singular, rows = np.triu(root, 1).any(), np.abs(root).max(axis=1)
            used = np.count_nonzero(rows > Reading.ROUNDING * rows.max())
            self.lost[key] = used - np.linalg.matrix_rank(root) if is_singular else 0
            self._known[key] = [replace(one, array=one.array.copy()) for one in maps], root
        residuals, totals = vector @ root, np.array([form.terms.sum() for form in forms])
        miss = abs(residuals @ residuals - totals.sum())
        is_whole = miss <= Reading.ROUNDING * (1 + np.abs(totals).sum())
        return (residuals, ln_det - ln_det_of(np.diag(root))) if is_whole else None


def ln_det_of(errors: Array) -> float:
    """Of a diagonal covariance, without the data that are masked."""
    logs = np.log(np.abs(errors))
    return 2 * float(np.sum(logs, where=np.isfinite(logs)))
