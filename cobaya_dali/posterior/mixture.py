"""A Gaussian mixture that covers a posterior, thin tails included."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cobaya_dali.arrays import Array

# Each Gaussian comes in these widths; the wide copies guard what the fit has not seen.
WIDTHS = np.array([1.0, 1.5, 3.0])
SHARES = np.array([0.85, 0.12, 0.03])
MAX_COMPONENTS = 10
# A patch goes wherever the posterior exceeds the mixture by this factor more than is typical.
EXCESS = 4.0
MAX_PATCHES = 20
PATCH_WEIGHT = 0.015


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gaussians with `weights`, which need not add to 1, `means` and Cholesky `roots`."""

    weights: Array
    means: Array
    roots: Array

    @classmethod
    def fitted(cls, points: Array, seed: int) -> "Mixture":
        # Importing scikit-learn takes a second, which a run that never samples is spared.
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.mixture import GaussianMixture

        numbers = (points.shape[1] + 1) * (points.shape[1] + 2) // 2
        components = int(np.clip(len(points) // (15 * numbers), 1, MAX_COMPONENTS))
        fit = GaussianMixture(
            components, init_params="k-means++", max_iter=20, tol=3e-3, random_state=seed
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fit.fit(points)
        return cls(fit.weights_, fit.means_, np.linalg.cholesky(fit.covariances_))

    def patched(self, points: Array, log_target: Array, typical: float) -> "Mixture":
        """Add small Gaussians at those `points` where the target is least covered.

        A fit follows the bulk, and a walker in a tail that it misses stays there for thousands
        of steps. `typical` is the usual log-ratio of target to mixture (after Raftery & Bao 2010).
        """
        parts, covered = [self], self.log_density(points)
        neighbours = min(max(8 * points.shape[1], 30), len(points))
        for _ in range(MAX_PATCHES):
            worst = np.argmax(log_target - covered)
            if log_target[worst] - covered[worst] < typical + np.log(EXCESS):
                break
            offsets, root = points - points[worst], np.eye(points.shape[1])
            for _ in range(3):
                distances = np.square(offsets @ np.linalg.inv(root).T).sum(axis=1)
                near = offsets[np.argpartition(distances, neighbours - 1)[:neighbours]]
                spread = near.T @ near / neighbours
                root = np.linalg.cholesky(
                    spread + 1e-9 * (1 + np.trace(spread)) * np.eye(len(root))
                )
            parts.append(Mixture(np.array([PATCH_WEIGHT]), points[[worst]], root[None]))
            covered = np.logaddexp(covered, parts[-1].log_density(points))
        fields = zip(*((part.weights, part.means, part.roots) for part in parts), strict=True)
        return Mixture(*map(np.concatenate, fields))

    def draw(self, count: int, random: np.random.RandomState) -> Array:
        component = random.choice(len(self.weights), count, p=self.weights / self.weights.sum())
        noise = random.randn(count, self.means.shape[1]) * random.choice(
            WIDTHS, (count, 1), p=SHARES
        )
        return self.means[component] + (self.roots[component] @ noise[..., None])[..., 0]

    def log_density(self, points: Array) -> Array:
        """Up to a constant."""
        whiteners, log_heights = self._whitened
        z = whiteners @ (points.T - self.means[..., None])
        terms = log_heights - np.einsum("kpn,kpn->kn", z, z) / (2 * WIDTHS**2)[:, None, None]
        top = terms.max(axis=(0, 1))
        # The floor keeps exp out of its slow range of underflow.
        return top + np.log(np.exp(np.maximum(terms - top, -60)).sum(axis=(0, 1)))

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        log_volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        copies = np.log(SHARES) - self.means.shape[1] * np.log(WIDTHS)
        return np.linalg.inv(self.roots), (copies[:, None] + np.log(self.weights) - log_volumes)[
            ..., None
        ]
