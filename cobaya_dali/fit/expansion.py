"""A polynomial as a linear map from values at the calls; and what a regression starts from.

Values come **anchored**: an array (N + 1, n) holds the differences of n values at N calls from
those at one anchor, and in its last row the anchor's own. Differences keep their digits in a
factorisation.
"""

from dataclasses import dataclass, field

from cobaya_dali.arrays import Array
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.polynomial import Basis
from cobaya_dali.fit.ard import LeaveOneOut


@dataclass(frozen=True, eq=False)
class Expansion:
    """`solve` (m, N) maps the values at N calls to the coefficients of the m terms of `basis`."""

    basis: Basis
    solve: Array

    def coefficients(self, anchored: Array) -> Array:
        """Shape (m, n). The last monomial is the constant."""
        coefficients = self.solve @ anchored[:-1]
        coefficients[-1] += anchored[-1]
        return coefficients


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a regression leaves to the next.

    `sigmoids` are the arguments of those that it tried, kept or not. `transforms` index the Box-Cox
    table. `penalties` go by the count of sigmoids and the kind of axes, and `orders` by the former.
    """

    sigmoids: Affine | None
    transforms: Array
    penalties: dict[tuple[int, int], Array]
    orders: dict[int, int]


@dataclass(frozen=True, eq=False)
class FitOptions:
    """What a regression is told besides its data.

    It is in the `columns` of the points, of which the `one_signed` ones may be transformed. `order`
    is the user's, and rules out transforms and sigmoids. An error of `enough` is not worth a
    sigmoid, and a tenth of it not another order. `edges` (N, k) holds each call's distances from
    the ends of an external prior, which is often put where a model turns steep.
    """

    columns: Array
    one_signed: Array
    order: int | None = None
    lowest_order: int = 1
    enough: float = 0.02
    edges: Array | None = field(default=None, repr=False)
    warm: WarmStart | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Regression(Expansion):
    """An expansion from Bayesian linear regression.

    `spread` (m, m) is a root of the coefficients' covariance, in units of the noise. `transform`
    gives the variables before they are standardised, and `inner` is the basis in those. `options`
    are those for the next regression of the same values.
    """

    leave_one_out: LeaveOneOut
    spread: Array
    transform: Affine
    inner: Basis
    options: FitOptions
