"""Choosing a logarithm or a power of a parameter, where a polynomial follows that better."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.frames import Affine, Warp

# (power, offset in units of the parameter's median). The offset keeps a logarithm finite at 0.
BENDS = ((1.0, 0.0), (0.0, 0.0), (0.0, 0.3), (0.5, 0.0), (-1.0, 0.0), (2.0, 0.0))
PLAIN, LOGARITHM = 0, 1
# A bend must lower -2 ln (evidence) by this much, since several are tried for each parameter.
GAIN = 5.0
# A parameter that varies by a smaller share of itself looks the same under every bend.
LEAST_SPREAD = 0.002


@dataclass(frozen=True, eq=False)
class Charts:
    """The ways to bend the `columns` of points.

    `units` holds each one's median if it may be bent, and else 0.
    """

    columns: Array
    count: int
    units: Array

    @classmethod
    def of(cls, points: Array, columns: Array, bendable: Array) -> "Charts":
        own = points[:, columns]
        middle = np.median(own, axis=0)
        one_signed = (own * middle >= 0).all(axis=0) & bendable[columns]
        varied = own.std(axis=0) > LEAST_SPREAD * np.abs(middle)
        return cls(columns, points.shape[1], np.where(one_signed & varied, middle, 0.0))

    def chart(self, bends: Array) -> Affine:
        """The variables under the `bends`, which index BENDS."""
        pick, bent = Affine.picking(self.columns, self.count), (bends != PLAIN) & (self.units != 0)
        if not bent.any():
            return pick
        powers, offsets = np.array(BENDS)[bends * bent].T
        pick = replace(pick, matrix=pick.matrix / np.where(bent, self.units, 1), shift=offsets)
        return Affine(np.eye(len(bends)), np.zeros(len(bends)), Warp(pick, powers))

    def improved(self, bends: Array, cost: Callable[[Array], float]) -> Array:
        """Bends of a lower `cost`, from one sweep over the parameters."""
        free = np.flatnonzero(self.units)
        best = np.where(self.units != 0, bends, PLAIN)
        if not len(free):
            return best

        def charged(trial: Array) -> float:
            return cost(trial) + GAIN * np.count_nonzero(trial) ** 0.5

        lowest = charged(best)
        singles = [(np.array([j]), bend) for j in free for bend in range(len(BENDS))]
        for j, bend in [(free, LOGARITHM), *singles]:
            trial = best.copy()
            trial[j] = bend
            if (trial != best).any() and (value := charged(trial)) < lowest - GAIN / 2:
                best, lowest = trial, value
        return best
