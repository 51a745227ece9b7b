"""A weighted polynomial fit, and what one fit is told and leaves to the next."""

from dataclasses import dataclass, field

from cobaya_dali.arrays import Array
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.polynomial import Basis
from cobaya_dali.fit.ard import (
    LeaveOneOut,
)


@dataclass(frozen=True, eq=False)
class Memory:
    """What a fit leaves to the next: `penalties` by the count of ramps and the kind of axes.

    `ramps` are the arguments of those that it tried, whether it kept them or not.
    """

    ramps: Affine | None
    bends: Array
    penalties: dict[tuple[int, int], Array]
    orders: dict[int, int]


@dataclass(frozen=True, eq=False)
class Fit:
    """Linear maps from the values at N calls, in the layout of `Rows.whole`.

    `solve` (m, N) gives the coefficients, and `spread` (m, m) is a root of their covariance.
    `chart` gives the variables before they are standardised, and `inner` is the basis in those.
    `advice` is that for the next fit.
    """

    basis: Basis
    solve: Array
    held_out: LeaveOneOut | None = None
    spread: Array | None = None
    chart: Affine | None = None
    inner: Basis | None = None
    advice: "Advice | None" = None

    @property
    def memory(self) -> Memory | None:
        return self.advice.memory if self.advice else None

    @property
    def leaving_out(self) -> LeaveOneOut:
        assert self.held_out is not None
        return self.held_out

    def coefficients(self, rows: Array) -> Array:
        coefficients = self.solve @ rows[:-1]
        coefficients[-1] += rows[-1]
        return coefficients


@dataclass(frozen=True, eq=False)
class Advice:
    """What a fit is told besides its data.

    It is in the `columns` of the points, of which the `bendable` ones may give way to a power.
    `order` is the user's, and rules out bends and ramps. An error of `enough` is not worth a
    ramp, and a tenth of it not another order. Each of the `false_modes` that fits grew beyond
    the calls, where a leave-one-out error is blind, raises the bar for a high order. A
    `stuck` fit forgets its penalty, and starts from a weak one. `edges` holds each call's distances
    from the ends of an external prior, which is often put where a model turns steep.
    """

    columns: Array
    bendable: Array
    order: int | None = None
    lowest_order: int = 1
    enough: float = 0.02
    false_modes: int = 0
    stuck: bool = False
    edges: Array | None = field(default=None, repr=False)
    memory: Memory | None = field(default=None, repr=False)
