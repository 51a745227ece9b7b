"""Maps from the parameters to the variables of a polynomial, a region or a wall."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array

# A bent variable is near 1 where it was fitted. These keep it finite anywhere else.
SMALLEST, LARGEST = 1e-30, 1e9


@dataclass(frozen=True, eq=False)
class Affine:
    """The map z = x @ matrix + shift, from p parameters to q coordinates, after any `warp`."""

    matrix: Array
    shift: Array
    warp: "Warp | None" = None

    @classmethod
    def about(cls, centre: Array, matrix: Array) -> "Affine":
        return cls(matrix, -centre @ matrix)

    @classmethod
    def picking(cls, columns: Array, count: int) -> "Affine":
        return cls(np.eye(count)[:, columns], np.zeros(len(columns)))

    @property
    def inputs(self) -> int:
        return len((self.warp.pick if self.warp else self).matrix)

    @cached_property
    def columns(self) -> Array:
        """The parameters that it depends on."""
        used = np.abs(self.matrix).sum(axis=1)
        return np.flatnonzero(np.abs(self.warp.pick.matrix) @ used if self.warp else used)

    def pulled_back(self, points: Array, slopes: Array) -> Array:
        """From `slopes` (N, q) by its coordinates at `points`, those by the parameters."""
        slopes = slopes @ self.matrix.T
        return self.warp.pulled_back(points, slopes) if self.warp else slopes

    def __call__(self, points: Array) -> Array:
        return (self.warp(points) if self.warp else points) @ self.matrix + self.shift

    def after(self, inner: "Affine") -> "Affine":
        """The map x -> self(inner(x)). Only one of the two may have a warp."""
        if self.warp:
            return replace(self, warp=replace(self.warp, pick=self.warp.pick.after(inner)))
        shift = inner.shift @ self.matrix + self.shift
        return Affine(inner.matrix @ self.matrix, shift, inner.warp)

    def beside(self, other: "Affine") -> "Affine":
        """The map to both sets of coordinates, which share their warp."""
        matrix = np.hstack([self.matrix, other.matrix])
        return Affine(matrix, np.append(self.shift, other.shift), self.warp)

    def wrapped(self, starts: Array, periods: Array) -> "Affine":
        """The same map, repeating with the parameters' `periods` (0 for none) from `starts`."""
        count = len(periods)
        warp = self.warp or Warp(Affine.picking(np.arange(count), count), np.ones(count))
        cycles = np.array([np.where(periods, starts, 0), periods]) @ (warp.pick.matrix != 0)
        return replace(self, warp=replace(warp, cycles=cycles))


@dataclass(frozen=True, eq=False)
class Warp:
    """Variables v = pick(x), each then bent to (v^power - 1) / power, or to ln v at power 0.

    A power of 1 leaves v alone. `cycles` holds a start and a period (0 for none) for each v.
    """

    pick: Affine
    powers: Array
    cycles: Array | None = None

    def __call__(self, points: Array) -> Array:
        values = self.pick(points)
        for j, start, period in self._repeating:
            values[..., j] = start + (values[..., j] - start) % period
        for j, power in self._bent:
            logarithm = np.log(np.maximum(values[..., j], SMALLEST))
            bent = np.expm1(power * logarithm) / power if power else logarithm
            values[..., j] = np.clip(bent, -LARGEST, LARGEST)
        return values

    def pulled_back(self, points: Array, slopes: Array) -> Array:
        values = np.where(self.powers == 1, 1, np.maximum(self.pick(points), SMALLEST))
        return self.pick.pulled_back(points, slopes * values ** (self.powers - 1))

    @cached_property
    def _bent(self) -> list[tuple[int, float]]:
        return [(j, power) for j, power in enumerate(self.powers.tolist()) if power != 1]

    @cached_property
    def _repeating(self) -> list[tuple[int, float, float]]:
        pairs = () if self.cycles is None else self.cycles.T.tolist()
        return [(j, start, period) for j, (start, period) in enumerate(pairs) if period]


def with_frames(value: Any, change: Callable[[Affine], Affine]) -> Any:
    """A tree of dataclasses with a `change` made to each map from the parameters.

    A field whose metadata say `inner` holds a map from other variables, and is left alone.
    """
    if isinstance(value, Affine):
        return change(value)
    if isinstance(value, tuple):
        return tuple(with_frames(item, change) for item in value)
    if is_dataclass(value) and not isinstance(value, type):
        outer = [f.name for f in fields(value) if not f.metadata.get("inner")]
        return replace(value, **{name: with_frames(getattr(value, name), change) for name in outer})
    return value
