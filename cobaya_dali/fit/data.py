"""Sorting a ledger's calls into those to fit, those that mark walls, and those to leave out."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.frames import Affine
from cobaya_dali.evaluate.cache import Call, Calls, logposts_of, points_of
from cobaya_dali.fit.errors import Relief, posterior_edge
from cobaya_dali.fit.training import Training, unclustered
from cobaya_dali.fit.walls import Walls, prior_edges

# A value marks a forbidden region if it is this deep, or recurs exactly and is that deep.
MARKER_DEPTH, RECURRING_DEPTH = 1e11, 10.0
# A call this deep may be a marker that was not recognised, so it does not hold a wall back.
DOUBTFUL_DEPTH = 30.0


class Sieve:
    """`scales` are the parameters' steps for Δχ² = 1.

    Its user keeps up which calls were `drawn` from a posterior, which failures are `explained`
    without a wall, the posterior's `edge` in Δχ², the count of `false_modes`, and whether
    it is `stuck`.
    """

    def __init__(self, calls: Calls, scales: Array, rng: np.random.Generator) -> None:
        self._calls, self._scales, self._rng = calls, scales, rng
        self.drawn: set[Call] = set()
        self.explained: set[Call] = set()
        self.edge, self.false_modes, self.stuck = posterior_edge(len(scales)), 0, False
        self._edges: Affine | None = None

    @property
    def relief(self) -> Relief:
        return Relief(self._calls.best.logpost, self.edge)

    def training(self, withheld: Collection[Call] = ()) -> Training:
        markers, prior, relief = self._markers(), self._calls.prior, self.relief
        good = [c for c in self._calls.answered if c not in markers and c not in withheld]
        bad = [
            c for c in self._calls.all if (c.failure or c in markers) and c not in self.explained
        ]
        # A failure on the prior's very bound says nothing about its inside.
        bad = [c for c in bad if ((c.point > prior.lower) & (c.point < prior.upper)).all()]
        depths = relief.depth(logposts_of(good))
        sure = depths <= max(DOUBTFUL_DEPTH, np.sort(depths)[: len(self._scales) + 2][-1])
        # Walls around so few calls would leave no volume.
        bad = bad if sure.sum() > len(self._scales) else []
        walls = Walls.between(points_of(good)[sure], points_of(bad), self._rng)
        used = unclustered(good, self.drawn, self._scales)
        drawn = np.array([call in self.drawn for call in used])
        training = Training(used, drawn, relief, walls, self.false_modes, self.stuck)
        self._edges = self._edges or prior_edges(prior, training.points[training.near])
        return replace(training, edges=self._edges)

    def _markers(self) -> set[Call]:
        """Calls whose huge value only says that the model forbids them."""
        calls, relief = [c for c in self._calls.answered if c in self.drawn], self.relief
        best = self._calls.best.loglikes
        deep = [
            [
                (j, value)
                for j, value in enumerate(call.loglikes.tolist())
                if 2 * (best[j] - value) > RECURRING_DEPTH * relief.edge
            ]
            for call in calls
        ]
        counts = Counter(pair for pairs in deep for pair in pairs)
        depths = relief.depth(logposts_of(calls))
        return {
            call
            for call, pairs, depth in zip(calls, deep, depths, strict=True)
            if depth > MARKER_DEPTH or any(counts[pair] > 1 for pair in pairs)
        }
