"""The tension between two posteriors, from Gaussian mixtures that are fitted to their samples.

The difference and the product of two mixtures are mixtures again, so neither statistic has to
assume that a posterior is Gaussian.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import chdtrc, softmax

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.posterior.mixture import Mixture
from cobaya_dali.posterior.transport import TransportMap
from cobaya_dali.tuning import Tension


@dataclass(frozen=True, eq=False)
class Estimate:
    """A posterior as a `plain` mixture; and as a smoother one, which is `straight` after a `bend`.

    The ripples of many Gaussians along a banana would add to the variance of ln P.
    """

    plain: Mixture
    bend: TransportMap
    straight: Mixture

    @classmethod
    def with_halves(cls, sample: Array, rng: np.random.Generator) -> list["Estimate"]:
        """Of `sample` (N, k), and of each half of it."""
        bend = TransportMap(sample, thorough=True)
        plain, straight = (_with_halves(own, rng) for own in (sample, bend(sample)))
        return [cls(one, bend, other) for one, other in zip(plain, straight, strict=True)]

    @np.errstate(all="ignore")
    def log_density(self, points: Array) -> Array:
        """Up to a constant."""
        return np.nan_to_num(self.straight.log_density(self.bend(points), 1), nan=-np.inf)

    def log_densities(self, rng: np.random.Generator) -> Array:
        """At its own draws."""
        return self.straight.log_density(self.straight.draw(Tension.DRAWS, rng, copies=1), 1)


@dataclass(frozen=True, eq=False)
class Disagreement:
    """The p-values of the parameter `shift` and of the `suspiciousness`, and the latter's parts.

    `joint` (N, k) is a sample of the posterior of both.
    """

    shift: float
    suspiciousness: float
    log_suspiciousness: float
    dimension: float
    joint: Array

    @classmethod
    def between(cls, one: Estimate, other: Estimate, rng: np.random.Generator) -> "Disagreement":
        """Under a prior that is flat where they lie. See Handley & Lemos (2019) for the second."""
        proposal = _product(one.plain, other.plain)
        points = proposal.draw(Tension.DRAWS, rng)
        both = one.log_density(points) + other.log_density(points)
        rows = rng.choice(len(points), len(points), p=softmax(both - proposal.log_density(points)))
        alone = [own.log_densities(rng) for own in (one, other)]
        log_s = both[rows].mean() - alone[0].mean() - alone[1].mean()
        dimension = 2 * (alone[0].var() + alone[1].var() - both[rows].var())
        is_known = dimension > Tension.LEAST_DIMENSION
        p_value = chdtrc(dimension, max(dimension - 2 * log_s, 0)) if is_known else np.nan
        shift = _below_zero(_difference(one.plain, other.plain), rng)
        return cls(shift, float(p_value), float(log_s), float(dimension), points[rows])


def _with_halves(sample: Array, rng: np.random.Generator) -> list[Mixture]:
    """With more Gaussians for as long as those of the first half suit the second better."""
    (known, unseen), best = np.array_split(sample, 2), -np.inf
    for count in Tension.COMPONENTS:
        trial = _mixture_of(known, count, rng)
        if not (score := trial.log_density(unseen, 1).mean()) > best + Tension.SAME_SCORE:
            break
        best, first, chosen = score, trial, count
    return [_mixture_of(sample, chosen, rng), first, _mixture_of(unseen, chosen, rng)]


def _mixture_of(sample: Array, components: int, rng: np.random.Generator) -> Mixture:
    frame = whitening(sample)
    own, back = (
        Mixture.fitted(frame(sample), components, rng, Tension.TURNS),
        np.linalg.inv(frame.matrix),
    )
    roots = back.T @ own.roots
    return _mixture(own.weights, (own.means - frame.shift) @ back, roots @ roots.swapaxes(1, 2))


def _mixture(weights: Array, means: Array, covariances: Array) -> Mixture:
    return Mixture(weights + 1e-300, means, np.linalg.cholesky(covariances))


def _pairs(one: Mixture, other: Mixture) -> tuple[Array, Array, Array, Array, Array]:
    """For each pair of Gaussians: their weight, the two means, and the two covariances."""
    i, j = np.transpose(list(product(range(len(one.means)), range(len(other.means)))))
    ours, theirs = (m.roots @ m.roots.swapaxes(1, 2) for m in (one, other))
    return one.weights[i] * other.weights[j], one.means[i], other.means[j], ours[i], theirs[j]


def _difference(one: Mixture, other: Mixture) -> Mixture:
    weights, a, b, ours, theirs = _pairs(one, other)
    return _mixture(weights, a - b, ours + theirs)


def _product(one: Mixture, other: Mixture) -> Mixture:
    weights, a, b, ours, theirs = _pairs(one, other)
    pulls = np.linalg.solve(ours + theirs, (b - a)[..., None])
    chi2 = np.einsum("ij,ij->i", b - a, pulls[..., 0]) + np.linalg.slogdet(ours + theirs)[1]
    covariances = ours @ np.linalg.solve(ours + theirs, theirs)
    covariances = (covariances + covariances.swapaxes(1, 2)) / 2
    return _mixture(softmax(np.log(weights) - chi2 / 2), a + (ours @ pulls)[..., 0], covariances)


def _below_zero(difference: Mixture, rng: np.random.Generator) -> float:
    """The mass in which the density is lower than at no difference (Raveri & Doux 2021)."""
    size = difference.means.shape[1]
    level = difference.log_density(np.zeros((1, size)), 1)[0]
    # Draws that are wider by this factor lie about that contour, however far out it is.
    depth = 2 * (difference.log_density(difference.means, 1).max() - level)
    wide = Mixture(
        difference.weights, difference.means, difference.roots * max(depth / size, 1) ** 0.5
    )
    points = wide.draw(Tension.DRAWS, rng, copies=1)
    heights = difference.log_density(points, 1)
    return min(
        float(np.mean(np.exp(heights - wide.log_density(points, 1)) * (heights < level))), 1.0
    )
