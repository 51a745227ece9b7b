"""Cobaya's priors and parameter functions, for many points at once."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
from cobaya.tools import get_external_function, get_scipy_1d_pdf
from scipy.stats import rv_continuous
from scipy.stats.sampling import NumericalInversePolynomial, UNURANError

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.expressions import regenerated
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError
from cobaya_dali.posterior.functions import PointFunction
from cobaya_dali.posterior.natural import Natural

# The log-density of these families is a parabola in x or in ln x, which is far quicker than scipy.
_PARABOLIC = {"norm": False, "halfnorm": False, "truncnorm": False}
_PARABOLIC |= {"lognorm": True, "loguniform": True, "reciprocal": True}
_FLAT_IN_LOGARITHM = ("loguniform", "reciprocal")


class Prior:
    """The prior of the parameters `names`, from Cobaya's `params` and `prior` blocks.

    Unless `trusted`, a function string is evaluated only if it is plain arithmetic.
    """

    def __init__(
        self,
        names: Sequence[str],
        params: Mapping[str, Any],
        external: Mapping[str, Any],
        *,
        trusted: bool,
    ) -> None:
        self.names = tuple(names)
        self._params, self._sources, self._trusted = params, external, trusted
        # The priors that count as data, by the name of their parameter or their own.
        self.counted: tuple[str, ...] = ()
        self.pdfs = [_distribution(name, params[name]["prior"]) for name in names]
        self.lower, self.upper = np.array([pdf.support() for pdf in self.pdfs], dtype=float).T
        self.widths = np.array([np.ptp(pdf.ppf([0.01, 0.99])) for pdf in self.pdfs])
        periodic = [bool(params[name].get("periodic")) for name in names]
        self.natural = Natural(self.pdfs, periodic)
        self._starts = np.where(periodic, self.lower, 0.0)
        self.periods = np.where(periodic, self.upper - self.lower, 0.0)
        flat = np.array([pdf.dist.name == "uniform" for pdf in self.pdfs])
        self._flat_logpdf = -np.log((self.upper - self.lower)[flat]).sum()
        # The log-density of each parameter whose prior is not flat.
        self.shaped = {int(j): _quick_logpdf(self.pdfs[j]) for j in np.flatnonzero(~flat)}
        self._inside: Callable[[Array], Array] | None = None
        self._functions: dict[tuple[str, str], PointFunction] = {}
        self._external = [
            self._function(f"external prior '{name}'", source) for name, source in external.items()
        ]

    @classmethod
    def of(cls, surrogate: Surrogate) -> "Prior":
        return cls(surrogate.names, surrogate.params, surrogate.priors, trusted=False)

    @property
    def is_flat(self) -> bool:
        return not (self.shaped or self._external)

    @property
    def external_names(self) -> list[str]:
        return list(self._sources)

    @property
    def largest_scales(self) -> Array:
        """No parameter's step for Δχ² = 1 is taken to be longer than this."""
        return self.widths / 4

    def part(self, inside: Callable[[Array], Array] | None) -> "Prior":
        """A copy that is zero wherever `inside` is false; or, without it, whole again."""
        part = copy(self)
        part._inside = inside
        return part

    def counting(self, names: Sequence[str]) -> "Prior":
        """A copy in which these priors count as data."""
        part = copy(self)
        part.counted = tuple(names)
        return part

    def not_flat(self, points: Array) -> list[str]:
        """The names of the priors that are more than bounds or cuts, at these `points`."""
        own = [
            self.names[j] for j in self.shaped if self.pdfs[j].dist.name not in _FLAT_IN_LOGARITHM
        ]
        parts = (part[np.isfinite(part)] for part in self.parts(self.into_bounds(points))[1:])
        return own + [n for n, part in zip(self._sources, parts, strict=True) if len(set(part)) > 1]

    def fixing(self, values: Mapping[str, float]) -> "Prior":
        """That of the other parameters, in the same periods, where these have their `values`."""
        kept = [j for j, name in enumerate(self.names) if name not in values]
        params = {**self._params, **{name: {"value": value} for name, value in values.items()}}
        part = Prior([self.names[j] for j in kept], params, self._sources, trusted=self._trusted)
        part.lower, part.upper = self.lower[kept], self.upper[kept]
        return part

    def counted_chi2(self, points: Array) -> dict[str, Array]:
        """-2 ln of each prior that counts. A parameter's is 0 at its median."""
        found, points = {}, self.wrapped(points)
        for name in self.counted:
            if name in self._sources:
                function = self._external[list(self._sources).index(name)]
                found[f"prior_{name}"] = -2 * self._apply(function, points, {})
            elif logpdf := self.shaped.get(j := self.names.index(name)):
                found[f"prior_{name}"] = 2 * (self._at_medians[j] - logpdf(points[:, j]))
        return found

    @cached_property
    def _at_medians(self) -> dict[int, Array]:
        return {j: logpdf(np.array([self.pdfs[j].median()])) for j, logpdf in self.shaped.items()}

    def as_data(self, points: Array) -> Array:
        """The `support`, times the priors that count."""
        levels = self.support(points)
        if self.counted and (allowed := np.isfinite(levels)).any():
            levels[allowed] -= sum(self.counted_chi2(points[allowed]).values()) / 2
        return levels

    @np.errstate(invalid="ignore")
    def uncounted(self, points: Array) -> Array:
        """What the log-prior has beside `as_data`."""
        levels = self(points) - (self.as_data(points) if self.counted else 0.0)
        return np.where(np.isnan(levels), -np.inf, levels)

    def centred_on(self, point: Array) -> "Prior":
        """A copy with each period centred on `point`, so that a posterior there is in one piece."""
        moved = copy(self)
        moved.lower, moved.upper = self.bounds_about(point)
        return moved

    def bounds_about(self, point: Array) -> tuple[Array, Array]:
        """The lower and upper bounds, with each period centred on `point`."""
        return (
            np.where(self.periods, point - self.periods / 2, self.lower),
            np.where(self.periods, point + self.periods / 2, self.upper),
        )

    def nearest_to(self, centre: Array, points: Array) -> Array:
        """The same `points`, moved by whole periods to lie as near to `centre` as they can."""
        if not self.periods.any():
            return points
        turns = np.round((points - centre) / np.where(self.periods, self.periods, np.inf))
        return points - self.periods * turns

    def wrapped(self, points: Array) -> Array:
        """The same points within the bounds that the input gives."""
        if not self.periods.any():
            return points
        inside = (points >= self._starts) & (points <= self._starts + self.periods)
        turned = self._starts + (points - self._starts) % np.where(self.periods, self.periods, 1)
        return np.where(inside | (self.periods == 0), points, turned)

    def into_bounds(self, points: Array) -> Array:
        """The reverse of `wrapped`."""
        if not self.periods.any():
            return points
        start = np.where(self.periods, self.lower, 0)
        turned = start + (points - start) % np.where(self.periods, self.periods, 1)
        inside = (points >= self.lower) & (points <= self.upper)
        return np.where(inside | (self.periods == 0), points, np.minimum(turned, self.upper))

    def __call__(self, points: Array) -> Array:
        """The log-prior at points (N, p)."""
        inside = ((points >= self.lower) & (points <= self.upper)).all(axis=1)
        if self._inside:
            inside &= self._inside(points)
        try:
            parts = self.parts(points[inside])
        except (ValueError, ArithmeticError):
            # A chain never lands on a bound itself, so a prior need not be defined there.
            inside &= ((points > self.lower) & (points < self.upper)).all(axis=1)
            parts = self.parts(points[inside])
        total = np.sum(parts, axis=0)
        out = np.full(len(points), -np.inf)
        out[inside] = np.where(total < np.inf, total, -np.inf)
        return out

    def parts(self, points: Array) -> list[Array]:
        """At points within the bounds: the parameters' own log-prior, then each external one."""
        own, points = np.full(len(points), self._flat_logpdf), self.wrapped(points)
        for index, logpdf in self.shaped.items():
            own += logpdf(points[:, index])
        return [own, *(self._apply(function, points, {}) for function in self._external)]

    def height(self, points: Array) -> Array:
        """The log-prior in natural coordinates."""
        return self(points) + self.natural.volume(points)

    def allows(self, points: Array) -> Array:
        return np.isfinite(self(points))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Points (count, p) from the parameters' own priors, whatever an external one says."""
        return np.transpose([draws_of(pdf, count, rng) for pdf in self.pdfs])

    def support(self, points: Array) -> Array:
        """0 where the prior allows a point, and else -inf: a log-prior without its shape."""
        if self._external or self._inside:
            return np.where(self.allows(points), 0.0, -np.inf)
        # The density of a scipy prior costs as much as a surrogate, and may vanish on a bound.
        levels = np.where(((points > self.lower) & (points < self.upper)).all(axis=1), 0.0, -np.inf)
        if (on_bound := ((points == self.lower) | (points == self.upper)).any(axis=1)).any():
            levels[on_bound] = np.where(self.allows(points[on_bound]), 0.0, -np.inf)
        return levels

    def times(self, loglike: Density) -> Density:
        """The log-posterior; `loglike` sees only points that the prior allows."""

        def logpost(points: Array) -> Array:
            values = self(points)
            allowed = np.isfinite(values)
            if allowed.any():
                values[allowed] += loglike(points[allowed])
            return np.where(np.isnan(values), -np.inf, values)

        return logpost

    def column(self, name: str, points: Array, known: Mapping[str, Array] | None = None) -> Array:
        """The values at `points` of a sampled, fixed or `known` parameter, or of a function."""
        if name in self.names:
            return self.wrapped(points)[:, self.names.index(name)]
        entry = self._params.get(name, {})
        if isinstance(entry.get("value"), Real):
            return np.full(len(points), float(entry["value"]))
        if known and name in known:
            return known[name]
        return self._of_function(name, "value" if entry.get("value") else "derived", points, known)

    def derived(self, name: str, points: Array, known: Mapping[str, Array]) -> Array:
        """The column of a chain. A parameter's function for that may not be its input's."""
        if self._params[name]["derived"] is True:
            return self.column(name, points, known)
        return self._of_function(name, "derived", points, known)

    def _of_function(
        self, name: str, tag: str, points: Array, known: Mapping[str, Array] | None
    ) -> Array:
        if (name, tag) not in self._functions:
            source = self._params.get(name, {}).get(tag)
            self._functions[name, tag] = self._function(f"parameter '{name}'", source)
        return self._apply(self._functions[name, tag], points, known or {})

    def _apply(self, function: PointFunction, points: Array, known: Mapping[str, Array]) -> Array:
        def is_given(name: str) -> bool:
            is_input = not {"prior", "value"}.isdisjoint(self._params.get(name, ()))
            return is_input or name in function.required or bool(known)

        names = filter(is_given, function.arguments)
        return function({name: self.column(name, points, known) for name in names}, len(points))

    def _function(self, what: str, source: Any) -> PointFunction:
        safe = source if self._trusted or callable(source) else regenerated(source)
        if safe is None:
            raise DALIError(
                f"The {what} ({source}) is no plain arithmetic, so it is not taken from the "
                "surrogate. Give it again with cobaya_dali.forecast.with_priors."
            )
        return PointFunction(get_external_function(safe))


def draws_of(pdf: Any, count: int, rng: np.random.Generator) -> Array:
    family = type(pdf.dist)
    # scipy solves an equation for each draw of the first kind, which takes up to an hour in all.
    # It wraps those of the second about zero, whatever their bounds.
    is_slow = family._rvs is rv_continuous._rvs and family._ppf is rv_continuous._ppf
    is_circular = family.rvs is not rv_continuous.rvs
    if not (is_slow or is_circular):
        return pdf.rvs(count, random_state=rng)
    middle, unit = pdf.median(), np.ptp(pdf.ppf([0.25, 0.75]))
    standard = SimpleNamespace(pdf=lambda u: pdf.pdf(middle + unit * u))
    domain, levels = (np.array(pdf.support()) - middle) / unit, rng.random(count)
    try:
        inverse = NumericalInversePolynomial(standard, center=0, domain=domain, u_resolution=1e-8)
    except UNURANError:
        return pdf.ppf(levels)
    return middle + unit * inverse.ppf(levels)


def _quick_logpdf(pdf: Any) -> Callable[[Array], Array]:
    if (logarithmic := _PARABOLIC.get(pdf.dist.name)) is None:
        return pdf.logpdf
    nodes, origin = pdf.ppf([0.1, 0.5, 0.9]), pdf.kwds.get("loc", 0.0)

    def variable(x: Array) -> Array:
        return np.log(np.maximum(x - origin, 1e-300)) if logarithmic else x

    middle, unit = variable(nodes)[1], np.ptp(variable(nodes))
    parabola = np.polyfit((variable(nodes) - middle) / unit, pdf.logpdf(nodes), 2)
    return lambda x: np.polyval(parabola, (variable(x) - middle) / unit)


def _distribution(name: str, definition: Any) -> Any:
    try:
        return get_scipy_1d_pdf(definition)
    except (ValueError, TypeError) as error:
        raise DALIError(f"The prior of '{name}' is not understood: {error}") from error
