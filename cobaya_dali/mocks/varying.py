"""The piece of a Gaussian likelihood whose covariance depends on the parameters.

Whiten it by one reference model. Another has the mean m and the precision P, and the data have the
mean x and the second moment W = S + x xᵀ. With ν modes in each block,

    χ² = Σ ν [mᵀ P m + Tr P - ln det P - k] + Σ ν [Tr (P - 1)(W - 1) - 2 xᵀ P m] + a constant.

The first sum is the square of the deviance residuals of noiseless data. The second is linear in the
natural parameters u = (P m, P - 1), and in the data.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core import blocks
from cobaya_dali.core.gaussian import Observed
from cobaya_dali.evaluate.objective import Call
from cobaya_dali.mocks.experiment import Piece
from cobaya_dali.mocks.vectors import Vectors
from cobaya_dali.tuning import Resources


@dataclass(frozen=True, eq=False)
class Reference:
    """The model with that `mean` (b, k) and Cholesky factor `lower`, and the real `data`."""

    mean: Array
    lower: Array
    data: Observed

    @cached_property
    def identity(self) -> Array:
        return np.broadcast_to(np.eye(self.lower.shape[-1]), self.lower.shape)

    @cached_property
    def _units(self) -> Array:
        """They give each number of u the same noise."""
        size, modes = self.mean.shape[1], self.data.modes
        twice = blocks.pack((2 - np.eye(size))[None])
        return np.sqrt(np.append(np.repeat(modes, size), twice * modes / 2))

    def expanded(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """The deviance residuals and the natural parameters of one model."""
        m = blocks.solve_lower(self.lower, (mean - self.mean)[..., None])
        whitened = blocks.whiten(self.lower, covariance)
        noiseless = Observed(np.zeros_like(mean), self.data.modes, self.identity)
        residuals = noiseless.deviance(m[..., 0], blocks.cholesky(whitened), self.identity)
        precision = np.linalg.inv(whitened)
        natural = np.append(precision @ m, blocks.pack(precision - self.identity))
        return residuals, natural * self._units

    def split(self, natural: Array) -> tuple[Array, Array]:
        """Rows of u as P m (..., b, k, 1) and P - 1 (..., b, k, k)."""
        pulls, packed = np.split(natural / self._units, [self.mean.size], axis=-1)
        stack, (count, size) = natural.shape[:-1], self.mean.shape
        return pulls.reshape(*stack, count, size, 1), blocks.unpack(
            packed.reshape(*stack, size * (size + 1) // 2, count), size
        )

    def unpacked(self, natural: Array) -> tuple[Array, Array]:
        """For rows of u: Cholesky factors L of P, NaN where there is none, and Lᵀ m."""
        pulls, excess = self.split(natural)
        lower = blocks.cholesky(excess + self.identity)
        return lower, blocks.solve_lower(lower, pulls)

    def statistics(self, x: Array, root: Array | None, saturated: Array) -> tuple[Array, Array]:
        """The factors on u, and the constant, for means (N, b, k, 1) and roots of S.

        In the `saturated` blocks (b,), the constant takes off the χ² of the best possible model.
        """
        moment = x @ x.swapaxes(-1, -2) + (0 if root is None else root @ root.swapaxes(-1, -2))
        constants = blocks.diagonal(moment).sum(axis=-1)
        if root is not None and saturated.any():
            own = root[:, saturated]
            constants[:, saturated] -= 2 * np.linalg.slogdet(own)[1]
        rows, columns = np.tril_indices(self.mean.shape[1])
        excess = (moment - self.identity)[..., rows, columns].swapaxes(1, 2).reshape(len(x), -1)
        factors = 2 * np.hstack([-x.reshape(len(x), -1), excess]) * self._units
        return factors, constants @ self.data.modes


@dataclass(frozen=True, eq=False)
class Varying(Piece):
    """Its values are the coordinates of the `deviance` and the natural `parameters`, a rest, and 1.

    With few modes a mock's covariance may lie far off, where the two sums nearly cancel. There is
    then no `deviance`, and the rest is the first sum as it follows from the natural parameters.

    `moments` gives the mean and the covariance at a call. Unless it `has_mean` that varies, the
    data's mean is known, and takes up no mode.
    """

    name: str
    reference: Reference
    deviance: Vectors | None
    parameters: Vectors
    moments: Callable[[Call], tuple[Array, Array]]
    has_mean: bool
    flaw: str | None = None

    @property
    def _squares(self) -> int:
        return self.deviance.size if self.deviance else 0

    @cached_property
    def _of_natural(self) -> slice:
        return slice(self._squares, -2)

    @cached_property
    def squared(self) -> Array:  # type: ignore[override]
        return np.append(np.ones(self._squares), np.zeros(self.parameters.size + 2))

    @cached_property
    def natural(self) -> Array:  # type: ignore[override]
        return np.repeat([0, 1, 0], [self._squares, self.parameters.size, 2])

    @cached_property
    def _freedom(self) -> Array:
        """Of the diagonal of Bartlett's factor of S, shape (b, k)."""
        reference = self.reference
        modes = reference.data.modes - (self.has_mean or reference.data.root is None)
        return modes[:, None] - np.arange(reference.mean.shape[1])

    @cached_property
    def _saturated(self) -> Array:
        if (root := self.reference.data.root) is None:
            return np.zeros(len(self._freedom), dtype=bool)
        return (self._freedom[:, -1] >= 1) & (np.linalg.slogdet(root)[0] != 0)

    @cached_property
    def observed(self) -> Array:  # type: ignore[override]
        reference, data = self.reference, self.reference.data
        x = blocks.solve_lower(reference.lower, (data.mean - reference.mean)[..., None])
        root = None if data.root is None else blocks.solve_lower(reference.lower, data.root)[None]
        return self._xi(x[None], root)[0]

    def _xi(self, x: Array, root: Array | None) -> Array:
        factors, constants = self.reference.statistics(x, root, self._saturated)
        constants += factors @ self.parameters.outside
        unused = np.zeros((len(x), self._squares))
        return np.column_stack(
            [unused, factors @ self.parameters.axes.T, np.ones(len(x)), constants]
        )

    def values(self, points: Array) -> Array:
        residuals = self.deviance(points) if self.deviance else points[:, :0]
        values = np.hstack([residuals, self.parameters(points), np.tile([0, 1], (len(points), 1))])
        if not self.deviance and len(points):
            values[:, -2] = self.normalisers(values)
        return values

    def whitened(self, values: Array, slopes: Array) -> Array:
        if self.deviance:
            return super().whitened(values, slopes)
        lower, pulls = (part[:, None] for part in self._models(values))
        changes = self.reference.split(slopes[..., self._of_natural] @ self.parameters.axes)
        of_precision = blocks.whiten(lower, changes[1])
        of_mean = blocks.solve_lower(lower, changes[0]) - of_precision @ pulls
        rows = np.concatenate([of_mean, of_precision / np.sqrt(2)], axis=-1)
        rows *= np.sqrt(self.reference.data.modes)[:, None, None]
        return np.nan_to_num(rows.reshape(*slopes.shape[:2], -1))

    def _chunks(self, count: int) -> Iterator[Array]:
        parts = -(-count * self.reference.lower.size // Resources.CHUNK_NUMBERS)
        return iter(np.array_split(np.arange(count), min(parts, count)))

    def _models(self, values: Array) -> tuple[Array, Array]:
        return self.reference.unpacked(self.parameters.whole(values[:, self._of_natural]))

    def draw(self, truths: Array, count: int, rng: np.random.Generator) -> Array:
        modes, found = self.reference.data.modes[:, None, None], []
        shared = self._models(truths) if len(truths) == 1 else None
        for rows in self._chunks(count):
            lower, pulls = shared or self._models(truths[rows])
            colouring = blocks.solve_lower(lower, self.reference.identity).swapaxes(-1, -2)
            shape = len(rows), *self.reference.mean.shape
            noise = rng.standard_normal((*shape, 1)) / np.sqrt(modes)
            if self.reference.data.root is None:
                found.append(self._xi(colouring @ (pulls + noise), None))
                continue
            # A Wishart matrix by Bartlett's decomposition. The last modes may be fractions of one.
            factor = np.tril(rng.standard_normal((*shape, shape[-1])), -1)
            factor *= np.sqrt(np.clip(self._freedom, 0, 1))[:, None]
            diagonal = np.sqrt(2 * rng.standard_gamma(np.maximum(self._freedom, 0) / 2, shape))
            factor += diagonal[..., None] * np.eye(shape[-1])
            x = colouring @ (pulls + self.has_mean * noise)
            found.append(self._xi(x, colouring @ factor / np.sqrt(modes)))
        return np.vstack(found)

    def normalisers(self, values: Array) -> Array:
        found = []
        for rows in self._chunks(len(values)):
            lower, pulls = self._models(values[rows])
            each = np.square(lower).sum(axis=(-2, -1)) + np.square(pulls).sum(axis=(-2, -1))
            each -= 2 * np.log(blocks.diagonal(lower)).sum(axis=-1) + lower.shape[-1]
            found.append(each @ self.reference.data.modes)
        return np.concatenate(found)

    def exact(self, calls: Sequence[Call], xi: Array, rng: np.random.Generator) -> Array:
        pairs = (self.reference.expanded(*self.moments(call)) for call in calls)
        residuals, natural = map(np.array, zip(*pairs, strict=True))
        own, others = self.parameters.split(natural)
        noise = 2 * rng.standard_normal(others.shape[1])
        return np.square(residuals).sum(axis=1) + own @ xi[self._of_natural] + others @ noise
