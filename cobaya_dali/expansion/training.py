"""What the refinement loop and a route hand each other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy.spatial import KDTree

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import Coverage, whitening
from cobaya_dali.expansion.calls import Call, Calls
from cobaya_dali.expansion.estimate import Errors
from cobaya_dali.expansion.fit import Advice, Fit
from cobaya_dali.posterior.sampling import Target

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Approximation(Generic[T]):
    """A cheap posterior, the fit behind it, and the route's own `content`.

    `held_out` is the log-posterior at each training call, from the fit to the others.
    """

    target: Target
    fit: Fit
    content: T
    held_out: Array | None = None


@dataclass(frozen=True, eq=False)
class Training:
    """The calls to fit, with weights. `drawn` marks those that came from a posterior."""

    calls: list[Call]
    weights: Array
    drawn: Array
    advice: Advice
    coordinates: Callable[[Array], Array]

    @classmethod
    def of(
        cls, calls: Calls, drawn: set[Call], scales: Array, advice: Advice, family: "Family[Any]"
    ) -> "Training":
        """All answered calls, except that those within a tenth of `scales` count as one.

        Finite differences come in such clusters, which would pass for proof of zero noise.
        """
        answered = [call for call in calls.all if not call.failure]
        scaled = np.array([call.point for call in answered]) / scales
        kept: list[int] = []
        for index, call in enumerate(answered):
            if call in drawn or not (np.abs(scaled[kept] - scaled[index]).max(axis=1) < 0.1).any():
                kept.append(index)
        used = [answered[index] for index in kept]
        exact = np.array([call.logpost for call in used])
        depth = 2 * (exact.max() - exact)
        # The theory route fits points that a likelihood rules out; their products are good.
        depth[np.isinf(depth)] = np.percentile(depth[np.isfinite(depth)], 80)
        weights = np.maximum(1 / (1 + depth / (4 * len(scales))), 1e-12)
        return cls(
            used, weights, np.array([call in drawn for call in used]), advice, family.coordinates
        )

    @property
    def points(self) -> Array:
        return np.array([call.point for call in self.calls])

    @property
    def near(self) -> list[Call]:
        """The calls that shaped the fit, as opposed to those that it barely heeded."""
        least = min(0.15, float(np.median(self.weights)))
        return [call for call, w in zip(self.calls, self.weights, strict=True) if w >= least]

    @property
    def near_points(self) -> Array:
        return np.array([call.point for call in self.near])

    def outside(self, sample: Array) -> float:
        """The share of `sample` that lies beyond the calls."""
        return float(self.coverage().outside(self.coordinates(sample)).mean())

    def coverage(self) -> Coverage:
        return Coverage.around(self.coordinates(self.near_points))

    def surrounds(self, sample: Array) -> bool:
        """Whether `sample` is about as near to the calls as they are to each other.

        Only then do the errors of calls that are left out in turn speak for it.
        """
        called = self.coordinates(self.near_points)
        frame = whitening(called)
        tree = KDTree(frame(called))
        spacing = np.percentile(tree.query(tree.data, k=2)[0][:, 1], 90)
        distances = tree.query(frame(self.coordinates(sample[::5])))[0]
        return bool(np.percentile(distances, 98) <= 1.6 * spacing)

    def errors(self, predicted: Array) -> Errors:
        """The errors at the drawn calls, from a prediction of every call's log-posterior."""
        exact = np.array([call.logpost for call in self.calls])
        dimension = len(self.calls[0].point)
        return Errors.between(exact[self.drawn], predicted[self.drawn], exact.max(), dimension)


class Family(Protocol[T]):
    """What a route supplies to the loop."""

    # How many sampled parameters the expanded part of the model depends on.
    dimension: int

    def coordinates(self, points: Array) -> Array:
        """The polynomial's variables at points in the sampled parameters."""

    def fit(self, training: Training) -> Approximation[T]: ...
