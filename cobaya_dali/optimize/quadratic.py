"""A quadratic model of the residuals about one call, and the trust-region subproblem on it.

The step is Levenberg-Marquardt's, repeated on the model itself so that it bends along a valley.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import lsq_linear

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.polynomial import Basis
from cobaya_dali.core.terms import Squares
from cobaya_dali.evaluate.objective import Call
from cobaya_dali.optimize.local_regression import LocalRegression
from cobaya_dali.posterior.peak import convex_part, curvature_at, slope_at
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import TrustRegion

_LINE_SEARCH = np.append(0.7 ** np.arange(25), 0)[:, None]


@dataclass(frozen=True, eq=False)
class Quadratic:
    """χ² = |origin + residuals(u)|² + black_box(u) - 2 background, for moves of u `scales`.

    The two regressions see the parameters `columns` alone. A step stays within `box`. `untouched`
    (p,) marks the parameters that no probe has shown to matter.
    """

    centre: Call
    prior: Prior
    scales: Array
    columns: Array
    origin: Array
    residuals: LocalRegression | None
    black_box: LocalRegression | None
    background: Density
    box: tuple[Array, Array]
    untouched: Array

    def height(self, points: Array) -> Array:
        """The model as a density, which its own ignorance keeps from growing far away."""
        return self.background(points) - self.rise(points) / 2 + (self.centre.height - self._level)

    def rise(self, points: Array) -> Array:
        """Of the likelihoods' χ², from the centre. It repeats with any period."""
        offsets = self.prior.nearest_to(self.centre.point, points) - self.centre.point
        moves = (offsets / self.scales)[:, self.columns]
        chi2 = self._change(moves, 0.0)
        if self.black_box:
            chi2 += moves @ self._gradient + np.einsum("ij,ij->i", moves @ self._hessian, moves)
        return chi2

    def _change(self, moves: Array, black_box: float) -> Array:
        """Of χ², without the background, and with the `black_box` part times that factor."""
        chi2 = np.zeros(len(moves))
        if self.residuals:
            change = self.residuals(moves)
            chi2 += np.einsum("ij,ij->i", change, change + 2 * self.origin)
        return (
            chi2 + black_box * self.black_box(moves)[:, 0] if self.black_box and black_box else chi2
        )

    @cached_property
    def _level(self) -> float:
        return float(self.background(self.centre.point[None])[0])

    @cached_property
    def _gradient(self) -> Array:
        assert self.black_box is not None
        return self.black_box.slopes[:, 0]

    @cached_property
    def _hessian(self) -> Array:
        """The black box's curvature, turned upwards wherever it would make the whole fall."""
        assert self.black_box is not None
        own, others = self.black_box.curvatures[..., 0], 0.0
        if self.residuals:
            others = self.residuals.slopes @ self.residuals.slopes.T / 2
        values, vectors = np.linalg.eigh(own + others)
        return (vectors * np.abs(values)) @ vectors.T - others

    @cached_property
    def _of_background(self) -> tuple[Array, Array]:
        """(H, g) such that -2 background changes by uᵀHu - 2 gᵀu."""
        point, scales = self.centre.point, self.scales
        slope = slope_at(self.background, point, 1e-2 * scales)[1] / 1e-2
        curvature = curvature_at(self.background, point, 0.1 * scales) * np.outer(scales, scales)
        return convex_part(curvature, np.ones(len(scales))), slope

    def _quadratic(self, move: Array) -> tuple[Array, Array]:
        """(H, g) of the whole χ², about `move`."""
        curvature, slope = self._of_background
        matrix, target, own = curvature.copy(), slope - curvature @ move, move[self.columns]
        block = np.ix_(self.columns, self.columns)
        if self.residuals:
            slopes = self.residuals.slopes_at(own)
            matrix[block] += slopes @ slopes.T
            target[self.columns] -= slopes @ (self.origin + self.residuals(own[None])[0])
        if self.black_box:
            matrix[block] += self._hessian
            target[self.columns] -= self._gradient / 2 + self._hessian @ own
        return matrix, target

    @cached_property
    def _at_centre(self) -> tuple[Array, Array]:
        return self._quadratic(np.zeros(len(self.scales)))

    @cached_property
    def precision(self) -> Array:
        """Of the posterior, in units of the scales; no direction is wider than the prior."""
        matrix = self._at_centre[0]
        return matrix + np.diag((self.scales / self._caps) ** 2 + 1e-13 * np.trace(matrix))

    @property
    def downhill(self) -> Array:
        """Minus half the gradient of χ², in units of the scales."""
        return self._at_centre[1]

    def gaussian(self) -> Squares:
        """-2 times its height to second order, with the prior's part."""
        root = np.linalg.cholesky(self.precision)
        best = np.linalg.solve(root, self.downhill)
        basis = Basis(Affine.about(self.centre.point, np.diag(1 / self.scales)), 1)
        return Squares(
            basis, np.column_stack([root.T, -best]), -2 * self.centre.height - float(best @ best)
        )

    def cloud(self, point: Array, count: int, rng: np.random.Generator) -> Array:
        """Up to `count` points around `point`, a little wider than the posterior will be."""
        if count <= 0:
            return np.empty((0, len(point)))
        root = np.linalg.inv(
            np.linalg.cholesky(self.precision + np.diag((4 * self.scales / self._caps) ** 2))
        )
        points = (
            point
            + TrustRegion.CLOUD_WIDTH
            * rng.normal(size=(20 * count, len(point)))
            @ root
            * self.scales
        )
        return points[np.isfinite(self.background(points))][:count]

    @property
    def better_scales(self) -> Array:
        """The steps that change χ² by 1, as this model has them."""
        steepness = np.sqrt(np.maximum(np.diag(self._at_centre[0]), 0))
        factors = np.clip(steepness, 1 / TrustRegion.MOST_RESCALING, TrustRegion.MOST_RESCALING)
        return np.minimum(self.scales / factors, self._caps)

    @cached_property
    def _caps(self) -> Array:
        return self.prior.largest_scales

    @property
    def flat(self) -> Array:
        """Which parameters change no likelihood, however far the prior lets them go."""
        flat = np.zeros(len(self.scales), dtype=bool)
        furthest = (self._caps / self.scales)[self.columns]
        moves = np.vstack([np.diag(furthest), -np.diag(furthest)])
        flat[self.columns] = (
            np.abs(self._change(moves, 1.0)).reshape(2, -1).max(axis=0) < TrustRegion.FLAT_CHI2
        )
        return flat & self.untouched

    def slope_errors(self) -> tuple[Array, Array, float]:
        """The slopes' covariance, what it is to be compared with, and the model's length."""
        models = [
            (m, w)
            for m, w in ((self.residuals, 1.0), (self.black_box, TrustRegion.BLACK_BOX_WEIGHT))
            if m
        ]
        uncertainty = np.sum([weight * model.uncertainty for model, weight in models], axis=0)
        known = self.precision[np.ix_(self.columns, self.columns)]
        return uncertainty, known, min(model.length for model, _ in models)

    def step(self, radius: float, share: float) -> tuple[Array, float, float]:
        """The best point within about `radius` scales and `share` of the prior's width.

        Also the fall in χ² that it promises, and its distance.
        """
        count, block = len(self.scales), np.ix_(self.columns, self.columns)
        # The prior's width damps the directions that nothing else holds.
        damping = np.diag((self.scales / self._caps) ** 2 / 16 + 1e-13 * np.trace(self.precision))
        if self.residuals:
            damping[block] += self.residuals.uncertainty
        matrix, target = self._at_centre
        values, vectors = np.linalg.eigh(matrix + damping)
        extras = np.append(0, 2.0 ** np.arange(-45, 45, 0.5))
        moves = (vectors.T @ target) / (np.maximum(values, 1e-300) + extras[:, None]) @ vectors.T
        fitting = np.linalg.norm(moves, axis=1) <= radius
        fitting &= (np.abs(moves) * self.scales <= share * 4 * self._caps).all(axis=1)
        damping += extras[fitting.argmax() if fitting.any() else -1] * np.eye(count)
        move, gain = np.zeros(count), 0.0
        for turn in range(
            TrustRegion.GAUSS_NEWTON_TURNS if self.residuals else TrustRegion.NEWTON_TURNS
        ):
            matrix, target = self._quadratic(move) if turn else self._at_centre
            trials = move + _LINE_SEARCH * self._bounded(
                matrix + damping, target - damping @ move, move
            )
            gains = self._gains(trials)
            worth = gains - np.einsum("ij,ij->i", trials @ damping, trials)
            worth[np.linalg.norm(trials, axis=1) > TrustRegion.BENT_LENGTH * radius] = -np.inf
            best = int(worth.argmax())
            move, gain = trials[best], gains[best]
            if worth[best] - worth[-1] < 1e-2:
                break
        return self._points(move), float(gain), float(np.linalg.norm(move))

    def _points(self, moves: Array) -> Array:
        return np.clip(self.centre.point + moves * self.scales, *self.box)

    def _gains(self, moves: Array) -> Array:
        return 2 * (self.height(self._points(moves)) - self.centre.height)

    def _bounded(self, matrix: Array, target: Array, move: Array) -> Array:
        low, high = ((bound - self.centre.point) / self.scales - move for bound in self.box)
        free = np.linalg.solve(matrix, target)
        if ((free >= low) & (free <= high)).all():
            return free
        values, vectors = np.linalg.eigh(matrix)
        roots = np.sqrt(np.maximum(values, 1e-14 * values.max()))
        bounds = np.minimum(low, 0), np.maximum(high, 1e-12)
        return lsq_linear((vectors * roots).T, vectors.T @ target / roots, bounds, method="bvls").x
