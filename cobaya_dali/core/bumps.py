"""A sum of bumps, which is the mean of a Gaussian process."""

from dataclasses import dataclass

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.polynomial import CHUNK_NUMBERS


@dataclass(frozen=True, eq=False)
class Bumps:
    """Σ height / (1 + |z - centre|²), in the coordinates z of `frame`."""

    frame: Affine
    centres: Array
    heights: Array

    def __post_init__(self) -> None:
        if self.centres.shape != (len(self.heights), self.frame.matrix.shape[1]):
            raise ValueError("the bumps do not match their frame")

    def __call__(self, points: Array) -> Array:
        z, out = self.frame(points), np.empty(len(points))
        # One matrix product gives all denominators.
        left = np.column_stack([z, 1 + np.square(z).sum(axis=1), np.ones(len(z))])
        right = np.vstack(
            [-2 * self.centres.T, np.ones(len(self.heights)), np.square(self.centres).sum(axis=1)]
        )
        length = CHUNK_NUMBERS // len(self.heights) + 1
        for start in range(0, len(z), length):
            rows = slice(start, start + length)
            # Beside a very far centre, rounding can take a denominator down to zero.
            out[rows] = np.reciprocal(np.maximum(left[rows] @ right, 1)) @ self.heights
        return out
