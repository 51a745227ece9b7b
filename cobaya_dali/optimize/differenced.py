"""The local model of many parameters on cheap runs: finite differences about each centre.

A regression on all earlier runs would spare some, at a cost that grows as the sixth power of the
parameters. Runs are cheap and smooth, so it is better to make new ones.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.objective import Call
from cobaya_dali.fit.likelihoods import Likelihoods
from cobaya_dali.optimize.direct import Surface
from cobaya_dali.optimize.local_regression import LocalRegression
from cobaya_dali.optimize.probes import neighbours
from cobaya_dali.optimize.quadratic import Quadratic
from cobaya_dali.optimize.trust_region import LocalModel, Step
from cobaya_dali.tuning import TrustRegion


@dataclass(frozen=True, eq=False)
class DifferencedModel(LocalModel):
    """Gauss-Newton for residuals, and Newton for a black box. Lengths are as in `DirectModel`."""

    surface: Surface
    centre: Call
    quadratic: Quadratic

    @classmethod
    def at(
        cls, surface: Surface, centre: Call, scales: Array, last: Quadratic | None = None
    ) -> Self:
        """A black box keeps the curvature of the `last` model, if given, and takes new slopes."""
        likelihoods = surface.likelihoods.anchored_near(centre)
        surface, columns = replace(surface, likelihoods=likelihoods), likelihoods.columns
        objective, count = surface.objective, len(columns)
        scales = np.minimum(scales, objective.prior.largest_scales)
        # Steps that change χ² by 1 stand out from rounding, even in single precision.
        steps = np.diag(scales)[columns]
        probes = neighbours(objective, centre, steps, likelihoods.has_black_box)
        # Where a run fails, the model sees no slope.
        probes = [centre if call.failure else call for call in probes]
        origin, changes, chi2 = likelihoods.about(probes, centre)
        moves = np.array([((call.point - centre.point) / scales)[columns].sum() for call in probes])
        moves[moves == 0] = np.inf
        residuals = black_box = None
        if len(origin):
            residuals = LocalRegression.exact(changes[:count] / moves[:count, None])
        if likelihoods.has_black_box:
            (one, other), (here, there) = (
                np.split(chi2 / moves, 2),
                np.split(np.nan_to_num(moves, posinf=0), 2),
            )
            bends = np.divide(
                one - other, here - there, out=np.zeros(count), where=here * there != 0
            )
            if last and last.black_box:
                ratios = (scales / last.scales)[columns]
                curvatures = last.black_box.curvatures[..., 0] * np.outer(ratios, ratios)
            else:
                curvatures = _mixed(surface, centre, probes[:count], moves[:count]) + np.diag(bends)
            black_box = LocalRegression.exact((one - bends * here)[:, None], curvatures[..., None])
        sizes = (np.square(changes).sum(axis=1) + np.abs(chi2)).reshape(-1, count).max(axis=0)
        untouched = np.isin(np.arange(len(scales)), columns[np.sqrt(sizes) < TrustRegion.FAINTEST])
        quadratic = surface.assembled(centre, scales, origin, residuals, black_box, untouched)
        return cls(surface, centre, quadratic)

    @staticmethod
    def cost(likelihoods: Likelihoods) -> int:
        """The most runs that one model takes."""
        count = len(likelihoods.columns)
        return count * (count + 3) // 2 if likelihoods.has_black_box else 2 * count

    def step(self, radius: float) -> Step:
        return Step(*self.quadratic.step(radius, 1.0), self.quadratic)

    def about(self, centre: Call, last: Step) -> Self:
        if centre == self.centre:
            return self
        ratio = 2 * (centre.height - self.centre.height) / max(last.gain, 1e-300)
        holds = abs(ratio - 1) < 1 - TrustRegion.GOOD_RATIO
        before = self.quadratic
        return self.at(self.surface, centre, before.better_scales, before if holds else None)


def _mixed(surface: Surface, centre: Call, probes: list[Call], moves: Array) -> Array:
    """Half the mixed derivatives of the black boxes' χ², from runs that take two steps at once."""
    objective, (rows, columns) = surface.objective, np.triu_indices(len(probes), 1)
    offsets = np.array([call.point - centre.point for call in probes])
    points = centre.point + offsets[rows] + offsets[columns]
    allowed = np.flatnonzero(objective.prior.allows(points))
    pairs = [
        (i, c) for i, c in zip(allowed, objective(points[allowed]), strict=True) if not c.failure
    ]
    rows, columns = (part[[i for i, _ in pairs]] for part in (rows, columns))
    chi2 = surface.likelihoods.about([*probes, *(call for _, call in pairs)], centre)[2]
    single, both = np.split(chi2, [len(probes)])
    mixed = np.zeros((len(probes), len(probes)))
    mixed[rows, columns] = (both - single[rows] - single[columns]) / (
        2 * moves[rows] * moves[columns]
    )
    return mixed + mixed.T
