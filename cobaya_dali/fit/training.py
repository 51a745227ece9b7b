"""What the refinement loop and the fits hand each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy.spatial import KDTree

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.coverage import Coverage, whitening
from cobaya_dali.core.frames import Affine
from cobaya_dali.evaluate.cache import Call, logposts_of, points_of
from cobaya_dali.fit.errors import Errors, Relief
from cobaya_dali.fit.expansion import Advice, Fit
from cobaya_dali.fit.walls import Walls
from cobaya_dali.posterior.draws import Survey
from cobaya_dali.posterior.population import Target

T = TypeVar("T")

# From points to the variables of a fit.
Chart = Callable[[Array], Array]

# A call's weight is a half at so many times the posterior's edge.
HALF_WEIGHT_DEPTH = 1.5
# A weight of this over the root of its depth keeps a deep call's residual from fading away.
STUCK_WEIGHT = 0.1
# Calls within this share of a step of Δχ² = 1 count as one.
CLUSTER = 0.1


@dataclass(frozen=True, eq=False)
class Training:
    """The calls to fit. `drawn` marks those that came from a posterior.

    `false_modes` counts the fits so far that grew one. If refinement is `stuck`, its draws keep
    landing far below the peak, where the usual weights are too small for the fit to learn.
    `edges` are the planes at which an external prior ends nearby.
    """

    calls: list[Call]
    drawn: Array
    relief: Relief
    walls: Walls
    false_modes: int = 0
    stuck: bool = False
    edges: Affine | None = None

    def advising(self, advice: Advice) -> Advice:
        """`advice`, with what these calls have to say to their fit."""
        edges = self.edges(self.points) if self.edges else None
        return replace(advice, false_modes=self.false_modes, stuck=self.stuck, edges=edges)

    @cached_property
    def points(self) -> Array:
        return points_of(self.calls)

    @cached_property
    def heights(self) -> Array:
        return logposts_of(self.calls)

    @cached_property
    def weights(self) -> Array:
        depths = self.relief.depth(self.heights)
        least = STUCK_WEIGHT / np.sqrt(1 + depths) * (self.drawn & self.stuck)
        return np.maximum(self.weight_at(depths), np.maximum(least, 1e-12))

    @staticmethod
    def weight_at(depth: Any) -> Any:
        return 1 / (1 + depth / HALF_WEIGHT_DEPTH)

    @cached_property
    def near(self) -> Array:
        """The calls that shape a fit, as opposed to those that it barely heeds."""
        fewest = min(len(self.calls), 2 * self.points.shape[1] + 2)
        return self.weights >= min(0.15, np.sort(self.weights)[-fewest])

    def coverage(self, chart: Chart) -> Coverage:
        """In the variables of `chart`."""
        return Coverage.around(chart(self.points[self.near]))

    def surrounds(self, sample: Array, chart: Chart) -> bool:
        """Whether `sample` is about as near to the calls as they are to each other.

        Only then do the errors of calls that are left out in turn speak for it.
        """
        called = chart(self.points[self.near])[-600:]
        frame = whitening(called)
        tree = KDTree(frame(called))
        spacing = np.percentile(tree.query(tree.data, k=2)[0][:, 1], 90)
        distances = tree.query(frame(chart(sample[:: len(sample) // 500 + 1])))[0]
        return bool(np.percentile(distances, 98) <= 1.6 * spacing)

    def errors(self, predicted: Array) -> Errors:
        """The errors at the drawn calls, from a prediction of every call's log-posterior."""
        rows = self.drawn if self.drawn.sum() > 2 else slice(None)
        return Errors.between(self.heights[rows], predicted[rows], self.relief)


def unclustered(calls: Sequence[Call], drawn: set[Call], scales: Array) -> list[Call]:
    """`calls`, with one for each tight cluster, which would pass for proof of zero noise."""
    kept, probes = [], np.empty((0, len(scales)))
    for call in calls:
        if call not in drawn:
            if (np.abs(probes - call.point) < CLUSTER * scales).all(axis=1).any():
                continue
            probes = np.vstack([probes, call.point])
        kept.append(call)
    return kept if len(kept) > len(scales) else list(calls)


@dataclass(frozen=True, eq=False)
class Approximation(Generic[T]):
    """A cheap posterior with a `survey` of it, and the family's own `content`.

    `held_out` is the height at each training call, from the fits to the others. The calls must
    cover the posterior in each of the `charts`. `weakest` is the fit with the largest error, and
    the way to its points. Where `target` holds a further approximation that the calls do not
    test, `precise` gives the height without it. Beyond the calls, `target` is lower than its fits
    by the `forced_fall`.
    """

    target: Target
    survey: Survey
    content: T
    held_out: Array | None = None
    charts: Sequence[Chart] = ()
    weakest: tuple[Fit, Chart] | None = None
    precise: Density | None = None
    forced_fall: Density | None = None

    def height(self, points: Array) -> Array:
        return (self.precise or self.target.height)(points)


class Family(Protocol[T]):
    # How many parameters the calls must resolve.
    dimension: int

    def fit(self, training: Training, last: Approximation[T]) -> Approximation[T]: ...

    def wants_more(self, training: Training, approximation: Approximation[T]) -> bool:
        """Whether something other than ln P, such as a derived parameter, needs more calls."""
