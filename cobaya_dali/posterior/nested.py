"""A simpler model within a larger one: the same, with some parameters fixed."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.posterior.prior import Prior


@dataclass(frozen=True, eq=False)
class Nested:
    """Of the parameters of the `larger` prior, some have fixed `values`, and the rest are free."""

    larger: Prior
    values: Mapping[str, float]

    @cached_property
    def is_free(self) -> Array:
        return np.array([name not in self.values for name in self.larger.names])

    @cached_property
    def prior(self) -> Prior:
        """Of the free parameters, of which there must be one."""
        return self.larger.fixing(self.values)

    @cached_property
    def _origin(self) -> Array:
        point = np.array([self.values.get(name, 0.0) for name in self.larger.names])
        return self.larger.into_bounds(point[None])[0]

    def whole(self, free: Array) -> Array:
        """Points (N, p) from their `free` parameters (N, q)."""
        points = np.tile(self._origin, (len(free), 1))
        points[:, self.is_free] = free
        return points

    def holds(self, points: Array) -> Array:
        """A periodic value may have been rounded on its way round the circle."""
        offsets = self.larger.nearest_to(self._origin, points) - self._origin
        return (np.abs(offsets) <= 1e-12 * self.larger.periods)[:, ~self.is_free].all(axis=1)

    def guesses(self, draws: Array) -> Array:
        """`draws` of the larger posterior, moved here: straight, and as a Gaussian's would be."""
        fixed, free = draws[:, ~self.is_free], draws[:, self.is_free]
        design = np.column_stack([fixed - self._origin[~self.is_free], np.ones(len(draws))])
        units = np.abs(design).max(axis=0) + 1e-300
        slopes = np.linalg.lstsq(design / units, free, rcond=None)[0] / units[:, None]
        return self.whole(np.vstack([free, free - design[:, :-1] @ slopes[:-1]]))
