"""The χ² of any data set, real or mock, as the same few functions of the parameters.

A Gaussian likelihood is linear in its sufficient statistics. So with `values` v(θ) that all data
sets share, and a vector ξ for each, χ²(θ) = |some of v|² + ξ · v. Residuals r give |r + s|², for
the shift s from the real data to the mock: that is v = (r, 1) and ξ = (2 s, |s|²).
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.objective import Call


class Piece(ABC):
    """The likelihood or prior `name`, or one block of it. `flaw` says why its mocks are not exact.

    It has w values. The first, which are `squared` (w,), make a sum of squares, and the `natural`
    (w,) ones have a noisy ξ. `observed` (w,) is the ξ of the real data. χ² has the constant that
    suits a goodness of fit. With a flaw, it `stands_in` for what is no Gaussian, or else has
    weights that vary; its χ², or their ln det, has that `scatter` over the posterior.
    """

    name: str
    flaw: str | None
    squared: Array
    observed: Array
    natural: Array
    scatter: float = 0.0
    stands_in: bool = False

    @abstractmethod
    def values(self, points: Array) -> Array:
        """Shape (N, w)."""

    def whitened(self, values: Array, slopes: Array) -> Array:
        """Rows (N, q, r) whose products are the Fisher matrices, for the `slopes` of `values`."""
        return slopes[..., : int(self.squared.sum())]

    @abstractmethod
    def draw(self, truths: Array, count: int, rng: np.random.Generator) -> Array:
        """The ξ (count, w) of mocks from the models with the values `truths`, (1 or count, w)."""

    @abstractmethod
    def normalisers(self, values: Array) -> Array:
        """What makes exp(-(this + ξ · `values`) / 2) an exact density of ξ; NaN if none can."""

    @abstractmethod
    def exact(self, calls: Sequence[Call], xi: Array, rng: np.random.Generator) -> Array:
        """One mock's χ² at `calls`, but for a constant. `rng` gives the noise that no ξ holds."""


@dataclass(frozen=True, eq=False)
class Experiment:
    """All the `pieces`, with their values side by side. Its methods are theirs."""

    pieces: Sequence[Piece]

    @cached_property
    def squared(self) -> Array:
        return np.concatenate([piece.squared for piece in self.pieces])

    @cached_property
    def observed(self) -> Array:
        return np.concatenate([piece.observed for piece in self.pieces])

    @cached_property
    def natural(self) -> Array:
        return np.concatenate([piece.natural for piece in self.pieces])

    @property
    def flaws(self) -> dict[str, str]:
        return {piece.name: piece.flaw for piece in self.pieces if piece.flaw}

    @property
    def flawed(self) -> Array:
        """Of the information in each value (w,), the share whose mocks may be wrong.

        A rest beside squares may be a ln det too. A covariance whose ln det scatters by s
        holds an information of s²/2, or of up to s where its changes cancel to first order.
        """

        def share(piece: Piece) -> float:
            beside = [p.scatter for p in self.pieces if p.flaw and p.name == piece.name]
            return 1.0 if piece.stands_in else min(max(beside, default=0.0), 1.0)

        return np.concatenate([np.full(len(p.squared), share(p)) for p in self.pieces])

    def columns(self, names: Collection[str]) -> Array:
        """Which values (w,) belong to these likelihoods or priors."""
        return np.concatenate([np.full(len(p.squared), p.name in names) for p in self.pieces])

    def without(self, name: str) -> "Experiment":
        return Experiment([piece for piece in self.pieces if piece.name != name])

    def values(self, points: Array) -> Array:
        return np.hstack([piece.values(points) for piece in self.pieces])

    def terms(self, values: Array, xi: Array) -> Array:
        """What each value adds to χ²."""
        return values * (values * self.squared + xi)

    def chi2(self, values: Array, xi: Array) -> Array:
        chi2 = np.einsum("ij,ij->i", values, values * self.squared + xi)
        return np.where(np.isnan(chi2), np.inf, chi2)

    def fisher(self, values: Array, slopes: Array) -> Array:
        """Shape (N, q, q), for the `slopes` (N, q, w) of `values` by q parameters."""
        pairs = zip(self._split(values), self._split(slopes), strict=True)
        rows = (piece.whitened(own, changes) for (piece, own), (_, changes) in pairs)
        return np.sum([own @ own.swapaxes(1, 2) for own in rows], axis=0)

    def parabola(self, values: Array, slopes: Array, xi: Array) -> tuple[Array, Array]:
        """Half the gradients of χ², (N, q), and Fisher's curvatures."""
        pulls = values * self.squared + xi / 2
        return (slopes @ pulls[..., None])[..., 0], self.fisher(values, slopes)

    def draw(self, truths: Array, count: int, rng: np.random.Generator) -> Array:
        return np.hstack([piece.draw(own, count, rng) for piece, own in self._split(truths)])

    def normalisers(self, values: Array) -> Array:
        return np.sum([piece.normalisers(own) for piece, own in self._split(values)], axis=0)

    def exact(self, calls: Sequence[Call], xi: Array, rng: np.random.Generator) -> Array:
        return np.sum([piece.exact(calls, own, rng) for piece, own in self._split(xi)], axis=0)

    def _split(self, rows: Array) -> Iterator[tuple[Piece, Array]]:
        ends = np.cumsum([len(piece.squared) for piece in self.pieces])
        return zip(self.pieces, np.split(rows, ends[:-1], axis=-1), strict=True)


class LessOneDatum(Experiment):
    """The real data, less one datum in each data set.

    Its residual is a · v + b, and (a, b) stands in place of ξ.
    """

    def _residuals(self, values: Array, xi: Array) -> Array:
        return np.einsum("ij,ij->i", values, xi[:, :-1]) + xi[:, -1]

    def chi2(self, values: Array, xi: Array) -> Array:
        chi2 = super().chi2(values, self.observed) - self._residuals(values, xi) ** 2
        return np.where(np.isnan(chi2), np.inf, chi2)

    def parabola(self, values: Array, slopes: Array, xi: Array) -> tuple[Array, Array]:
        gradient, curvature = super().parabola(values, slopes, self.observed)
        own = (slopes @ xi[:, :-1, None])[..., 0]
        gradient -= own * self._residuals(values, xi)[:, None]
        return gradient, curvature - own[:, :, None] * own[:, None]
