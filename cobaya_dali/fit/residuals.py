"""From calls to terms, in the paper, deviance or resummed form.

A likelihood's record holds `<name>/residuals` if its covariance is constant, and all forms are
then one. Otherwise it holds `<name>/mean` and `<name>/covariance`, and the first record the data.
One that is read holds `<name>/squares` and `<name>/rest`; the root of the lifted rest is then one
more residual, so that its term is still a sum of squares, and bounded.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core import blocks
from cobaya_dali.core.gaussian import Observed, PaperFrame
from cobaya_dali.core.polynomial import Polynomial
from cobaya_dali.core.terms import (
    Resummed,
    Squares,
    Term,
    chi2_of_moments,
    resummed_cost,
    split_moments,
)
from cobaya_dali.evaluate.objective import Call
from cobaya_dali.files.store import Record
from cobaya_dali.fit.ard import LeaveOneOut
from cobaya_dali.fit.differences import Differences
from cobaya_dali.fit.expansion import Expansion
from cobaya_dali.likelihoods.moments import observed_in
from cobaya_dali.options import FORMS
from cobaya_dali.tuning import Reading, Selection


class Residuals:
    """The likelihood `name`, at place `index` of a call's loglikes, expanded about `centre`."""

    def __init__(self, name: str, index: int, first: Record, centre: Call) -> None:
        self.name, self.index, self.first, self._centre = name, index, first, centre
        self.frame = None
        if f"{name}/mean" in first:
            self.frame = PaperFrame(observed_in(first, name), *self.moments(centre))
        self.is_read = f"{name}/squares" in first
        self._rows: dict[str, Differences] = {}
        self._cached: dict[str, tuple[Sequence[Call], Array]] = {}

    def moments(self, call: Call) -> tuple[Array, Array]:
        record = call.record()
        return record[f"{self.name}/mean"], record[f"{self.name}/covariance"]

    def paper_residuals(self, call: Call) -> Array:
        if self.is_read:
            squares = call.record()[f"{self.name}/squares"]
            return np.append(squares, np.sqrt(max(self._lift + self._rise_of_rest(call), 0.0)))
        if self.frame is None:
            return call.record()[f"{self.name}/residuals"]
        return self.frame.residuals(*self.moments(call))

    @property
    def _lift(self) -> float:
        return Reading.LIFT + Reading.LIFT_EACH * len(self.first[f"{self.name}/squares"])

    def _rise_of_rest(self, call: Call) -> float:
        key = f"{self.name}/rest"
        return float(call.record()[key] - self._centre.record()[key])

    def _deviance_residuals(self, call: Call) -> Array:
        assert self.frame is not None
        mean, covariance = self.moments(call)
        return self.frame.observed.deviance(mean, blocks.cholesky(covariance), self.frame.lower)

    def affordable(self, form: str) -> bool:
        resummed = form == "resummed" and self.frame is not None
        return not resummed or resummed_cost(self._data) < Selection.AFFORDABLE

    def differences(self, form: str) -> Differences:
        """The residuals that `form` expands."""
        kind = "deviance" if form == "deviance" and self.frame else "paper"
        if kind not in self._rows:
            of = self._deviance_residuals if kind == "deviance" else self.paper_residuals
            self._rows[kind] = Differences(of, self._centre)
        return self._rows[kind]

    def compressed(self, form: str, calls: Sequence[Call]) -> Array:
        return self._remembered(f"{form} compressed", calls, self.differences(form).compressed)

    def held_out_chi2(self, form: str, held_out: LeaveOneOut, calls: Sequence[Call]) -> Array:
        """-2 ln L at each call, from the fit to the others."""
        if form == "resummed" and self.frame:
            rows = self._remembered("moments", calls, self._moment_rows)
            return chi2_of_moments(held_out(rows), self._data) + self._resummed_constant
        residuals = held_out(self.compressed(form, calls))
        return np.square(residuals).sum(axis=1) + self._squares_constant(form)

    def term(self, form: str, fit: Expansion, calls: Sequence[Call]) -> Term:
        if form == "resummed" and self.frame:
            coefficients = fit.coefficients(self._remembered("moments", calls, self._moment_rows))
            moments = Polynomial.compressed(fit.basis, coefficients, 1e-7, self._to_moments[0])
            return Resummed(moments, self._data, self._resummed_constant)
        coefficients = fit.coefficients(self.compressed(form, calls))
        return Squares.of(fit.basis, coefficients, self._squares_constant(form))

    def is_anchored_near(self, call: Call) -> bool:
        """Whether the deviance's ln det C is still far from the floor of its root at `call`."""
        if self.frame is None:
            return not self.is_read or abs(self._rise_of_rest(call)) < self._lift / 2
        variances = (blocks.diagonal(self.moments(one)[1]) for one in (call, self._centre))
        return bool(abs(np.log(np.divide(*variances)).mean()) < 2)

    def misfits(self, call: Call, spare: int) -> Array:
        """One residual for each datum at `call`, so without the `spare` ones at the end."""
        if self.frame is None:
            residuals = self.paper_residuals(call)
            return residuals[: len(residuals) - spare]
        mean, covariance = self.moments(call)
        return self.frame.observed.misfits(mean, blocks.cholesky(covariance))

    def fisher(self, fit: Expansion, calls: Sequence[Call], centre: Array, steps: Array) -> Array:
        """At `centre`, from the slopes of the mean and covariance that `fit` gives."""
        sides = fit.basis.at(centre + np.vstack([np.diag(steps), -np.diag(steps), 0 * steps]))
        residuals = sides @ fit.coefficients(self.compressed("paper", calls))
        if self.frame and self.affordable("resummed") and (centre != self._centre.point).any():
            values = sides @ fit.coefficients(self._remembered("moments", calls, self._moment_rows))
            means, covariances = split_moments(values, self._data)
            frame = PaperFrame(self._data, means[-1], covariances[-1])
            if np.isfinite(frame.lower).all():
                residuals = np.array(list(map(frame.residuals, means, covariances)))
        slopes = np.subtract(*np.split(residuals[:-1], 2)) / (2 * steps[:, None])
        return slopes @ slopes.T

    def _remembered(
        self, key: str, calls: Sequence[Call], make: Callable[[Sequence[Call]], Array]
    ) -> Array:
        if key not in self._cached or self._cached[key][0] is not calls:
            self._cached[key] = calls, make(calls)
        return self._cached[key][1]

    def _moment_rows(self, calls: Sequence[Call]) -> Array:
        units, origin = self._to_moments
        rows = self.differences("paper").whole(calls) * units
        rows[-1] += origin
        return rows

    @property
    def constant(self) -> float:
        """What -2 ln L has beside the squares of the papers' residuals."""
        return self._squares_constant("paper")

    def _squares_constant(self, form: str) -> float:
        anchor = self.differences(form).anchor
        return float(-2 * self._centre.loglikes[self.index] - anchor @ anchor)

    @cached_property
    def _resummed_constant(self) -> float:
        at_centre = chi2_of_moments(self._moment_rows([self._centre])[-1], self._data)
        return float(-2 * self._centre.loglikes[self.index] - at_centre)

    @cached_property
    def _data(self) -> Observed:
        assert self.frame is not None
        return self.frame.whitened_data()

    @cached_property
    def _to_moments(self) -> tuple[Array, Array]:
        assert self.frame is not None
        return self.frame.to_moments()


def joined(likelihoods: Sequence[Residuals], form: str, calls: Sequence[Call]) -> Array:
    """The anchored and compressed residuals of all, side by side."""
    empty = np.empty((len(calls) + 1, 0))
    return np.hstack([empty, *(one.compressed(form, calls) for one in likelihoods)])


def forms_to_try(likelihoods: Sequence[Residuals], form: str) -> list[str]:
    if form != "auto":
        return [form]
    if all(one.frame is None for one in likelihoods):
        return ["paper"]
    return [name for name in FORMS if all(one.affordable(name) for one in likelihoods)]


def cheapest_of_best(errors: dict[str, float], negligible: float) -> str:
    """The first form whose error in ln P is about as low as any."""
    bar = Selection.FORM_FAVOUR * min(errors.values()) + negligible
    return next(form for form, error in errors.items() if error <= bar)
