"""The force on a Hamiltonian walker, from the exact slopes of a surrogate's polynomials.

A guide only steers. The walkers' own test is on the whole posterior, so a guide may leave out walls
and external priors, drop faint residuals, and work in single precision, at no cost in accuracy.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from cobaya_dali.arrays import Array
from cobaya_dali.core.polynomial import Basis
from cobaya_dali.core.terms import Fitted, LinearSquares, Squares, Term, merged
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import HMC


@dataclass(frozen=True, eq=False)
class Guide:
    """The posterior is about the `prior` times the `terms`, or without `shaped` its bounds."""

    terms: Sequence[Squares | LinearSquares | Fitted]
    prior: Prior
    shaped: bool = True

    @classmethod
    def of(cls, terms: Sequence[Term], prior: Prior, *, shaped: bool = True) -> "Guide | None":
        """None where the other sampler is as good, or where a term has no slopes."""
        terms = merged(terms)
        smooth = [
            term
            for term in terms
            if isinstance(term, Squares | LinearSquares)
            or (isinstance(term, Fitted) and not term.bumps)
        ]
        is_fit = len(prior.names) >= HMC.FEWEST_PARAMETERS and len(smooth) == len(terms)
        return cls(smooth, prior, shaped) if is_fit else None

    @cached_property
    def tensors(self) -> list[Array]:
        """For each term (m, k + 1, r), without the residuals that are faint everywhere."""
        return [_tensor_of(term) for term in self.terms]

    @cached_property
    def gaussians(self) -> tuple[Array, Array]:
        """The means (p,) and precisions of the normal priors. Any other has precision 0."""
        pdfs = self.prior.pdfs
        normal = [self.shaped and pdf.dist.name == "norm" for pdf in pdfs]
        rows = [
            (pdf.mean(), pdf.std() ** -2) if n else (0, 0)
            for pdf, n in zip(pdfs, normal, strict=True)
        ]
        means, precisions = np.array(rows, dtype=float).T
        return means, precisions

    def integrable(self, sample: Array) -> Array:
        """The linear parameters of one term alone, whose prior is normal or ends far away."""
        uses = Counter[int]()
        for term in self.terms:
            frame = term.variables if isinstance(term, Fitted) else term.basis.frame
            uses.update(dict.fromkeys(frame.columns.tolist(), 2))
            uses.update(term.linear.columns.tolist() if isinstance(term, LinearSquares) else ())
        prior, middle = self.prior, sample.mean(axis=0)
        room = np.minimum(middle - prior.lower, prior.upper - middle) / (
            sample.std(axis=0) + 1e-300
        )
        is_plain = [pdf.dist.name in ("norm", "uniform") for pdf in prior.pdfs]
        return np.flatnonzero(
            (room > HMC.ROOM) & is_plain & [uses[j] == 1 for j in range(len(room))]
        )


@dataclass(frozen=True, eq=False)
class Field:
    """At N walkers: the `energy` -ln P of the guide and its `gradient` (N, q), and their `points`.

    The integrated parameters are at their best values there. About those, each group's `columns`
    have that conditional `precision` (N, k, k), at temperature 1.
    """

    energy: Array
    gradient: Array
    points: Array
    log_volume: Array
    conditionals: Sequence[tuple[Array, Array]]


class Landscape:
    """A `guide` at a `temperature`, with linear parameters integrated out, and without bounds.

    Each of the q `free` parameters is x = y + s softplus((lower - y) / s) - s softplus((y - upper)
    / s), for a softness s that is about its width in `sample`.
    """

    def __init__(self, guide: Guide, sample: Array, temperature: float) -> None:
        self._guide, self._temperature, prior = guide, temperature, guide.prior
        self._integrated = np.isin(np.arange(len(prior.names)), guide.integrable(sample))
        self.free = free = np.flatnonzero(~self._integrated)
        self._bounded = np.flatnonzero(
            np.isfinite(prior.lower[free]) | np.isfinite(prior.upper[free])
        )
        own, stretched = free[self._bounded], prior.natural.stretched
        self._lower, self._upper = prior.lower[own], prior.upper[own]
        # A parameter that spans decades is then sampled in its logarithm.
        spans = np.where(stretched, np.ptp(sample, axis=0), sample.std(axis=0))
        self._softness = np.clip(spans, 1e-12 * prior.widths, prior.widths)[own]
        self._steps = 1e-4 * (sample.std(axis=0) + 1e-12 * prior.widths)
        self._others = [j for j in prior.shaped if guide.shaped and not guide.gaussians[1][j]]
        # A heated heavy tail has no finite mass, so such a prior stays as it is.
        self._cold = [j for j in self._others if stretched[j]]

    def position(self, points: Array) -> Array:
        y, s = points[:, self.free].copy(), self._softness
        x = y[:, self._bounded]
        below, above = (np.maximum(gap / s, 1e-12) for gap in (x - self._lower, self._upper - x))
        y[:, self._bounded] = x + s * (np.log(-np.expm1(-below)) - np.log(-np.expm1(-above)))
        return y

    def cold_prior(self, points: Array) -> Array:
        """The part of ln P that the temperature leaves alone."""
        shaped = self._guide.prior.shaped
        return sum((shaped[j](points[:, j]) for j in self._cold), np.zeros(len(points)))

    def at(self, y: Array) -> Field:
        guide, heat = self._guide, self._temperature
        points = np.zeros((len(y), len(self._integrated)))
        points[:, self.free] = y
        s, columns = self._softness, self.free[self._bounded]
        below, above = (
            (y[:, self._bounded] - self._lower) / s,
            (self._upper - y[:, self._bounded]) / s,
        )
        points[:, columns] += s * (np.logaddexp(0, -below) - np.logaddexp(0, -above))
        slopes = expit(below) * expit(above) * -np.expm1(-(self._upper - self._lower) / s)

        means, precisions = guide.gaussians
        offsets = (points - means) * ~self._integrated
        gradient = offsets * precisions / heat
        energy, conditionals = (
            np.einsum("ij,ij->i", gradient, offsets) / 2,
            list[tuple[Array, Array]](),
        )
        for j in self._others:
            logpdf, x, h = guide.prior.shaped[j], points[:, j], self._steps[j]
            h = np.minimum(h, 1e-3 * np.minimum(x - guide.prior.lower[j], guide.prior.upper[j] - x))
            own = 1.0 if j in self._cold else heat
            energy -= logpdf(x) / own
            gradient[:, j] -= (logpdf(x + h) - logpdf(x - h)) / (2 * h * own)
        for term, tensor in zip(guide.terms, guide.tensors, strict=True):
            if isinstance(term, Fitted):
                energy += self._of_fitted(term, tensor, points, gradient)
            else:
                energy += self._of_squares(term, tensor, points, gradient, conditionals)

        gradient[:, columns] *= slopes
        gradient[:, columns] -= (expit(-below) - expit(-above)) / s
        log_volume = np.log(slopes).sum(axis=1)
        return Field(energy - log_volume, gradient[:, self.free], points, log_volume, conditionals)

    def _of_fitted(self, term: Fitted, tensor: Array, points: Array, gradient: Array) -> Array:
        """Its energy. The slopes are added to `gradient`."""
        basis, coefficients = term.basis, tensor[:, 0] / (2 * self._temperature)
        monomials = basis.single(points)
        gradient += basis.slopes(points, monomials, coefficients)
        return coefficients[:, 0] @ monomials

    def _of_squares(
        self,
        term: Squares | LinearSquares,
        tensor: Array,
        points: Array,
        gradient: Array,
        conditionals: list[tuple[Array, Array]],
    ) -> Array:
        """Its energy. It adds to `gradient` and `conditionals`, and fills `points` in.

        For r = r₀ + Gᵀu and a prior of precision Π, the integral over u leaves the least χ² and
        ln det A, with A = G Gᵀ + Π. By the envelope theorem the best u needs no derivative.
        """
        heat, flat = self._temperature, tensor.reshape(len(tensor), -1)
        monomials = term.basis.single(points)
        values = (monomials.T @ flat).reshape(len(points), *tensor.shape[1:])
        amplitudes = np.ones(values.shape[:2], dtype=np.float32)
        energy, pulls = np.zeros(len(points)), np.zeros_like(values)
        if isinstance(term, LinearSquares):
            columns, units = term.linear.columns, term.linear.matrix.sum(axis=0)
            own = np.flatnonzero(self._integrated[columns])
            amplitudes[:, :-1] = term.linear(points)
            if len(own):
                amplitudes[:, own] = 0
                means, precisions = (part[columns[own]] for part in self._guide.gaussians)
                means, shifts = means * units[own] + term.linear.shift[own], term.linear.shift[own]
                # Any value is right; this keeps A definite where the data say nothing.
                precisions = (
                    precisions + self._guide.prior.widths[columns[own]] ** -2 / 16
                ) / units[own] ** 2
                slopes = values[:, own].astype(float)
                matrix = slopes @ slopes.swapaxes(1, 2) + np.diag(precisions)
                matrix[~np.isfinite(matrix).all(axis=(1, 2))] = np.eye(len(own))
                inverse, origin = (
                    np.linalg.inv(matrix),
                    (amplitudes[:, None] @ values).swapaxes(1, 2),
                )
                best = (inverse @ ((precisions * means)[:, None] - slopes @ origin))[..., 0]
                amplitudes[:, own], pulls[:, own] = best, inverse @ slopes
                points[:, columns[own]] = (best - shifts) / units[own]
                energy += np.square(best - means) @ precisions / (2 * heat)
                energy += np.linalg.slogdet(matrix)[1] / 2
                conditionals.append((columns[own], matrix * np.outer(units[own], units[own])))
        residuals = amplitudes[:, None] @ values
        pulls += amplitudes[..., None] * (residuals / np.float32(heat))
        if isinstance(term, LinearSquares):
            gradient[:, columns] += (
                (values[:, :-1] @ residuals.swapaxes(1, 2))[..., 0] * units / heat
            )
        gradient += term.basis.slopes(points, monomials, flat @ pulls.reshape(len(points), -1).T)
        return energy + np.square(residuals[:, 0], dtype=float).sum(axis=1) / (2 * heat)


def _tensor_of(term: Squares | LinearSquares | Fitted) -> Array:
    if isinstance(term, Fitted):
        return term.values.left[:, None].astype(np.float32)
    tensor = term.tensor if isinstance(term, LinearSquares) else term.factor.T[:, None]
    rows = (tensor * _sizes(term.basis)[:, None, None]).reshape(-1, tensor.shape[2])
    squares, axes = np.linalg.eigh(rows.T @ rows)
    kept = np.cumsum(squares) > HMC.FAINT_CHI2
    kept[-1] = True
    return np.ascontiguousarray(tensor @ axes[:, kept], dtype=np.float32)


def _sizes(basis: Basis) -> Array:
    """Of the monomials, a little beyond the calls, over which each variable has variance 1."""
    return HMC.REACH ** (basis.factors < basis.variables).sum(axis=1)
