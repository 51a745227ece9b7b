"""The trust region's local models for a Taylor series, whose centre must be the peak itself.

They take finite differences at each centre. Their rules for the radius are their own, and fixed: a
stored Taylor run is replayed only by asking for the very same points.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import lsq_linear

from cobaya_dali.arrays import Array, Density
from cobaya_dali.evaluate.objective import Call, Objective
from cobaya_dali.evaluate.runs import Runs
from cobaya_dali.optimize.probes import neighbours
from cobaya_dali.optimize.trust_region import LocalModel, Step, trust_region
from cobaya_dali.posterior.peak import convex_part, curvature_at, maximise, slope_at, widths_at
from cobaya_dali.taylor.steps import ResidualsOf
from cobaya_dali.tuning import Taylor

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class FisherScoring(LocalModel):
    """Levenberg-Marquardt on residuals that are whitened anew at each centre.

    Their gradient is then exact, and their Gauss-Newton matrix is Fisher's. The damping stands for
    the radius, whose dual it is (Moré 1978). Over a move of u `scales`, -2 ln P changes by
    uᵀ `matrix` u - 2 `downhill` · u. The differences are `length` of those scales long.
    """

    objective: Objective
    centre: Call
    scales: Array
    length: float
    residuals_about: Callable[[Call], ResidualsOf]
    others: Density | None
    slopes: Array
    matrix: Array
    downhill: Array
    first_radius = Taylor.FIRST_DAMPING

    @classmethod
    def at(
        cls,
        objective: Objective,
        centre: Call,
        scales: Array,
        length: float,
        residuals_about: Callable[[Call], ResidualsOf],
        others: Density | None,
    ) -> Self:
        """`others` is the ln L of the likelihoods that stay exact."""
        objective = objective.centred_on(centre.point)
        centre, prior = objective.call_of(centre.answer), objective.prior
        residuals, steps = residuals_about(centre), length * scales
        origin = residuals(centre)
        slopes = np.zeros((len(steps), len(origin)))
        for j, call in enumerate(neighbours(objective, centre, np.diag(steps))):
            if not call.failure and (moved := call.point[j] - centre.point[j]):
                slopes[j] = (residuals(call) - origin) * steps[j] / moved
        slopes, background = slopes / length, prior.times(others) if others else prior
        slope = slope_at(background, centre.point, 1e-3 * scales)[1] / 1e-3
        curvature = curvature_at(background, centre.point, 0.1 * scales) * np.outer(scales, scales)
        matrix = slopes @ slopes.T + convex_part(curvature, np.ones(len(scales)))
        downhill = slope - slopes @ origin
        return cls(
            objective, centre, scales, length, residuals_about, others, slopes, matrix, downhill
        )

    def step(self, radius: float) -> Step:
        prior = self.objective.prior
        here = self.centre.point
        scales = self.scales
        matrix = self.matrix
        # No step needs to be longer than the prior is wide.
        stiffness = radius + 1e-12 * np.trace(matrix) + (scales / prior.widths) ** 2
        lower = np.linalg.cholesky(matrix + np.diag(stiffness))
        bounds = (prior.lower - here) / scales, (prior.upper - here) / scales
        move = lsq_linear(lower.T, np.linalg.solve(lower, self.downhill), bounds, method="bvls").x
        moves = np.outer(np.append(0.8 ** np.arange(40), 0), move)
        points = np.clip(here + moves * scales, prior.lower, prior.upper)
        move = moves[longest := prior.allows(points).argmax()]
        gain = float(2 * self.downhill @ move - move @ matrix @ move)
        return Step(points[longest], gain, float(np.linalg.norm(move)))

    def gain_beyond(self, step: Step, radius: float) -> float:
        return self.step(1e-12).gain

    def next_radius(self, radius: float, step: Step, ratio: float, failures: int) -> float:
        return radius * (
            Taylor.DAMPING_FACTORS[0]
            if ratio > 0.5
            else 1
            if ratio > 0.1
            else Taylor.DAMPING_FACTORS[1]
        )

    def about(self, centre: Call, last: Step) -> Self:
        if centre == self.centre:
            return self
        sizes = np.clip(np.linalg.norm(self.slopes, axis=1), 0.2, None)
        scales = np.minimum(self.scales / sizes, self.objective.prior.largest_scales)
        return self.at(
            self.objective, centre, scales, self.length, self.residuals_about, self.others
        )


@dataclass(frozen=True, eq=False)
class LinearProducts(LocalModel):
    """The `logpost` of the real likelihoods, on products that are linear about the centre.

    `through` gives that from the calls, which lie along the `directions` of some `lengths`.
    """

    objective: Objective
    runs: Runs
    centre: Call
    directions: Callable[[Array], Array]
    through: Callable[[list[Call]], Density]
    logpost: Density
    lengths: Array
    scales: Array
    first_radius = Taylor.FIRST_MOVE

    @classmethod
    def at(
        cls,
        objective: Objective,
        runs: Runs,
        centre: Call,
        directions: Callable[[Array], Array],
        through: Callable[[list[Call]], Density],
        lengths: Array,
    ) -> Self:
        calls = neighbours(objective, centre, directions(lengths))
        runs.check([centre], centre)
        logpost = through([centre, *(call for call in calls if not call.failure)])
        scales = widths_at(logpost, centre.point, objective.prior.largest_scales)
        return cls(objective, runs, centre, directions, through, logpost, lengths, scales)

    def step(self, radius: float) -> Step:
        prior, here, slow = self.objective.prior, self.centre.point, self.runs.plan.slow
        box = np.where(np.isin(np.arange(len(here)), slow), radius * prior.widths, np.inf)
        low, high = np.clip([here - box, here + box], prior.lower, prior.upper)
        point = maximise(self.logpost, here, low, high, prior.largest_scales)
        gain = 2 * float(self.logpost(point[None])[0] - self.centre.height)
        # The last digits of a maximum differ between releases and processors.
        stored = (
            prior.into_bounds(record["point"]) for record in self.objective.cache.unmet(prior)
        )
        point = next((x for x in stored if (np.abs(x - point) < 0.01 * self.scales).all()), point)
        return Step(point, gain, float((np.abs(point - here) / prior.widths)[slow].max()))

    def next_radius(self, radius: float, step: Step, ratio: float, failures: int) -> float:
        return min(1.5 * radius, Taylor.LARGEST_MOVE) if ratio > 0 else step.length / 3

    def about(self, centre: Call, last: Step) -> Self:
        if centre == self.centre:
            return self
        lengths = np.clip(self.scales, self.lengths / 10, self.lengths * 10)
        return self.at(self.objective, self.runs, centre, self.directions, self.through, lengths)


def peak_of_residuals(start: FisherScoring, noise: float) -> FisherScoring:
    count, tolerance = len(start.scales), max(Taylor.PEAK_TOLERANCE, min(10 * noise, 1))
    reserve = max(_half_budget(start.objective), 4 * count + 12) + count
    model, _, reached = trust_region(
        start.objective, start, tolerance, reserve=reserve, most_steps=Taylor.MOST_RESIDUAL_STEPS
    )
    if not reached:
        log.warning("The search for the peak stopped early. Raise `max_calls`, or improve `ref`.")
    return model


def peak_of_products(start: LinearProducts) -> LinearProducts:
    reserve = _half_budget(start.objective) + len(start.runs.plan.slow)
    return trust_region(
        start.objective,
        start,
        Taylor.PRODUCTS_TOLERANCE,
        reserve=reserve,
        most_steps=Taylor.MOST_PRODUCT_STEPS,
    )[0]


def _half_budget(objective: Objective) -> float:
    """The stencil is left that much."""
    return objective.limit / 2 if np.isfinite(objective.limit) else 0.0
