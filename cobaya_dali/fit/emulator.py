"""The emulator of a theory: a fit of its products or their logarithms, each with an equal say."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import standardising
from cobaya_dali.core.frames import with_frames
from cobaya_dali.core.polynomial import Basis, Polynomial
from cobaya_dali.core.surrogate import Products, from_logarithms
from cobaya_dali.evaluate.runs import FromInputs, Runs
from cobaya_dali.fit.differences import anchored_at
from cobaya_dali.fit.expansion import Expansion, FitOptions, Regression
from cobaya_dali.fit.model_selection import best_regression
from cobaya_dali.theories.boltzmann import asked_part
from cobaya_dali.tuning import Emulation


@dataclass(frozen=True, eq=False)
class Layout:
    """For each number of the product vector: the index of its product, and its say in a fit."""

    owners: Array
    say: Array

    @classmethod
    def of(cls, runs: Runs) -> "Layout":
        """What nobody asks for has no say."""
        assert runs.blank is not None
        shapes, held, says = runs.blank.layout, runs.blank.held, []
        used = runs.plan.model.requires_derived
        for key, shape in shapes.items():
            say = np.zeros(prod(shape))
            asked = asked_part(held["boltzmann"] or {}, key, prod(shape))
            if not key.startswith("derived/") or key.partition("/")[2] in used:
                say[asked][:: len(say[asked]) // Emulation.VOTERS + 1] = 1
            says.append(say / np.sqrt(max(say.sum(), 1)))
        say = np.concatenate(says)
        owners = np.repeat(np.arange(len(says)), list(map(len, says)))
        return cls(owners, say if say.any() else np.ones(len(say)))


@dataclass(frozen=True, eq=False)
class ProductFit:
    """A `fit` of `values` (N, n), or of their logarithms where `signs` is not 0."""

    fit: Expansion
    values: Array
    signs: Array
    owners: Array
    anchor: int = 0

    @property
    def rows(self) -> Array:
        return _rows(self.values, self.signs, self.anchor)

    def held_out(self, regression: Regression) -> Array:
        """The products (N, n) at each call, from the fit to the others."""
        return from_logarithms(regression.leave_one_out(self.rows), self.signs)

    def polynomial(self) -> Polynomial:
        rows = self.rows
        coefficients = self.fit.coefficients(rows)
        return Polynomial.compressed(
            self.fit.basis, coefficients, Emulation.COMPRESSION, _units(rows, self.owners)
        )


@dataclass(frozen=True, eq=False)
class Emulator:
    """The `fit` of a theory, and the `predict` that the workers are sent."""

    fit: ProductFit
    predict: FromInputs

    @classmethod
    def of(cls, fit: ProductFit, runs: Runs, point: Array) -> "Emulator":
        """Any `point` shows the sizes of the inputs."""
        assert runs.blank is not None
        prior, values, inputs = runs.prior, fit.polynomial(), runs.blank.inputs
        if prior.periods.any():
            cycles = {n: (prior.lower[j], prior.periods[j]) for j, n in enumerate(prior.names)}
            sizes = [np.size(prior.column(name, point[None])[0]) for name in inputs]
            table = np.repeat([cycles.get(name, (0, 0)) for name in inputs], sizes, axis=0)
            values = with_frames(values, lambda frame: frame.wrapped(*table.T))
        return cls(fit, FromInputs(replace(runs.blank, values=values, signs=fit.signs)))

    @property
    def products(self) -> Products:
        return self.predict.products

    @property
    def regression(self) -> Regression | None:
        """A Taylor series has none."""
        return self.fit.fit if isinstance(self.fit.fit, Regression) else None


def interpolate(inputs: Array, values: Array, layout: Layout, order: int) -> ProductFit:
    """The polynomial through the calls of a stencil."""
    basis, values = Basis(standardising(inputs), order), _mended(values)
    fit = Expansion(basis, np.linalg.pinv(basis.at(inputs), rcond=1e-9))
    return ProductFit(fit, values, _signs(values, layout.owners), layout.owners)


def fit_products(
    inputs: Array, weights: Array, values: Array, layout: Layout, options: FitOptions
) -> ProductFit:
    values, voters, anchor = _mended(values), layout.say > 0, int(weights.argmax())
    own = values[:, voters]
    products, owners = np.unique(layout.owners[voters], return_inverse=True)
    plain_units = _units(_rows(own, np.zeros(len(owners)), anchor), owners)

    def fitted(signs: Array) -> Regression:
        rows = _rows(own, signs, anchor)
        # The error is then relative to the products' variation, whatever their number.
        scale = layout.say[voters] * np.sqrt(len(owners) / len(products)) / _units(rows, owners)
        return best_regression(inputs, weights, rows * scale, options)

    def errors(fit: Regression, signs: Array) -> Array:
        with np.errstate(over="ignore"):
            misses = (ProductFit(fit, own, signs, owners, anchor).held_out(fit) - own) / plain_units
            return np.bincount(owners, weights**4 @ (misses * layout.say[voters]) ** 2)

    signs = _signs(values, layout.owners)
    fit = fitted(signs[voters])
    # What no fit can predict, such as a run time, would hold all others at the lowest order.
    unexplained = _unexplained(fit, _rows(own, signs[voters], anchor), weights, owners)
    is_noise = unexplained > Emulation.NOISE
    if is_noise.any() and np.ptp(own[:, ~is_noise[owners]], axis=0).any():
        quiet = replace(layout, say=layout.say * ~np.isin(layout.owners, products[is_noise]))
        return fit_products(inputs, weights, values, quiet, options)
    log_errors, kept = errors(fit, signs[voters]), np.ones(layout.owners.max() + 1, dtype=bool)
    kept[products] = log_errors < Emulation.LOG_FAVOUR * errors(fit, 0 * signs[voters])
    if ((fewer := signs * kept[layout.owners]) != signs).any():
        other = fitted(fewer[voters])
        if errors(other, fewer[voters]).sum() < log_errors.sum():
            fit, signs = other, fewer
    return ProductFit(fit, values, signs, layout.owners, anchor)


def _unexplained(fit: Regression, rows: Array, weights: Array, owners: Array) -> Array:
    """The share of each product's variance that fits to the other calls miss."""
    shares, units = weights**2, _units(rows, owners)
    misses = fit.leave_one_out(rows) - (rows[:-1] + rows[-1])
    changes = rows[:-1] - shares @ rows[:-1] / shares.sum()
    sums = [np.bincount(owners, shares @ np.square(own / units)) for own in (misses, changes)]
    return sums[0] / (sums[1] + 1e-300)


def _mended(values: Array) -> Array:
    """A number that is not finite at a good call is one that nobody used there."""
    if (finite := np.isfinite(values)).all():
        return values
    means = np.where(finite, values, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
    return np.where(finite, values, means)


def _signs(values: Array, owners: Array) -> Array:
    """±1 for the varying numbers of each product that keeps one sign throughout, else 0."""
    varying = (values != values[0]).any(axis=0)
    signs = np.zeros(len(owners), dtype=np.int8)
    for sign in (1, -1):
        crossing = np.bincount(owners, varying & (sign * values <= 0).any(axis=0))
        signs[varying & (crossing == 0)[owners]] = sign
    return signs


def _rows(values: Array, signs: Array, anchor: int) -> Array:
    return anchored_at(np.log(np.abs(values), where=signs != 0, out=values.copy()), anchor)


def _units(rows: Array, owners: Array) -> Array:
    """Each number's typical change, kept above a small part of its product's."""
    change = np.abs(rows[:-1] - np.median(rows[:-1], axis=0))
    spread = np.maximum(np.percentile(change, 75, axis=0), 1e-3 * change.max(axis=0))
    parts = np.split(spread, np.cumsum(np.bincount(owners))[:-1])
    typical = np.array([np.median(part) if len(part) else 0.0 for part in parts])
    return np.where(spread > 0, np.maximum(spread, 0.1 * typical[owners]), 1e-300)


def logarithmic_rows(values: Array, layout: Layout) -> tuple[Array, Array, Array]:
    """Rows about the first call, in logarithms wherever a product allows; their signs and units."""
    signs = _signs(values := _mended(values), layout.owners)
    rows = _rows(values, signs, 0)
    return rows, signs, _units(rows, layout.owners)
