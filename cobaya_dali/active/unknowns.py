"""A sample of a fit's posterior, with the places where it may be wrong that no test has seen.

Calls are drawn from the fit, so they never land where it has no mass. Each such place is a `Cut`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cobaya_dali.active.coverage import Cover
from cobaya_dali.active.seams import Cut, cut_by_seams
from cobaya_dali.active.truncation import truncated_tails, unsure_ends
from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.core.polynomial import Basis
from cobaya_dali.fit.data import Data
from cobaya_dali.fit.fitter import Fit
from cobaya_dali.posterior.draws import Draws
from cobaya_dali.posterior.quantiles import Marginals
from cobaya_dali.tuning import Acquisition
from cobaya_dali.verdict.issues import Code


@dataclass(frozen=True, eq=False)
class Posterior:
    """The `draws`, how the calls `cover` them, and the `cuts` by their issues.

    `suspects` (k, p) lie far outside it, where the fit is too unsure to rule out another mode.
    """

    draws: Draws
    cover: Cover
    cuts: Mapping[Code, Cut] = field(default_factory=dict)
    suspects: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, fit: Fit, draws: Draws, data: Data, rng: np.random.Generator) -> "Posterior":
        core, cuts = draws.core, {Code.WALL: _cut_by_walls(fit, draws.core, data, rng)}
        if not fit.is_guess:
            cuts[Code.SEAM] = cut_by_seams(core, fit.height, data.prior)
            cuts[Code.TAIL] = _cut_tails(fit, draws, rng)
        return cls(draws, Cover.of(fit, core), cuts, _suspects(fit, draws))


def standard_errors(fit: Fit, draws: Draws, points: Array) -> Array:
    """Rows (N, m) whose products are the weakest regression's covariance, in units of its noise."""
    if fit.weakest is None:
        # Before any regression, those of a quadratic with a wide prior.
        frame = whitening(draws.wide)
        return 10 * Basis(frame, 2 if frame.inputs < 20 else 1).at(points)
    regression, variables = fit.weakest
    return regression.basis.at(variables(points)) @ regression.spread


def _cut_tails(fit: Fit, draws: Draws, rng: np.random.Generator) -> Cut:
    forced = truncated_tails(draws.core, fit.target, fit.terms.forced_fall, rng)
    if forced.shift or not fit.terms.forced_fall or fit.weakest is None or fit.held_out is None:
        return forced
    training, left_out = fit.training, fit.weakest[0].leave_one_out
    misses = 2 * (fit.held_out - training.heights) * left_out.weights
    noise = np.sqrt(np.mean((misses**2 * np.abs(left_out.unexplained))[training.near]))
    return unsure_ends(
        draws.core, lambda x: np.linalg.norm(standard_errors(fit, draws, x), axis=1), float(noise)
    )


def _cut_by_walls(fit: Fit, core: Array, data: Data, rng: np.random.Generator) -> Cut:
    """What the walls may wrongly shut out, by Laplace's rule of succession."""
    if not (walls := fit.training.walls).planes.size:
        return Cut(core[:0], 0.0)
    confirmed, answered = 0.0, set(fit.training.calls)
    for batch in data.batches:
        for call in (
            call for call, walled in zip(batch.calls, batch.walled, strict=True) if walled
        ):
            confirmed = confirmed / 2 if call in answered else confirmed + 1
    beyond = walls.crossings(core, data.prior, rng)[0]
    # Mass beyond a wall would lengthen a tail, which moves its quantile the most.
    absent = np.append(np.zeros(len(core)), np.full(len(beyond), -np.inf))
    shift = Marginals(np.vstack([core, beyond])).shift(absent)
    return Cut(rng.permutation(beyond), 2 * shift / (2 + confirmed))


def _suspects(fit: Fit, draws: Draws) -> Array:
    hot, training = draws.hot, fit.training
    if fit.weakest is None or fit.held_out is None:
        return hot[:0]

    def distance(heights: Array) -> Array:
        return np.sqrt(1 + training.scale.depth(heights))

    # The leave-one-out errors give the fit's noise in the units of that distance.
    misses = np.abs(distance(fit.held_out) - distance(training.heights)) * training.weights
    misses *= np.sqrt(np.abs(fit.weakest[0].leave_one_out.unexplained))
    noise, expected = np.percentile(misses[training.near], 75), distance(fit.target.height(hot))
    hoped = expected - Acquisition.OPTIMISM * noise * np.linalg.norm(
        standard_errors(fit, draws, hot), axis=1
    )
    far, near = np.sqrt(1 + np.array(Acquisition.SUSPECT_DEPTHS))
    rows = np.flatnonzero((hoped < near) & (expected > far))
    # The most hopeful lie where the fit means nothing, and would teach it little.
    return hot[rows[np.argsort(hoped[rows])][len(rows) // 3 :: 3]]
