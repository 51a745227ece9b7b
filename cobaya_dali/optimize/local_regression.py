"""A quadratic model about one call, from the calls around it at whatever distance."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.tuning import TrustRegion


@cache
def _pairs(count: int) -> tuple[Array, Array]:
    rows, columns = np.triu_indices(count)
    return rows, columns


@dataclass(frozen=True, eq=False)
class LocalRegression:
    """The change of n values over a move u: u @ slopes + uᵀ curvatures u.

    `slopes` are (p, n) and `curvatures` (p, p, n). They hold over about `length`.
    `uncertainty` (p, p) is the covariance of the slopes, summed over the values.
    """

    slopes: Array
    curvatures: Array
    uncertainty: Array
    length: float

    @classmethod
    def exact(cls, slopes: Array, curvatures: Array | None = None) -> "LocalRegression":
        """From derivatives that are known. Without `curvatures` it is linear."""
        curvatures = np.empty((0, 0, slopes.shape[1])) if curvatures is None else curvatures
        return cls(slopes, curvatures, np.zeros((len(slopes), len(slopes))), np.inf)

    @classmethod
    def fitted(cls, moves: Array, changes: Array, *, chi2: bool = False) -> "LocalRegression":
        """Bayesian regression in which a call counts less as its distance brings in higher terms.

        Residuals are nearly linear in the moves, and a `chi2` is nearly quadratic.
        """
        count, (rows, columns) = moves.shape[1], _pairs(moves.shape[1])
        design = np.hstack([moves, moves[:, rows] * moves[:, columns]])
        distances = np.linalg.norm(moves, axis=1) / np.sqrt(count) ** 0.5
        slope = 1 + np.max(np.abs(changes[:, 0]) / (1 + distances)) if chi2 else 1.0
        # One value is worth one datum, and many are worth a few, since they bend together.
        worth = min(changes.shape[1], 2)
        trials = []
        for length, noise in product(TrustRegion.LENGTHS, TrustRegion.NOISES):
            curved = 1.0 if chi2 else 1 / length
            sizes = np.append(np.full(count, slope), np.where(rows == columns, 1, 0.7) * curved)
            errors = noise + curved * distances**3 / length * (1 + distances / length)
            u, s, vt = np.linalg.svd(design * sizes / errors[:, None], full_matrices=False)
            values = changes / errors[:, None]
            seen = u.T @ values
            misfit = np.square(seen / np.hypot(1, s)[:, None]).sum()
            if len(u) > len(s):
                misfit += np.square(values - u @ seen).sum()
            # The scales say that the amplitude is near 1, which counts as two more calls.
            level = (misfit + 2) / (len(moves) + 2)
            cost = (len(moves) + 2) * np.log(level) + 2 * np.log(np.hypot(1, s)).sum()
            cost = worth * (cost + 2 * np.log(errors).sum()) + TrustRegion.NOISE_COST * (
                noise > TrustRegion.NOISES[0]
            )
            cost += TrustRegion.LENGTH_COST * abs(np.log10(length / TrustRegion.USUAL_LENGTH))
            trials.append((cost, length, level, sizes, s, vt, seen))
        _, length, level, sizes, s, vt, seen = min(trials, key=lambda trial: trial[0])
        coefficients = (vt * sizes).T @ (seen * (s / (1 + s**2))[:, None])
        linear = vt[:, :count]
        unseen = np.eye(design.shape[1], count) - vt.T @ linear
        uncertainty = unseen.T @ unseen + (linear.T / (1 + s**2)) @ linear
        curvatures = np.zeros((count, count, changes.shape[1]))
        curvatures[rows, columns] = coefficients[count:] / 2
        curvatures = curvatures + curvatures.swapaxes(0, 1)
        return cls(coefficients[:count], curvatures, level * slope**2 * uncertainty, length)

    def __call__(self, moves: Array) -> Array:
        """The changes (N, n) over moves (N, p)."""
        if not self.curvatures.size:
            return moves @ self.slopes
        products = (moves[:, :, None] * moves[:, None]).reshape(len(moves), len(self.slopes) ** 2)
        return moves @ self.slopes + products @ self.curvatures.reshape(products.shape[1], -1)

    def slopes_at(self, move: Array) -> Array:
        return self.slopes + (
            2 * np.tensordot(move, self.curvatures, 1) if self.curvatures.size else 0
        )
