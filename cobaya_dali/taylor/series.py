"""The papers' method: derivatives at one point, which is the fiducial or the peak."""

import logging
from dataclasses import dataclass

import numpy as np

from cobaya_dali.active.two_stage import Content
from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.coverage import standardising
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.polynomial import Basis
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.cache import Call, logposts_of, points_of
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.runs import FromInputs, Runs
from cobaya_dali.evaluate.session import Ledger
from cobaya_dali.fit.emulator import interpolate
from cobaya_dali.fit.errors import Errors, Relief, posterior_edge
from cobaya_dali.fit.expansion import Fit
from cobaya_dali.fit.least_squares import joined_rows
from cobaya_dali.fit.part import Part
from cobaya_dali.fit.residuals import Piece, cheapest_of_best, forms_to_try
from cobaya_dali.fit.terms import Terms
from cobaya_dali.model.start import guessed_steps, is_forecast
from cobaya_dali.posterior.peak import maximise, widths_at
from cobaya_dali.taylor import steps
from cobaya_dali.taylor.peak import find_peak
from cobaya_dali.taylor.stencil import call_stencil, taylor_fit

log = logging.getLogger("dali")

MAX_MOVES = 12
FIRST_REACH = 0.15


@dataclass(frozen=True, eq=False)
class Expansion:
    """The series at `centre`, where a step of `scales` changes χ² by about 1.

    `logpost` runs whichever likelihoods are not expanded. `steps` are those of the stencil.
    """

    centre: Call
    scales: Array
    content: Content
    logpost: Density
    steps: Array
    fit: Fit


class Taylor:
    def __init__(self, ledger: Ledger, plan: Plan, runs: Runs) -> None:
        self._ledger, self._plan, self._runs = ledger, plan, runs
        self._calls, self._prior = ledger.calls, ledger.calls.prior
        self._order, self._given = (
            plan.options.order or 2,
            plan.options.steps_for(self._prior.names),
        )
        self._guess = guessed_steps(plan.model, self._prior)

    def expand(self, first: Call) -> Expansion:
        if self._plan.nested and self._plan.on_calls:
            raise DALIError(
                f"Without refinement, {self._plan.on_calls[0].name} cannot be expanded beside a "
                "theory. Leave out `refine: false`, or set `route: residuals`."
            )
        return self._of_products(first) if self._plan.nested else self._of_residuals(first)

    def _of_residuals(self, centre: Call) -> Expansion:
        calls, guess, given, noise = self._calls, self._guess, ~np.isnan(self._given), None
        if not is_forecast(self._plan.model, self._prior, [s.name for s in self._plan.on_calls]):
            centre, guess, noise = self._peak(centre)
        pieces = self._pieces(centre)
        residuals = _joined(pieces)
        axes = steps.probe_axes(calls, centre, residuals, guess, self._given)
        directions, lengths = np.diag(axes.scales), np.ones(len(guess))
        if not given.all():
            # Noise grows with the residuals, so that of a far start says little of the peak's.
            if noise is None or noise > steps.NOISY:
                noise = steps.measure_noise(calls, centre, residuals, axes.scales)
            directions = steps.choose_directions(calls, centre, axes, noise, self._given)
            lengths[~given] = steps.choose_length(
                calls, centre, residuals, directions, noise, self._order
            )
        stencil = call_stencil(calls, centre, directions, lengths, given, self._order)
        fit = taylor_fit(stencil, centre, directions, self._order)
        linear = fit.coefficients(joined_rows(pieces, "paper", stencil.calls))[: len(guess)]
        slopes = np.linalg.norm(fit.basis.frame.matrix @ linear, axis=1)
        scales = np.where(
            given, 1 / np.maximum(slopes, 1 / steps.largest_scales(self._prior)), axes.scales
        )
        terms = self._best_form(pieces, fit, stencil.calls, centre)
        taken = directions * stencil.lengths[:, None]
        return Expansion(centre, scales, Content(terms), self._with(terms), taken, fit)

    def _with(self, terms: Terms | None) -> Density:
        """The log-posterior of `terms` and of the likelihoods that stay exact."""
        parts: list[Density] = [terms.loglike] if terms else []
        parts += [self._runs.total(None)] if self._runs.names else []
        return self._prior.times(
            lambda points: sum((f(points) for f in parts), np.zeros(len(points)))
        )

    def _peak(self, start: Call) -> tuple[Call, Array, float]:
        calls, residuals = self._calls, _joined(self._pieces(start))
        scales = steps.probe_axes(calls, start, residuals, self._guess, self._given).scales
        noise = steps.measure_noise(calls, start, residuals, scales)
        peak, scales = find_peak(
            calls,
            start,
            lambda call: _joined(self._pieces(call)),
            self._with(None),
            scales,
            noise=noise,
            tolerance=1e-4,
            reserve=max(0.5 * (calls.budget or 0), 4 * len(scales) + 12),
        )
        return peak, steps.AIM * scales, noise

    def _pieces(self, centre: Call) -> list[Piece]:
        return [Piece(s.name, s.index, self._ledger.shared, centre) for s in self._plan.on_calls]

    def _best_form(self, pieces: list[Piece], fit: Fit, used: list[Call], centre: Call) -> Terms:
        """The calls that chose the steps are not in the stencil, so they can judge the forms."""

        def terms(form: str) -> Terms:
            found = {piece.name: piece.term(form, fit, used) for piece in pieces}
            part = Part(found, form, fit, np.zeros(len(used)), fit)
            return Terms([part], self._plan.on_calls, {piece.name: piece for piece in pieces}, used)

        forms = forms_to_try(pieces, self._plan.options.form)
        unseen = [call for call in self._calls.answered if call not in used]
        if len(forms) == 1 or not unseen:
            return terms(forms[0])
        tried, relief = (
            {form: terms(form) for form in forms},
            Relief(centre.logpost, posterior_edge(len(centre.point))),
        )
        errors = {
            form: Errors.between(
                logposts_of(unseen), self._with(one)(points_of(unseen)), relief
            ).typical
            for form, one in tried.items()
        }
        return tried[cheapest_of_best(errors, 1e-8)]

    def _of_products(self, here: Call) -> Expansion:
        """Move a linear expansion to the peak of its own posterior, until it stays there."""
        calls, slow, lengths, reach = self._calls, self._plan.slow, self._guess, FIRST_REACH
        for j in set(np.flatnonzero(~np.isnan(self._given))) - set(slow):
            log.warning(
                "%s does not reach the theory, so its step is not needed.", self._prior.names[j]
            )

        def directions(sizes: Array) -> Array:
            return np.diag(np.where(np.isnan(self._given), sizes, self._given))[slow]

        for move in range(MAX_MOVES + 1):
            answers = steps.neighbours(calls, here, directions(lengths))
            self._runs.check([here], here)
            logpost = self._through([here, *(call for call in answers if not call.failure)], 1)[1]
            scales = widths_at(logpost, here.point, steps.largest_scales(self._prior))
            lengths = np.clip(scales, lengths / 10, lengths * 10)
            if move == MAX_MOVES or not (better := self._better(here, logpost, reach, scales)):
                break
            here, reach = better
        given = ~np.isnan(self._given[slow])
        stencil = call_stencil(
            calls, here, directions(scales), np.ones(len(slow)), given, self._order
        )
        content, logpost = self._through(stencil.calls, self._order)
        # Derived parameters are expanded in the sampled ones, as they are in a refined build.
        chart = Affine.picking(slow, len(scales))
        basis = Basis(standardising(chart(points_of(stencil.calls))).after(chart), self._order)
        fit = Fit(basis, np.linalg.pinv(basis.at(points_of(stencil.calls)), rcond=1e-9))
        return Expansion(here, scales, content, logpost, directions(scales), fit)

    def _through(self, calls: list[Call], order: int) -> tuple[Content, Density]:
        runs, values = self._runs, np.array([call.record()["products"] for call in calls])
        fitted = interpolate(runs.inputs(points_of(calls)), values, runs.layout, order)
        predict = FromInputs(products := runs.products(fitted, calls[0].point))
        content = Content(Terms([], [], {}, calls), products, fitted, predict)
        return content, self._prior.times(runs.total(predict))

    def _better(
        self, here: Call, logpost: Density, reach: float, scales: Array
    ) -> tuple[Call, float] | None:
        """A call that beats `here` within `reach` prior widths, and the reach for the next move."""
        calls, prior, slow = self._calls, self._prior, self._plan.slow
        while calls.remaining > 0.5 * (calls.budget or 0) + len(slow):
            box = np.where(np.isin(np.arange(len(scales)), slow), reach * prior.widths, np.inf)
            low, high = np.clip([here.point - box, here.point + box], prior.lower, prior.upper)
            point = maximise(logpost, here.point, low, high, steps.largest_scales(prior))
            if logpost(point[None])[0] - here.logpost < 0.25:
                break
            # The last digits of a maximum differ between releases and processors.
            (trial,) = calls(calls.stored_near(point, 0.01 * scales)[None])
            if trial.logpost > here.logpost:
                return trial, min(1.5 * reach, 0.5)
            reach = float((np.abs(trial.point - here.point) / prior.widths)[slow].max()) / 3
            if reach < 1e-9:
                break
        return None


def _joined(pieces: list[Piece]) -> steps.Residuals:
    return lambda call: np.concatenate([piece.paper_residuals(call) for piece in pieces])
