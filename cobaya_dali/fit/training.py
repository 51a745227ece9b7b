"""The training set: which calls are fitted, with what weights, and which mark walls instead."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import Coverage
from cobaya_dali.core.frames import Affine
from cobaya_dali.evaluate.objective import Call, heights_of, points_of
from cobaya_dali.fit.data import Data
from cobaya_dali.fit.errors import DepthScale, Errors
from cobaya_dali.fit.expansion import FitOptions, WarmStart
from cobaya_dali.fit.walls import Walls, prior_edges
from cobaya_dali.progress import fired
from cobaya_dali.tuning import Weighting


def weight_at(depths: Array) -> Array:
    return 1 / (1 + depths / Weighting.HALF_WEIGHT_DEPTH)


@dataclass(frozen=True, eq=False)
class Training:
    """The N `calls` to fit. `drawn` (N,) marks those that came from a posterior.

    `edges` are the planes at which an external prior ends nearby. Drawn calls are weighted as if
    the posterior had that `temperature`.
    """

    calls: list[Call]
    drawn: Array
    scale: DepthScale
    walls: Walls
    edges: Affine | None = None
    temperature: float = 1.0

    @classmethod
    def of(
        cls, data: Data, edge: float, rng: np.random.Generator, edges: Affine | None = None
    ) -> "Training":
        """For a posterior whose `edge` is at that Δχ². `edges` that are known are kept."""
        prior, count, scale = data.prior, len(data.scales), DepthScale(data.best.height, edge)
        markers = _markers(data, scale)
        good = [call for call in data.calls if not call.failure and call not in markers]
        depths = scale.depth(heights_of(good))
        sure = depths <= max(Weighting.DOUBTFUL_DEPTH, np.sort(depths)[: count + 2][-1])
        # Walls around so few calls would leave no volume.
        bad = _unexplained(data, markers) if sure.sum() > count else []
        walls = Walls.between(points_of(good)[sure], points_of(bad), rng)
        used = unclustered(good, data.drawn, data.scales)
        drawn = np.array([call in data.drawn for call in used])
        training = cls(used, drawn, scale, walls, temperature=_temperature(data, set(used), scale))
        return replace(training, edges=edges or prior_edges(prior, training.points[training.near]))

    def options(self, given: FitOptions, warm: WarmStart | None) -> FitOptions:
        """The `given` ones, with what these calls and an earlier fit have to say."""
        edges = self.edges(self.points) if self.edges else None
        return replace(given, edges=edges, warm=warm)

    @cached_property
    def points(self) -> Array:
        return points_of(self.calls)

    @cached_property
    def heights(self) -> Array:
        return heights_of(self.calls)

    @cached_property
    def weights(self) -> Array:
        depths = self.scale.depth(self.heights) / np.where(self.drawn, self.temperature, 1)
        return np.maximum(weight_at(depths), 1e-12)

    @cached_property
    def near(self) -> Array:
        """The calls that shape a fit, as opposed to those that it barely heeds."""
        fewest = min(len(self.calls), 2 * self.points.shape[1] + 2)
        return self.weights >= min(Weighting.NEAR_WEIGHT, np.sort(self.weights)[-fewest])

    def region(self, variables: Callable[[Array], Array]) -> Coverage:
        """That which the calls span, in these `variables`."""
        return Coverage.around(variables(self.points[self.near]))

    def errors(self, predicted: Array) -> Errors:
        """The errors at the drawn calls, from a prediction (N,) of every call's height."""
        rows = self.drawn if self.drawn.sum() > 2 else slice(None)
        return Errors.between(self.heights[rows], predicted[rows], self.scale)


def unclustered(calls: Sequence[Call], drawn: Collection[Call], scales: Array) -> list[Call]:
    """`calls`, with one for each tight cluster of those that were not `drawn`."""
    kept, probes = [], np.empty((0, len(scales)))
    for call in calls:
        if call not in drawn:
            if (np.abs(probes - call.point) < Weighting.CLUSTER * scales).all(axis=1).any():
                continue
            probes = np.vstack([probes, call.point])
        kept.append(call)
    return kept if len(kept) > len(scales) else list(calls)


def _temperature(data: Data, used: Collection[Call], scale: DepthScale) -> float:
    """Above 1 if most of the last round fell far below the peak, as beside a very thin ridge.

    Those calls would else have too little weight to teach the fit where it is wrong.
    """
    last = [call for batch in data.batches[-1:] for call in batch.calls if call in used]
    depth = float(np.median(scale.depth(heights_of(last)))) if last else 0.0
    if depth > Weighting.MISSED_DEPTH:
        fired("tempered weights", "The last round lay %.3g edges deep.", depth)
    return max(depth / Weighting.MISSED_DEPTH, 1.0)


def _unexplained(data: Data, markers: Collection[Call]) -> list[Call]:
    """The failures that need a wall: the terms did not foresee them, nor are they on a bound."""
    foreseen = {
        call
        for batch in data.batches
        for call in compress(batch.calls, (batch.predicted == -np.inf) & ~batch.walled)
    }
    failed = (c for c in data.calls if (c.failure or c in markers) and c not in foreseen)
    lower, upper = data.prior.lower, data.prior.upper
    return [call for call in failed if ((call.point > lower) & (call.point < upper)).all()]


def _markers(data: Data, scale: DepthScale) -> set[Call]:
    """Calls whose huge value only says that the model forbids them."""
    calls, best = [c for c in data.calls if c in data.drawn and not c.failure], data.best.loglikes
    deep = [
        [
            (j, value)
            for j, value in enumerate(call.loglikes.tolist())
            if 2 * (best[j] - value) > Weighting.RECURRING_DEPTH * scale.edge
        ]
        for call in calls
    ]
    counts = Counter(pair for pairs in deep for pair in pairs)
    markers = {
        call
        for call, pairs, depth in zip(calls, deep, scale.depth(heights_of(calls)), strict=True)
        if depth > Weighting.MARKER_DEPTH or any(counts[pair] > 1 for pair in pairs)
    }
    if markers:
        fired("markers", "%d calls with huge values count as failures.", len(markers))
    return markers
