"""Pieces whose mocks add a standard normal vector to their residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.evaluate.objective import Call, points_of
from cobaya_dali.mocks.experiment import Piece
from cobaya_dali.mocks.vectors import Vectors


@dataclass(frozen=True, eq=False)
class Shifted(Piece):
    """χ² is the square of the residuals `vectors`, plus a `rest` that only the real data have.

    In a mock nothing would cancel the rest's slope, which would pull its fit away from the truth.
    The values are the residuals' coordinates, the rest, and 1. `at_call` gives the true residuals.
    They are those `rows` of the likelihood's, and hold so many independent `data`.
    """

    name: str
    vectors: Vectors
    rest: Density | None
    at_call: Callable[[Call], Array]
    rows: Array
    data: int
    flaw: str | None = None
    scatter: float = 0.0
    stands_in: bool = False

    @cached_property
    def squared(self) -> Array:  # type: ignore[override]
        return np.append(np.ones(self.vectors.size), [0, 0])

    @cached_property
    def observed(self) -> Array:  # type: ignore[override]
        outside = self.vectors.outside
        return np.append(np.zeros(self.vectors.size), [1, outside @ outside])

    @property
    def natural(self) -> Array:  # type: ignore[override]
        return self.squared

    def values(self, points: Array) -> Array:
        values = np.ones((len(points), self.vectors.size + 2))
        values[:, :-2], values[:, -2] = self.vectors(points), self.rest(points) if self.rest else 0
        return values

    def draw(self, truths: Array, count: int, rng: np.random.Generator) -> Array:
        size = self.vectors.size
        shifts = rng.standard_normal((count, size)) - truths[:, :-2]
        unseen = 2 * rng.standard_gamma(max(self.data - size, 0) / 2, count)
        constants = np.square(shifts).sum(axis=1) + unseen
        return np.column_stack([2 * shifts, np.zeros(count), constants])

    def normalisers(self, values: Array) -> Array:
        return np.square(values[:, :-2]).sum(axis=1)

    def exact(self, calls: Sequence[Call], xi: Array, rng: np.random.Generator) -> Array:
        own, others = self.vectors.split(np.array([self.at_call(call) for call in calls]))
        noise = 2 * rng.standard_normal(others.shape[1])
        return (own * (own + xi[:-2])).sum(axis=1) + (others * (others + noise)).sum(axis=1)


def like_a_gaussian(name: str, chi2: Density, cloud: Array, flaw: str) -> Shifted:
    """Any `chi2`, with the residuals of the parabola that fits it over the `cloud` (N, p).

    Its mocks are those of a Gaussian with the same curvature. It has no data to count.
    """
    middle, units = cloud.mean(axis=0), cloud.std(axis=0) + 1e-300
    _, sizes, axes = np.linalg.svd((cloud - middle) / units, full_matrices=False)
    whitening = axes.T / np.maximum(sizes, 1e-12 * sizes[0]) * np.sqrt(len(cloud)) / units[:, None]
    z, (rows, columns) = (cloud - middle) @ whitening, np.triu_indices(len(middle))
    design = np.column_stack([z[:, rows] * z[:, columns], z, np.ones(len(z))])
    fitted = np.linalg.lstsq(design, values := chi2(cloud), rcond=None)[0]
    curvature = np.zeros((len(middle), len(middle)))
    curvature[rows, columns] = fitted[: len(rows)] / 2
    squares, directions = np.linalg.eigh(curvature + curvature.T)
    # Along the others the parabola has no bottom in sight, so they stay in the rest.
    slopes = fitted[len(rows) : -1] @ directions
    kept = squares > np.maximum(1e-4 * np.abs(slopes), 1e-9)
    roots = np.sqrt(squares[kept])
    left = np.vstack([whitening @ directions[:, kept] * roots, slopes[kept] / (2 * roots)])

    def features(points: Array) -> Array:
        return np.column_stack([points - middle, np.ones(len(points))])

    vectors = Vectors(features, left, np.eye(len(roots)), np.zeros(len(roots)))

    def at_call(call: Call) -> Array:
        return vectors(points_of([call]))[0]

    def rest(points: Array) -> Array:
        return chi2(points) - np.square(vectors(points)).sum(axis=1)

    return Shifted(name, vectors, rest, at_call, np.arange(0), 0, flaw, float(values.std()), True)
