"""The local model of a theory that is emulated: a step goes to the peak of the real likelihoods.

They run on a local regression of the products, and the same trust region climbs them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.core.surrogate import from_logarithms
from cobaya_dali.evaluate.objective import Call, Objective, points_of
from cobaya_dali.evaluate.runs import Runs
from cobaya_dali.fit.emulator import Layout, logarithmic_rows
from cobaya_dali.fit.likelihoods import Likelihoods
from cobaya_dali.optimize.differenced import DifferencedModel
from cobaya_dali.optimize.direct import DirectModel, Surface
from cobaya_dali.optimize.local_regression import LocalRegression
from cobaya_dali.optimize.probes import allowed_offset
from cobaya_dali.optimize.trust_region import LocalModel, Step, trust_region
from cobaya_dali.tuning import TrustRegion


@dataclass(frozen=True, eq=False)
class LocalProducts:
    """`local` is in moves of `scales` along `columns`, in axes that `back` undoes."""

    centre: Array
    scales: Array
    periods: Array
    columns: Array
    local: LocalRegression
    back: Array
    origin: Array
    signs: Array

    @classmethod
    def about(cls, calls: Sequence[Call], scales: Array, runs: Runs) -> "LocalProducts":
        """About the first of `calls`."""
        periods, columns, layout = runs.prior.periods, runs.plan.slow, Layout.of(runs)
        moves = (_shortest(points_of(calls) - calls[0].point, periods) / scales)[:, columns]
        values = np.array([call.record()["products"] for call in calls])
        rows, signs, units = logarithmic_rows(values, layout)
        u, sizes, _ = np.linalg.svd(rows[:-1] / units * layout.say, full_matrices=False)
        kept = sizes > 1e-9 * sizes[0]
        scores, distances = u[:, kept] * sizes[kept], np.linalg.norm(moves, axis=1)
        # The regression expects slopes of about 1.
        slope = np.median(np.linalg.norm(scores, axis=1)[1:] / np.maximum(distances[1:], 1e-300))
        scores = np.hstack([scores / max(slope, 1e-300), 1e-9 * u[:, ~kept]])
        back = np.linalg.lstsq(scores, rows[:-1], rcond=1e-14)[0]
        local = LocalRegression.fitted(moves, scores)
        return cls(calls[0].point, scales, periods, columns, local, back, rows[-1], signs)

    def __call__(self, point: Array, inputs: Mapping[str, object]) -> Array:
        offset = _shortest(point - self.centre, self.periods)
        change = self.local((offset / self.scales)[None, self.columns])[0]
        return from_logarithms(self.origin + change @ self.back, self.signs)


def _shortest(offsets: Array, periods: Array) -> Array:
    return offsets - periods * np.round(offsets / np.where(periods, periods, 1))


def by_distance(objective: Objective, centre: Call, scales: Array, columns: Array) -> list[Call]:
    """`centre`, and then the answered calls by their distance from it in `columns`."""
    calls = objective.answered
    offsets = objective.prior.nearest_to(centre.point, points_of(calls)) - centre.point
    distances = np.square(offsets / scales)[:, columns].sum(axis=1)
    return [centre, *(calls[i] for i in np.argsort(distances, kind="stable") if distances[i] > 0)]


@dataclass(frozen=True, eq=False)
class EmulatedModel(LocalModel):
    """Lengths are the largest move of a parameter that calls resolve, in its `widths` (p,).

    The likelihoods that are not on `runs` have the `surface` of the exact calls. `tolerance` is
    that of the outer trust region.
    """

    surface: Surface
    runs: Runs
    centre: Call
    scales: Array
    tolerance: float
    widths: Array
    first_radius = TrustRegion.FIRST_RADIUS

    def on_runs(self, radius: float = np.inf) -> DirectModel | DifferencedModel:
        """The model of the likelihoods' runs about the centre, which keeps within `radius`."""
        objective, centre, plan = self.surface.objective, self.centre, self.runs.plan
        likelihoods = Likelihoods(plan.on_runs)
        count = len(likelihoods.columns)
        budget = TrustRegion.STEP_RUNS + TrustRegion.STEP_RUNS_EACH * count
        budget += (
            TrustRegion.STEP_RUNS_PER_TERM * count_monomials(count, 2) * likelihoods.has_black_box
        )
        is_large = count >= TrustRegion.MANY_PARAMETERS
        if is_large:
            budget = TrustRegion.DIFFERENCED_MODELS * DifferencedModel.cost(likelihoods)
        like = replace(objective, others=self._others())
        runs, first = self.runs.objective(self._products(), like, centre.point[None], budget)
        resolved = np.isin(np.arange(len(self.scales)), plan.columns)
        room = np.minimum(radius * self.widths, TrustRegion.LARGEST_RADIUS * objective.prior.widths)
        box = centre.point, np.where(resolved, room, np.inf)
        surface = Surface(runs, likelihoods.anchored(first.record(), first), runs.background, box)
        if is_large:
            return DifferencedModel.at(surface, first, self.scales)
        return DirectModel.from_probes(surface, first, np.diag(self.scales))

    def step(self, radius: float) -> Step:
        start, prior = self.on_runs(radius), self.surface.objective.prior
        reserve = (
            start.cost(start.surface.likelihoods) if isinstance(start, DifferencedModel) else 0
        )
        tolerance = self.tolerance / TrustRegion.THOROUGH
        end = trust_region(start.surface.objective, start, tolerance, reserve=reserve)[0]
        offset = prior.nearest_to(self.centre.point, end.centre.point) - self.centre.point
        length = float((np.abs(offset) / self.widths)[self.runs.plan.columns].max())
        gain = 2 * (end.centre.height - start.centre.height)
        return Step(end.centre.point, gain, length, end.quadratic)

    def gain_beyond(self, step: Step, radius: float) -> float:
        return np.inf if step.length >= TrustRegion.HELD_BACK * radius else 0.0

    def about(self, centre: Call, last: Step) -> Self:
        scales = last.quadratic.better_scales if last.quadratic else self.scales
        return replace(self, centre=centre, scales=scales)

    def geometry(self, *, failing: bool) -> list[Array]:
        """Only after failures: how a slope's error shows in χ² is not known here."""
        if not failing:
            return []
        offset, products = np.zeros(len(self.scales)), self._products()
        offset[products.columns] = 2 * np.linalg.eigh(products.local.uncertainty)[1][:, -1]
        point, prior = self.centre.point, self.surface.objective.prior
        return [point + allowed_offset(prior, point, offset * self.scales)]

    def next_radius(self, radius: float, step: Step, ratio: float, failures: int) -> float:
        """A short step that succeeds may have moved other parameters far, so it shrinks nothing."""
        usual = super().next_radius(radius, step, ratio, failures)
        widest = (self.surface.objective.prior.widths / self.widths)[self.runs.plan.columns].max()
        return min(usual if failures else max(usual, radius), TrustRegion.LARGEST_RADIUS * widest)

    def _products(self) -> LocalProducts:
        plan = self.runs.plan
        near = by_distance(self.surface.objective, self.centre, self.scales, plan.columns)
        most = 2 * count_monomials(len(plan.slow), 2)
        return LocalProducts.about(near[:most], self.scales, self.runs)

    def _others(self) -> Density | None:
        """The ln L of the likelihoods on calls, from their own local model."""
        if not (specs := self.surface.likelihoods.specs):
            return None
        quadratic = DirectModel.from_calls(self.surface, self.centre, self.scales).quadratic
        level = self.centre.loglikes[[spec.index for spec in specs]].sum()
        return lambda points: level - quadratic.rise(points) / 2
