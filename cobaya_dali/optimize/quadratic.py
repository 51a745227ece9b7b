"""A local model of the posterior about one call, and the step that it recommends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import lsq_linear

from cobaya_dali.arrays import Array, Density
from cobaya_dali.evaluate.cache import Call
from cobaya_dali.optimize.local_regression import Local
from cobaya_dali.posterior.peak import convex_part, curvature_at, slope_at

# Gauss-Newton turns on the model, which bend a step along a curved valley.
TURNS = 12
_SHARES = np.append(0.7 ** np.arange(25), 0)[:, None]


@dataclass(frozen=True, eq=False)
class Guide:
    """χ² = |origin + residuals(u)|² + opaque(u) - 2 background, for moves of u `scales`.

    The two models see the parameters `columns` alone. A step stays within `box`, and no
    parameter's scale is above its cap.
    """

    here: Call
    scales: Array
    columns: Array
    origin: Array
    residuals: Local | None
    opaque: Local | None
    background: Density
    box: tuple[Array, Array]
    caps: Array

    def logpost(self, points: Array) -> Array:
        """The model as a density, which its own ignorance keeps from growing far away."""
        values = self.background(points)
        moves = ((points - self.here.point) / self.scales)[:, self.columns]
        chi2 = self._change(moves, 0.0)
        if self.opaque:
            chi2 += moves @ self._drift + np.einsum("ij,ij->i", moves @ self._bowl, moves)
        return values - chi2 / 2 + (self.here.logpost - self._level)

    def _change(self, moves: Array, opaque: float) -> Array:
        """Of χ², without the background, and with the `opaque` part times that factor."""
        chi2 = np.zeros(len(moves))
        if self.residuals:
            change = self.residuals(moves)
            chi2 += np.einsum("ij,ij->i", change, change + 2 * self.origin)
        return chi2 + opaque * self.opaque(moves)[:, 0] if self.opaque and opaque else chi2

    @cached_property
    def _level(self) -> float:
        return float(self.background(self.here.point[None])[0])

    @cached_property
    def _drift(self) -> Array:
        assert self.opaque is not None
        return self.opaque.slopes[:, 0]

    @cached_property
    def _bowl(self) -> Array:
        """The opaque part's curvature, turned upwards wherever it would make the whole fall."""
        assert self.opaque is not None
        own, others = self.opaque.bends[..., 0], 0.0
        if self.residuals:
            others = self.residuals.slopes @ self.residuals.slopes.T / 2
        values, vectors = np.linalg.eigh(own + others)
        return (vectors * np.abs(values)) @ vectors.T - others

    @cached_property
    def _backdrop(self) -> tuple[Array, Array]:
        """(H, g) such that -2 background changes by uᵀHu - 2 gᵀu."""
        point, scales = self.here.point, self.scales
        pull = slope_at(self.background, point, 1e-2 * scales)[1] / 1e-2
        curvature = curvature_at(self.background, point, 0.1 * scales) * np.outer(scales, scales)
        return convex_part(curvature, np.ones(len(scales))), pull

    def _quadratic(self, move: Array) -> tuple[Array, Array]:
        """(H, g) of the whole χ², about `move`."""
        curvature, pull = self._backdrop
        matrix, target, own = curvature.copy(), pull - curvature @ move, move[self.columns]
        block = np.ix_(self.columns, self.columns)
        if self.residuals:
            slopes = self.residuals.slopes_at(own)
            matrix[block] += slopes @ slopes.T
            target[self.columns] -= slopes @ (self.origin + self.residuals(own[None])[0])
        if self.opaque:
            matrix[block] += self._bowl
            target[self.columns] -= self._drift / 2 + self._bowl @ own
        return matrix, target

    @cached_property
    def _at_rest(self) -> tuple[Array, Array]:
        return self._quadratic(np.zeros(len(self.scales)))

    @cached_property
    def precision(self) -> Array:
        """Of the posterior, in units of the scales; no direction is wider than the prior."""
        matrix = self._at_rest[0]
        return matrix + np.diag((self.scales / self.caps) ** 2 + 1e-13 * np.trace(matrix))

    @property
    def pull(self) -> Array:
        return self._at_rest[1]

    def cloud(self, point: Array, count: int, rng: np.random.Generator) -> Array:
        """Up to `count` points around `point`, a little wider than the posterior will be."""
        if count <= 0:
            return np.empty((0, len(point)))
        root = np.linalg.inv(
            np.linalg.cholesky(self.precision + np.diag((4 * self.scales / self.caps) ** 2))
        )
        points = point + 1.5 * rng.normal(size=(20 * count, len(point))) @ root * self.scales
        return points[np.isfinite(self.background(points))][:count]

    @property
    def steepness(self) -> Array:
        """The root of the change of χ² over one scale of each parameter."""
        return np.sqrt(np.maximum(np.diag(self._at_rest[0]), 0))

    @property
    def flat(self) -> Array:
        """Which parameters change no likelihood, however far the prior lets them go."""
        flat, reach = (
            np.zeros(len(self.scales), dtype=bool),
            (self.caps / self.scales)[self.columns],
        )
        moves = np.vstack([np.diag(reach), -np.diag(reach)])
        flat[self.columns] = np.abs(self._change(moves, 1.0)).reshape(2, -1).max(axis=0) < 0.1
        return flat

    def doubts(self) -> tuple[Array, Array, float]:
        """The slopes' covariance, what it is to be compared with, and the model's length."""
        models = [(m, w) for m, w in ((self.residuals, 1.0), (self.opaque, 0.03)) if m]
        doubt = np.sum([weight * model.doubt for model, weight in models], axis=0)
        known = self.precision[np.ix_(self.columns, self.columns)]
        return doubt, known, min(model.length for model, _ in models)

    def step(self, reach: float, share: float) -> tuple[Array, float, float]:
        """The best point within about `reach` scales and `share` of the prior's width.

        Also the fall in χ² that it promises, and its distance.
        """
        count, block = len(self.scales), np.ix_(self.columns, self.columns)
        # The prior's width damps the directions that nothing else holds.
        damping = np.diag((self.scales / self.caps) ** 2 / 16 + 1e-13 * np.trace(self.precision))
        if self.residuals:
            damping[block] += self.residuals.doubt
        matrix, target = self._at_rest
        values, vectors = np.linalg.eigh(matrix + damping)
        extras = np.append(0, 2.0 ** np.arange(-45, 45, 0.5))
        moves = (vectors.T @ target) / (np.maximum(values, 1e-300) + extras[:, None]) @ vectors.T
        fitting = np.linalg.norm(moves, axis=1) <= reach
        fitting &= (np.abs(moves) * self.scales <= share * 4 * self.caps).all(axis=1)
        damping += extras[fitting.argmax() if fitting.any() else -1] * np.eye(count)
        move, gain = np.zeros(count), 0.0
        for turn in range(TURNS if self.residuals else 3):
            matrix, target = self._quadratic(move) if turn else self._at_rest
            trials = move + _SHARES * self._bounded(matrix + damping, target - damping @ move, move)
            gains = self._gains(trials)
            worth = gains - np.einsum("ij,ij->i", trials @ damping, trials)
            worth[np.linalg.norm(trials, axis=1) > 1.5 * reach] = -np.inf
            best = int(worth.argmax())
            move, gain = trials[best], gains[best]
            if worth[best] - worth[-1] < 1e-2:
                break
        return self._points(move), float(gain), float(np.linalg.norm(move))

    def _points(self, moves: Array) -> Array:
        return np.clip(self.here.point + moves * self.scales, *self.box)

    def _gains(self, moves: Array) -> Array:
        return 2 * (self.logpost(self._points(moves)) - self.here.logpost)

    def _bounded(self, matrix: Array, target: Array, move: Array) -> Array:
        low, high = ((bound - self.here.point) / self.scales - move for bound in self.box)
        free = np.linalg.solve(matrix, target)
        if ((free >= low) & (free <= high)).all():
            return free
        values, vectors = np.linalg.eigh(matrix)
        roots = np.sqrt(np.maximum(values, 1e-14 * values.max()))
        bounds = np.minimum(low, 0), np.maximum(high, 1e-12)
        return lsq_linear((vectors * roots).T, vectors.T @ target / roots, bounds, method="bvls").x
