"""A long vector of polynomials, by its few coordinates that change."""

from dataclasses import dataclass

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.tuning import Mocks


@dataclass(frozen=True, eq=False)
class Vectors:
    """n numbers, `features`(θ) @ `left` @ `axes` + `outside`, for orthonormal `axes` (k, n).

    The last feature is 1, and `outside` (n,) is normal to the axes.
    """

    features: Density
    left: Array
    axes: Array
    outside: Array

    @classmethod
    def of(cls, features: Density, coefficients: Array, cloud: Array) -> "Vectors":
        """From `coefficients` (m, n). The axes are those along which the `cloud` (N, p) moves."""
        at = features(cloud)
        middle = at.mean(axis=0)
        spread = np.linalg.qr((at - middle) / np.sqrt(len(at)), mode="r")
        _, sizes, axes = np.linalg.svd(spread @ coefficients, full_matrices=False)
        axes, typical = axes[: max((sizes > Mocks.FAINT).sum(), 1)], middle @ coefficients
        return cls(features, coefficients @ axes.T, axes, typical - typical @ axes.T @ axes)

    @property
    def size(self) -> int:
        return len(self.axes)

    def __call__(self, points: Array) -> Array:
        """The coordinates (N, k)."""
        return self.features(points) @ self.left

    def whole(self, coordinates: Array) -> Array:
        return coordinates @ self.axes + self.outside

    def split(self, vectors: Array) -> tuple[Array, Array]:
        """The coordinates of true `vectors` (N, n), and what those leave out."""
        coordinates = vectors @ self.axes.T
        return coordinates, vectors - self.whole(coordinates)
