"""From the findings of the checks to a verdict, its reasons and its advice."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import (
    LEAST_ERROR,
    RELIABLE_ERROR,
    UNKNOWN,
    Assessment,
    in_chi2,
    in_sigma,
    verdict_for,
    worst,
)
from cobaya_dali.posterior.quantiles import Marginals

# Smooth r.m.s. errors in χ² that bend joint contours even where the marginals hold.
RELIABLE_MISFIT = 0.6
APPROXIMATE_MISFIT = 2.0
# The share of a posterior that may lie outside the calls before it is reported.
OUTSIDE_WARNING = 0.02
# Leave-one-out errors speak for a fit from so many calls, marked up by this at least.
FEWEST_CROSSED, CROSSED_MARKUP = 12, 1.5
# This share of them is a floor, since a few fresh calls can miss a step that earlier ones met.
CROSSED_FLOOR = 0.85
# Where fresh errors have stopped falling, a refit that claims to be far better is doubted.
STALLED_MARKUP = 3.0
# An exact call may be better than the surrogate says by so much in χ², besides the model's noise.
BEATEN = 1.0
LARGEST_SHIFT = UNKNOWN


def fewest_tests(dimension: int) -> int:
    """The calls in or near the posterior that a `reliable` verdict needs."""
    return 8 + dimension


@dataclass(frozen=True)
class Finding:
    """What errors at so many `points` come to: a `shift` in σ, and their `rms` in χ²."""

    points: int
    shift: float
    rms: float


@dataclass(frozen=True)
class Check:
    """One round's findings.

    `fresh` tests the surrogate on a batch that it had not seen, and fitting that batch `moved`
    the posterior. `crossed` tests the refit, on each drawn call left out in turn; it speaks for
    a posterior that is `surrounded` by the calls. `walls` is the shift from not knowing just
    where the model begins to fail, and `failing` that from failures behind no wall. The best
    exact call has `beaten` the refit by so much in χ². It has `stalled` if its few fresh calls
    found no less than those of the rounds before. `seams` is the shift from mass that the fit
    loses across the ends of a period, and `tails` that from mass behind its forced fall.
    """

    calls: int
    fresh: Finding
    crossed: Finding | None
    surrounded: bool
    moved: float
    walls: float
    failing: float
    beaten: float
    scatter: float | None
    order: int
    stalled: bool = False
    seams: float = 0.0
    tails: float = 0.0

    @property
    def cut_off(self) -> float:
        """The shift from mass that may lie where the surrogate has none."""
        return max(self.walls, self.seams, self.tails)

    @property
    def tests(self) -> int:
        return (self.crossed or self.fresh).points

    @property
    def fresh_error(self) -> float:
        return min(max(self.fresh.shift, self.moved), LARGEST_SHIFT)

    @property
    def is_beaten(self) -> bool:
        return not self.beaten <= BEATEN + 3 * (self.scatter or 0)

    @property
    def avoidable(self) -> float:
        """The error that more calls could lower."""
        floor = CROSSED_FLOOR * self.crossed.shift if self.crossed else 0.0
        # A peak that is higher by Δχ² may lie the root of that away.
        missed = np.sqrt(self.beaten) / 2 if self.is_beaten else 0.0
        errors = [min(self.fresh_error, self._crossed.shift), floor, self.cut_off, missed]
        return float(np.fmin(np.max(errors), LARGEST_SHIFT))

    @property
    def error(self) -> float:
        return min(max(self.avoidable, self.failing), LARGEST_SHIFT)

    @property
    def misfit(self) -> float:
        floor = CROSSED_FLOOR * self.crossed.rms if self.crossed else 0.0
        rms = max(min(self.fresh.rms, self._crossed.rms), floor)
        return min(smooth_part(rms, self.scatter), UNKNOWN)

    def in_words(self) -> str:
        if not np.isfinite(self.fresh.shift):
            return f"the newest fell outside the posterior; now order {self.order}"
        found = f"chi2 off by {in_chi2(self.fresh.rms)}, or {in_sigma(self.fresh_error)}"
        return f"the newest found {found}; now order {self.order}"

    @property
    def _crossed(self) -> Finding:
        """A fit may improve a hundredfold on its last batch, which only this finding can see.

        It is marked up, since the same calls chose the fit's order and penalty; and the more so
        the worse the fresh test went, since the calls were then drawn from another posterior.
        """
        crossed = self.crossed
        if crossed is None or crossed.points < FEWEST_CROSSED or not self.surrounded:
            return Finding(0, np.inf, np.inf)
        markup = (CROSSED_MARKUP + 3 * min(self.fresh_error, 2)) * (
            STALLED_MARKUP if self.stalled else 1
        )
        return Finding(crossed.points, markup * crossed.shift, markup * crossed.rms)


def smooth_part(rms: float, scatter: float | None) -> float:
    """What the model's own noise does not explain. A few pairs give that to tens of percent."""
    return float(np.sqrt(max(rms**2 - 1.5 * (scatter or 0.0) ** 2, 0)))


def verdict_for_misfit(misfit: float) -> str:
    if misfit <= RELIABLE_MISFIT:
        return "reliable"
    return "approximate" if misfit <= APPROXIMATE_MISFIT else "unreliable"


def assess(
    checks: list[Check], dimension: int, *, fixed: bool, cut_short: bool = False
) -> Assessment:
    """The verdict of the last check. `fixed` says that the user set the order or the form.

    A build that its budget has `cut_short` gets no benefit from a lucky last round.
    """
    if not checks:
        return Assessment(
            "unchecked", reasons=("No calls were left for a check: raise `max_calls`.",)
        )
    last, reasons = checks[-1], []
    error = last.error
    if cut_short and last.crossed and not last.scatter:
        error = min(max(error, CROSSED_MARKUP * last.crossed.shift), LARGEST_SHIFT)
    if len(checks) > 1 and (error > RELIABLE_ERROR or last.misfit > RELIABLE_MISFIT):
        # A fit that has not settled may have been lucky in its last round.
        error = max(error, float(np.sqrt(error * checks[-2].error)))
    verdict = verdict_for(error)
    if last.failing > RELIABLE_ERROR:
        reasons.append(
            "The model fails inside the posterior, where an MCMC would find zero and the "
            "surrogate does not: mend the model, or exclude that region with a prior."
        )
    if last.walls > RELIABLE_ERROR:
        reasons.append("The calls have not pinned down where the model begins to fail.")
    if last.seams > RELIABLE_ERROR:
        reasons.append(
            "The posterior winds round a periodic parameter, and the fit loses part of it. If that "
            "is a phase, measure it from the middle of the data."
        )
    if last.tails > RELIABLE_ERROR:
        reasons.append("A tail of the posterior is cut off where the calls end, and may go on.")
    if last.is_beaten:
        reasons.append(f"An exact call is better than it says, by {last.beaten:.3g} in chi2.")
    if not np.isfinite(last.fresh.shift):
        reasons.append("Too few of the last exact calls fell in the posterior to test it.")
    elif last.error > max(RELIABLE_ERROR, last.failing, last.cut_off):
        reasons.append(
            f"The last exact calls imply a shift of {in_sigma(last.fresh.shift)}, and fitting them "
            f"moved the posterior by {in_sigma(last.moved)}."
        )
    elif error > RELIABLE_ERROR >= last.error:
        reasons.append("The calls ran out before the fit had settled.")
    if last.misfit > RELIABLE_MISFIT:
        verdict = worst(verdict, verdict_for_misfit(last.misfit))
        reasons.append(
            f"Its chi2 is off by {in_chi2(last.misfit)} r.m.s., which can bend the contours."
        )
    if last.tests < fewest_tests(dimension):
        verdict = worst(
            verdict, "approximate" if 2 * last.tests > fewest_tests(dimension) else "unchecked"
        )
        reasons.append(f"Only {last.tests} calls tested it.")
    if verdict != "reliable" and len(reasons) > (last.failing > RELIABLE_ERROR):
        reasons.append(_cure(checks, fixed))
    history = tuple((check.calls, round(check.error, 4)) for check in checks)
    return Assessment(
        verdict, max(error, LEAST_ERROR), tuple(reasons), last.misfit, last.scatter, history
    )


def _cure(checks: list[Check], fixed: bool) -> str:
    last = checks[-1]
    if (last.scatter or 0) > last.misfit:
        return "The model's own noise dominates: raise its accuracy settings, or `max_calls`."
    if fixed:
        return "Leave `order` and `form` to be chosen, or raise `max_calls`."
    if len(checks) >= 4 and last.fresh.rms > 0.7 * checks[-3].fresh.rms:
        return (
            "More calls have stopped helping, so the model may be no polynomial here: sample a "
            "smoother parameter (a logarithm, say), or run an exact MCMC from the .covmat."
        )
    return "Raise `max_calls`."


def shift_by(sample: Array, outside: Array) -> float:
    """How far, in σ, the points of `sample` that lie `outside` the calls move its quantiles."""
    if not outside.any():
        return 0.0
    inside = sample[~outside]
    # Stray points inflate the sample's width, which would hide their own effect.
    inflation = (sample.std(axis=0) / inside.std(axis=0)).max() if len(inside) > 1 else 1
    return min(Marginals(sample).shift(np.where(outside, -np.inf, 0.0)) * inflation, LARGEST_SHIFT)


def with_extrapolation(assessment: Assessment, sample: Array, outside: Array) -> Assessment:
    """Lower a verdict by what the points of `sample` that lie `outside` the calls do to it."""
    shift = shift_by(sample, outside)
    if outside.mean() <= OUTSIDE_WARNING and shift <= RELIABLE_ERROR:
        return assessment
    reason = (
        f"It extrapolates: {outside.mean():.0%} of the posterior lies outside the region that the "
        "model calls cover."
    )
    cure = "Raise `max_calls`; or, if data or priors have changed, build anew."
    if assessment.error is not None:
        assessment = replace(assessment, error=max(assessment.error, shift))
    verdict = worst("approximate", verdict_for(shift))
    return lowered(lowered(assessment, verdict, reason), verdict, cure)


def with_derived(assessment: Assessment, errors: Mapping[str, float]) -> Assessment:
    """Lower a verdict for derived parameters whose held-out `errors`, in σ, are too large."""
    for name, error in errors.items():
        if error == np.inf:
            reason = f"The derived parameter {name} is not always finite: do not use it."
            assessment = lowered(assessment, "approximate", reason)
        elif error > RELIABLE_ERROR:
            reason = f"The derived parameter {name} is off by {in_sigma(error)}: do not use it."
            assessment = lowered(assessment, verdict_for(error), reason)
    return assessment


def with_error(assessment: Assessment, error: float, reason: str) -> Assessment:
    """Add an independent `error` in σ. The `reason` is given if the verdict suffers from it."""
    if assessment.error is not None:
        assessment = replace(
            assessment, error=min(np.hypot(assessment.error, error), LARGEST_SHIFT)
        )
    verdict = verdict_for(assessment.error or error)
    suffers = error > RELIABLE_ERROR or worst(verdict, assessment.verdict) != assessment.verdict
    return lowered(assessment, verdict, reason) if suffers else assessment


def lowered(assessment: Assessment, verdict: str, reason: str) -> Assessment:
    """A verdict no better than `verdict`, with `reason` as its last, given once."""
    reasons = (*(other for other in assessment.reasons if other != reason), reason)
    return replace(assessment, verdict=worst(assessment.verdict, verdict), reasons=reasons)
