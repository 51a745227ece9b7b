"""Box-Cox transforms: a power or the logarithm of a parameter, where that is fitted better."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.frames import Affine, Warp
from cobaya_dali.tuning import Selection

# (power, offset in units of the parameter's median). The offset keeps a logarithm finite at 0.
TRANSFORMS = ((1.0, 0.0), (0.0, 0.0), (0.0, 0.3), (0.5, 0.0), (-1.0, 0.0), (2.0, 0.0))
PLAIN, LOGARITHM = 0, 1


@dataclass(frozen=True, eq=False)
class BoxCox:
    """The ways to transform the `columns` of points.

    `units` holds each one's median if it may be transformed, and else 0.
    """

    columns: Array
    count: int
    units: Array

    @classmethod
    def of(cls, points: Array, columns: Array, allowed: Array) -> "BoxCox":
        own = points[:, columns]
        middle = np.median(own, axis=0)
        one_signed = (own * middle >= 0).all(axis=0) & allowed[columns]
        varied = own.std(axis=0) > Selection.LEAST_SPREAD * np.abs(middle)
        return cls(columns, points.shape[1], np.where(one_signed & varied, middle, 0.0))

    def variables(self, transforms: Array) -> Affine:
        """The variables under the `transforms`, which index TRANSFORMS."""
        pick = Affine.picking(self.columns, self.count)
        changed = (transforms != PLAIN) & (self.units != 0)
        if not changed.any():
            return pick
        powers, offsets = np.array(TRANSFORMS)[transforms * changed].T
        pick = replace(pick, matrix=pick.matrix / np.where(changed, self.units, 1), shift=offsets)
        return Affine(np.eye(len(transforms)), np.zeros(len(transforms)), Warp(pick, powers))

    def improved(self, transforms: Array, cost: Callable[[Array], float]) -> Array:
        """Transforms of a lower `cost`, from one sweep over the parameters."""
        free = np.flatnonzero(self.units)
        best = np.where(self.units != 0, transforms, PLAIN)
        if not len(free):
            return best

        def charged(trial: Array) -> float:
            return cost(trial) + Selection.TRANSFORM_GAIN * np.count_nonzero(trial) ** 0.5

        lowest = charged(best)
        singles = [(np.array([j]), transform) for j in free for transform in range(len(TRANSFORMS))]
        for j, transform in [(free, LOGARITHM), *singles]:
            trial = best.copy()
            trial[j] = transform
            if (trial != best).any() and (
                value := charged(trial)
            ) < lowest - Selection.TRANSFORM_GAIN / 2:
                best, lowest = trial, value
        return best
