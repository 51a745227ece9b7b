"""The local model of likelihoods that are fitted to the objective's own calls.

No call is a finite difference: the model is a regression on all that are near.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import eigh

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.evaluate.objective import Call, Objective, points_of
from cobaya_dali.fit.likelihoods import Likelihoods
from cobaya_dali.optimize.local_regression import LocalRegression
from cobaya_dali.optimize.probes import allowed_offset, neighbours
from cobaya_dali.optimize.quadratic import Quadratic
from cobaya_dali.optimize.trust_region import LocalModel, Step
from cobaya_dali.tuning import TrustRegion


@dataclass(frozen=True, eq=False)
class Surface:
    """The `objective` as its `likelihoods` plus a `background` that is known without a call.

    Steps stay within the prior and any `box`: a centre and half-widths. A periodic parameter has
    no bounds here, since each model sees the period about its own centre.
    """

    objective: Objective
    likelihoods: Likelihoods
    background: Density
    box: tuple[Array, Array] | None = None

    def quadratic(self, centre: Call, scales: Array, untouched: Array) -> Quadratic:
        """From the calls nearest to `centre`: twice as many as it has terms."""
        prior, columns = self.objective.prior, self.likelihoods.columns
        scales = np.minimum(scales, prior.largest_scales)
        others = [call for call in self.objective.answered if call != centre]
        points = prior.nearest_to(centre.point, points_of(others).reshape(-1, len(scales)))
        moves = ((points - centre.point) / scales)[:, columns]
        most = 2 * count_monomials(len(columns), 2) + 4
        nearest = np.argsort(np.square(moves).sum(axis=1), kind="stable")[:most]
        origin, changes, chi2 = self.likelihoods.about(
            [centre, *(others[i] for i in nearest)], centre
        )
        moves = np.vstack([np.zeros(len(columns)), moves[nearest]])
        residuals = LocalRegression.fitted(moves, changes) if len(origin) else None
        black_box = None
        if self.likelihoods.has_black_box:
            black_box = LocalRegression.fitted(moves, chi2[:, None], chi2=True)
        return self.assembled(centre, scales, origin, residuals, black_box, untouched)

    def assembled(
        self,
        centre: Call,
        scales: Array,
        origin: Array,
        residuals: LocalRegression | None,
        black_box: LocalRegression | None,
        untouched: Array,
    ) -> Quadratic:
        prior = self.objective.prior
        lower, upper = prior.bounds_about(centre.point)
        if self.box:
            middle, room = prior.nearest_to(centre.point, self.box[0]), self.box[1]
            lower, upper = np.maximum(middle - room, lower), np.minimum(middle + room, upper)
        return Quadratic(
            centre=centre,
            prior=prior,
            scales=scales,
            columns=self.likelihoods.columns,
            origin=origin,
            residuals=residuals,
            black_box=black_box,
            background=lambda x: self.background(prior.into_bounds(x)),
            box=(lower, upper),
            untouched=untouched,
        )


@dataclass(frozen=True, eq=False)
class DirectModel(LocalModel):
    """Lengths are Euclidean, in steps that each change χ² by 1."""

    surface: Surface
    centre: Call
    quadratic: Quadratic

    @classmethod
    def from_calls(
        cls, surface: Surface, centre: Call, scales: Array, untouched: Array | None = None
    ) -> Self:
        """From the calls that there are. `scales` (p,) are a guess, which it corrects."""
        surface = replace(surface, likelihoods=surface.likelihoods.anchored_near(centre))
        untouched = np.ones(len(scales), dtype=bool) if untouched is None else untouched
        for _ in range(TrustRegion.MOST_RESCALINGS):
            quadratic = surface.quadratic(centre, scales, untouched)
            if np.abs(np.log((scales := quadratic.better_scales) / quadratic.scales)).max() < 1:
                break
        return cls(surface, centre, quadratic)

    @classmethod
    def from_probes(
        cls, surface: Surface, centre: Call, steps: Array, extra: Array | None = None
    ) -> Self:
        """From new calls along the rows of `steps` (p, p), and at any `extra` points."""
        objective, likelihoods = surface.objective, surface.likelihoods
        guess, steps = np.abs(np.diag(steps)), steps[likelihoods.columns]
        calls = neighbours(objective, centre, steps, likelihoods.has_black_box, extra)
        sizes = _sizes(likelihoods, centre, calls, len(steps))
        lengths = np.abs(steps / np.clip(sizes, 1e-300, 1e300)[:, None])
        lengths = np.where(lengths > 0, lengths, np.inf).min(axis=0)
        scales = np.where(np.isfinite(lengths) & np.isfinite(sizes).all(), lengths, guess)
        return cls.from_calls(
            surface, centre, scales, np.abs(steps[sizes < TrustRegion.FAINTEST]).sum(axis=0) > 0
        )

    def step(self, radius: float) -> Step:
        point, gain, length = self.quadratic.step(
            radius, TrustRegion.FIRST_SHARE if radius == np.inf else 1.0
        )
        return Step(point, gain, length, self.quadratic)

    def gain_beyond(self, step: Step, radius: float) -> float:
        """Half of what the model promises, as that far out it is hopeful."""
        return self.quadratic.step(np.inf, 1.0)[1] / 2

    def about(self, centre: Call, last: Step | None = None) -> Self:
        surface = replace(self.surface, likelihoods=self.surface.likelihoods.anchored_near(centre))
        before = self.quadratic
        quadratic = surface.quadratic(centre, before.better_scales, before.untouched)
        return type(self)(surface, centre, quadratic)

    def geometry(self, *, failing: bool) -> list[Array]:
        own, points = self.quadratic, []
        uncertainty, precision, length = own.slope_errors()
        ratios, directions = eigh(uncertainty, precision)
        for direction in directions.T[ratios > TrustRegion.SURE_ENOUGH**2][::-1]:
            sigma = float(np.linalg.norm(direction))
            size = np.clip(TrustRegion.GEOMETRY_SHARE * length / sigma, min(2.0, sigma), 2 * sigma)
            offset = np.zeros(len(own.scales))
            offset[own.columns] = direction / sigma * size * own.scales[own.columns]
            offset *= 1 if own.downhill @ (offset / own.scales) >= 0 else -1
            points.append(self.centre.point + allowed_offset(own.prior, self.centre.point, offset))
        return points


def _sizes(likelihoods: Likelihoods, centre: Call, probes: list[Call], count: int) -> Array:
    """How many steps of Δχ² = 1 each of `count` probes is long; infinite where it failed."""
    good = [call for call in probes if not call.failure]
    _, changes, chi2 = likelihoods.about([centre, *good], centre)
    squares = dict(zip(good, np.square(changes[1:]).sum(axis=1), strict=True))
    rises, sizes = dict(zip(good, chi2[1:], strict=True)), np.empty(count)
    for index in range(count):
        own = [call for call in probes[index::count] if not call.failure]
        sides = [rises[call] for call in own]
        # The mean of two sides is free of the slope, which counts only where it is all.
        rise = max(abs(np.mean(sides)), np.abs(sides).max() / 100) if own else np.inf
        sizes[index] = np.sqrt(max((squares[call] for call in own), default=0) + rise)
    return sizes
