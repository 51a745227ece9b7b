"""What one round measures. `error.py` turns these figures into an error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from cobaya_dali.active.noise import scatter
from cobaya_dali.active.unknowns import Posterior
from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.objective import heights_of, highest, points_of
from cobaya_dali.fit.errors import Errors, Sensitivity
from cobaya_dali.loop import State
from cobaya_dali.posterior.quantiles import Marginals
from cobaya_dali.tuning import Estimation
from cobaya_dali.verdict.issues import Code


@dataclass(frozen=True)
class Score:
    """What errors at so many relevant `points` come to: a `shift` in σ, and their `rms` in χ²."""

    points: int
    shift: float
    rms: float


@dataclass(frozen=True)
class Check:
    """The figures of the round that ended with so many `calls`, and a fit of that `order`.

    `hold_out` scores the fit before on the calls that it had not seen, and fitting them
    `moved` the posterior by so many σ. `leave_one_out` scores the new fit; it speaks for a
    posterior in which the calls are `dense`. `cuts` are the shifts from mass that may lie where the
    fit has none, and `failing` is that from failures behind no wall. The best call has `beaten` the
    fit by so much in χ², and `scatter` is the model's own noise, if it has been measured. If it
    `is_open`, some tail holds no call.
    """

    calls: int
    order: int
    hold_out: Score
    moved: float
    leave_one_out: Score | None
    dense: bool
    cuts: Mapping[Code, float] = field(default_factory=dict)
    failing: float = 0.0
    beaten: float = 0.0
    scatter: float | None = None
    is_open: bool = False


PosteriorState = State[Posterior, Check]


def has_stalled(history: Sequence[Check]) -> bool:
    errors = [check.hold_out.rms for check in history[-3:]]
    return len(errors) == 3 and errors[-1] > Estimation.STALLED_SHARE * min(errors[:-1])


def diagnose(tested: PosteriorState, new: PosteriorState, rng: np.random.Generator) -> Check:
    fit, training, batch = new.fit, new.fit.training, new.data.batches[-1]
    sample = Marginals(new.sample.draws.core)
    sensitivity = Sensitivity(sample)

    def score(exact: Array, approximate: Array, points: Array) -> Score:
        if len(points) < 3:
            return Score(len(points), np.inf, np.inf)
        errors = Errors.between(exact, approximate, training.scale)
        return Score(errors.count, sensitivity.shift(errors, points, rng), errors.rms)

    # A wall answers for the calls beyond it, which say nothing about the fit.
    fitted, drawn = set(training.calls), training.drawn
    rows = batch.is_drawn & ~batch.walled & [call in fitted for call in batch.calls]
    tests = list(compress(batch.calls, rows))
    assert fit.held_out is not None
    leave_one_out = score(training.heights[drawn], fit.held_out[drawn], training.points[drawn])
    if fit.on_runs:
        points = rng.permutation(sample.points)[: Estimation.COMPARED_RUNS]
        # So few points overstate a shift, by about a factor of two.
        moved = score(fit.height(points), tested.fit.height(points), points).shift / 2
    else:
        moved = max(_shift(tested, new), _shift(new, tested))
    cuts = {code: cut.shift for code, cut in new.sample.cuts.items()}
    failed = training.walls.near_failures(sample.points, training.points)
    best, noise = highest(training.calls), scatter(new.data.replicates, fit, new.data.prior)
    is_credible = noise is not None and noise < Estimation.MOST_SCATTER * leave_one_out.rms
    return Check(
        calls=len(new.data.calls),
        order=fit.order,
        hold_out=score(heights_of(tests), batch.predicted[rows], points_of(tests)),
        moved=moved,
        leave_one_out=leave_one_out,
        dense=new.sample.cover.is_dense,
        cuts=cuts | {Code.WALL: max(cuts[Code.WALL], training.walls.error(sample))},
        failing=sample.shift(np.where(failed, -np.inf, 0.0)),
        beaten=2 * float(best.height - fit.height(best.point[None])[0]),
        scatter=noise if is_credible else None,
        is_open=new.sample.cover.has_open_tail,
    )


def _shift(own: PosteriorState, other: PosteriorState) -> float:
    """Weighting one sample by the other density cancels the sampling noise."""
    points = own.sample.draws.core[-Estimation.COMPARED_POINTS :]
    with np.errstate(all="ignore"):
        change = other.fit.target.logpost(points) - own.fit.target.logpost(points)
    return Marginals(points).shift(np.where(change < np.inf, change, -np.inf))
