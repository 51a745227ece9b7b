"""The basin of attraction of a known peak: which calls belong to it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from cobaya_dali.active.coverage import Cover
from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.core.frames import Affine
from cobaya_dali.evaluate.objective import Call, heights_of, highest, points_of
from cobaya_dali.fit.errors import posterior_edge
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.results.mode import FittedMode
from cobaya_dali.tuning import Multistart


@dataclass(frozen=True, eq=False)
class Basin:
    """Of the peak at `call`. `frame` whitens its posterior. It has a `mode` once that is learnt."""

    call: Call
    frame: Affine
    log_mass: float
    mode: FittedMode | None = None

    @classmethod
    def around(
        cls, call: Call, sample: Array, prior: Prior, mode: FittedMode | None = None
    ) -> "Basin":
        frame, own = whitening(sample), whitening(prior.natural(sample))
        if prior.periods.any():
            frame = frame.wrapped(call.point - prior.periods / 2, prior.periods)
        return cls(call, frame, call.height - np.linalg.slogdet(own.matrix)[1], mode)

    @classmethod
    def of(cls, mode: FittedMode) -> "Basin":
        return cls.around(highest(mode.fit.training.calls), mode.draws, mode.prior, mode)

    @property
    def cell(self) -> Affine:
        """The frame, with a handicap for its volume: else a wide mode would engulf a narrow one."""
        log_volume, count = -np.linalg.slogdet(self.frame.matrix)[1], len(self.frame.shift)
        # The constant, which all modes share, keeps the root real.
        handicap = np.sqrt(Multistart.VOLUME_HANDICAP * (log_volume + 700 * count))
        return self.frame.beside(Affine(np.zeros((count, 1)), np.array([handicap])))

    def holds(self, calls: Sequence[Call]) -> Array:
        """Which of `calls` lie on this peak."""
        edge, heights = posterior_edge(len(self.call.point)), heights_of(calls)
        if (mode := self.mode) is None:
            return self._distances(calls) < Multistart.GAUSSIAN_EDGES * edge
        points, drops = mode.prior.into_bounds(points_of(calls)), self.call.height - heights
        misses = np.abs(mode.fit.target.height(points) - heights)
        agrees = misses < Multistart.AGREES + Multistart.AGREES_SHARE * drops.clip(0)
        held = agrees & (2 * drops < Multistart.FITTED_EDGES * edge)
        held &= ~Cover.of(mode.fit, points).outside
        held[held] = self._join_draws(mode, points[held])
        return held

    def has_on_flank(self, calls: Sequence[Call]) -> Array:
        """Which lie about as low as this peak's Gaussian would put them, or lower."""
        drops = 2 * (self.call.height - heights_of(calls))
        return drops > Multistart.FLANK_SHARE * self._distances(calls)

    def _join_draws(self, mode: FittedMode, points: Array) -> Array:
        """Whether no valley parts each point from the nearest draw.

        A fit may well follow the model over another peak, which its walkers have never reached.
        """
        nearest = mode.draws[KDTree(self.frame(mode.draws)).query(self.frame(points))[1]]
        shares = np.linspace(0, 1, Multistart.PATH_POINTS)[:, None, None]
        paths = (points + shares * (nearest - points)).reshape(-1, points.shape[1])
        heights = mode.fit.target.height(paths).reshape(len(shares), -1)
        return heights.min(axis=0) > heights[[0, -1]].min(axis=0) - Multistart.VALLEY

    def _distances(self, calls: Sequence[Call]) -> Array:
        return np.square(self.frame(points_of(calls))).sum(axis=1)
