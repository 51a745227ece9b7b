"""A Gaussian mixture that covers a posterior, thin tails included."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.tuning import MCMC


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gaussians with `weights`, which need not add to 1, `means` and Cholesky `roots`."""

    weights: Array
    means: Array
    roots: Array

    @classmethod
    def fitted(
        cls, points: Array, components: int, rng: np.random.Generator, turns: int = MCMC.TURNS
    ) -> "Mixture":
        """A few turns of expectation-maximisation on whitened points, from random cells.

        scikit-learn's takes longer to import than a whole chain takes to run.
        """
        count, dimension = points.shape
        most = count // (5 * (dimension + 1) * (dimension + 2))
        seeds = points[rng.choice(count, int(np.clip(most, 1, components)), replace=False)]
        closeness = 2 * seeds @ points.T - np.square(seeds).sum(axis=1)[:, None]
        shares = (closeness == closeness.max(axis=0)).astype(float)
        for _ in range(turns if len(seeds) > 1 else 1):
            sizes = shares.sum(axis=1) + 1e-9
            means = shares @ points / sizes[:, None]
            offsets = points.T - means[..., None]
            spreads = (offsets * shares[:, None]) @ offsets.swapaxes(1, 2)
            # A tenth of a point of the whole cloud keeps a small component from collapsing.
            spreads = (spreads + 0.1 * np.eye(dimension)) / (sizes + 0.1)[:, None, None]
            mixture = cls(sizes / count, means, np.linalg.cholesky(spreads))
            terms = mixture._terms(points, 1)[0]
            shares = np.exp(np.maximum(terms - terms.max(axis=0), -60))
            shares /= shares.sum(axis=0)
        return mixture

    def patched(self, points: Array, log_target: Array, typical: float) -> "Mixture":
        """Add small Gaussians at those `points` where the target is least covered.

        A fit follows the bulk, and a walker in a tail that it misses stays there for thousands
        of steps. `typical` is the usual log-ratio of target to mixture (after Raftery & Bao 2010).
        """
        parts, covered = [self], self.log_density(points)
        neighbours = min(max(8 * points.shape[1], 30), len(points))
        for _ in range(MCMC.MAX_PATCHES):
            worst = np.argmax(log_target - covered)
            if log_target[worst] - covered[worst] < typical + np.log(MCMC.EXCESS):
                break
            offsets, root = points - points[worst], np.eye(points.shape[1])
            for _ in range(3):
                distances = np.square(offsets @ np.linalg.inv(root).T).sum(axis=1)
                near = offsets[np.argpartition(distances, neighbours - 1)[:neighbours]]
                spread = near.T @ near / neighbours
                root = np.linalg.cholesky(
                    spread + 1e-9 * (1 + np.trace(spread)) * np.eye(len(root))
                )
            parts.append(Mixture(np.array([MCMC.PATCH_WEIGHT]), points[[worst]], root[None]))
            covered = np.logaddexp(covered, parts[-1].log_density(points))
        fields = zip(*((part.weights, part.means, part.roots) for part in parts), strict=True)
        return Mixture(*map(np.concatenate, fields))

    def draw(self, count: int, rng: np.random.Generator, copies: int = len(MCMC.WIDTHS)) -> Array:
        """With one of the `copies`, it is the fitted mixture without its wider guards."""
        component = rng.choice(len(self.weights), count, p=self.weights / self.weights.sum())
        widths = MCMC.WIDTHS[
            np.searchsorted(np.cumsum(MCMC.SHARES[: copies - 1]), rng.random(count))
        ]
        noise = rng.standard_normal((count, self.means.shape[1])) * widths[:, None]
        for index, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            rows = component == index
            noise[rows] = mean + noise[rows] @ root.T
        return noise

    def nudged(self, points: Array, shares: Array, rng: np.random.Generator) -> Array:
        """A Crank-Nicolson move: each point is drawn anew in part, by its share from 0 to 1.

        It leaves the mixture unchanged, so it is accepted by the same rule as a whole draw.
        """
        terms = self._terms(points, len(MCMC.WIDTHS)).reshape(-1, len(points))
        copy, component = np.divmod(
            (terms + rng.gumbel(size=terms.shape)).argmax(0), len(self.means)
        )
        noise = rng.standard_normal(points.shape) * (shares * MCMC.WIDTHS[copy])[:, None]
        noise = np.einsum("nij,nj->ni", self.roots[component], noise)
        means = self.means[component]
        return means + np.sqrt(1 - shares**2)[:, None] * (points - means) + noise

    def _terms(self, points: Array, copies: int) -> Array:
        """The log-density of each of the first `copies` of each Gaussian, (copies, k, N)."""
        whiteners, log_heights = self._whitened
        z = whiteners @ (points.T - self.means[..., None])
        distances = np.einsum("kpn,kpn->kn", z, z)
        return log_heights[:copies] - distances / (2 * MCMC.WIDTHS[:copies] ** 2)[:, None, None]

    def log_density(self, points: Array, copies: int = len(MCMC.WIDTHS)) -> Array:
        """Up to a constant."""
        terms = self._terms(points, copies)
        top = terms.max(axis=(0, 1))
        # The floor keeps exp out of its slow range of underflow.
        return top + np.log(np.exp(np.maximum(terms - top, -60)).sum(axis=(0, 1)))

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        log_volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        copies = np.log(MCMC.SHARES) - self.means.shape[1] * np.log(MCMC.WIDTHS)
        return np.linalg.inv(self.roots), (copies[:, None] + np.log(self.weights) - log_volumes)[
            ..., None
        ]
