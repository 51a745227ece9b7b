"""The estimate of a fit's error. docs/method.md gives it as formulas."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cobaya_dali.active.diagnostics import Check, has_stalled
from cobaya_dali.active.noise import smooth_part
from cobaya_dali.core.assessment import (
    LEAST_ERROR,
    MEASURED_ERROR,
    RELIABLE_ERROR,
    RELIABLE_MISFIT,
    UNKNOWN,
    in_chi2,
    in_sigma,
    verdict_for_misfit,
)
from cobaya_dali.tuning import Estimation
from cobaya_dali.verdict.issues import Code, Grounds, Issue, Remedy


def fewest_tests(dimension: int) -> int:
    return Estimation.FEWEST_TESTS + dimension


@dataclass(frozen=True)
class Estimate:
    """After the last round of a history: the `shifts` in σ by their issues, and the `misfit` in χ².

    `hold_out` is h, the shift of the fit before that round. So many `tests` stand behind them.
    """

    shifts: dict[Code, float]
    misfit: float
    hold_out: float
    tests: int

    @classmethod
    def of(cls, history: Sequence[Check]) -> "Estimate":
        """With h from the hold-out test, l from leaving out, and m its markup, the fit's error is

            max(min(h, m l), 0.85 l),

        for the shift and for the misfit alike. A fit may improve a hundredfold on its last batch,
        which only l can see.
        """
        check, left_out = history[-1], history[-1].leave_one_out
        shift = h = min(max(check.hold_out.shift, check.moved), UNKNOWN)
        rms = check.hold_out.rms
        if left_out and left_out.points >= Estimation.FEWEST_LEFT_OUT and check.dense:
            m = Estimation.MARKUP + Estimation.MARKUP_PER_SIGMA * min(h, Estimation.MARKUP_SIGMAS)
            shift, rms = min(h, m * left_out.shift), min(rms, m * left_out.rms)
        if left_out:
            shift = max(shift, Estimation.LEFT_OUT_FLOOR * left_out.shift)
            rms = max(rms, Estimation.LEFT_OUT_FLOOR * left_out.rms)
        shifts = {Code.FIT_ERROR: shift, **check.cuts, Code.FAILURES: check.failing}
        if not check.beaten <= Estimation.BEATEN + Estimation.BEATEN_NOISES * (check.scatter or 0):
            # A peak that is higher by Δχ² may lie the root of that away.
            shifts[Code.BEATEN] = np.sqrt(check.beaten) / 2
        shifts = {code: float(np.fmin(value, UNKNOWN)) for code, value in shifts.items()}
        misfit = min(smooth_part(rms, check.scatter), UNKNOWN)
        return cls(shifts, misfit, h, (left_out or check.hold_out).points)

    @property
    def error(self) -> float:
        return max(self.shifts.values())

    @property
    def avoidable(self) -> float:
        """The error that more calls could lower."""
        return max(shift for code, shift in self.shifts.items() if code != Code.FAILURES)


def grounds_of(
    history: Sequence[Check], dimension: int, *, fixed: bool, cut_short: bool
) -> Grounds:
    """Those of a loop in `dimension` parameters. `fixed` says that the user set order or form.

    A loop that its budget has `cut_short` gets no benefit from a lucky last round.
    """
    if not history:
        return Grounds((Issue(Code.NO_TEST, limit="unchecked"),))
    estimates = [Estimate.of(history[: n + 1]) for n in range(len(history))]
    last, now = history[-1], estimates[-1]
    remedy = _remedy(history, now, fixed=fixed, cut_short=cut_short)
    facts = {"implied": in_sigma(last.hold_out.shift), "moved": in_sigma(last.moved)}
    facts |= {"misfit": in_chi2(now.misfit)}
    shifts = dict(now.shifts)
    issues = [Issue(Code.FAILURES, shifts.pop(Code.FAILURES))]
    if not np.isfinite(last.hold_out.shift):
        shift = shifts.pop(Code.FIT_ERROR)
        issues.append(Issue(Code.UNTESTED_FIT, shift, "approximate", remedy=remedy))
    for code, shift in shifts.items():
        issues.append(Issue(code, shift, facts=facts | {"chi2": last.beaten}, remedy=remedy))
    if cut_short and (unsettled := _unsettled(last, estimates)) > max(now.error, LEAST_ERROR):
        issues.append(Issue(Code.UNSETTLED, unsettled, remedy=remedy))
    if (limit := verdict_for_misfit(now.misfit)) != "reliable":
        issues.append(Issue(Code.MISFIT, limit=limit, facts=facts, remedy=remedy))
    if now.tests < fewest_tests(dimension):
        limit = "approximate" if 2 * now.tests > fewest_tests(dimension) else "unchecked"
        issues.append(Issue(Code.FEW_TESTS, limit=limit, facts={"count": now.tests}, remedy=remedy))
    record = tuple((c.calls, round(e.error, 4)) for c, e in zip(history, estimates, strict=True))
    return Grounds(tuple(issues), now.misfit, last.scatter, record)


def _unsettled(last: Check, estimates: Sequence[Estimate]) -> float:
    """The fit's error, but at least 1.5 l.

    If that is poor, or the last round was, it is averaged with the error before that round.
    """
    error = estimates[-1].shifts[Code.FIT_ERROR]
    if last.leave_one_out and not last.scatter:
        error = min(max(error, Estimation.MARKUP * last.leave_one_out.shift), UNKNOWN)
    now = estimates[-1]
    before = [one.shifts[Code.FIT_ERROR] for one in estimates[-2:-1]]
    if not (error > RELIABLE_ERROR or now.misfit > RELIABLE_MISFIT):
        before = []
    before += [now.hold_out] * (now.hold_out > Estimation.UPSET and last.hold_out.shift < np.inf)
    if before:
        error = max(error, float(np.sqrt(error * min(max(before), MEASURED_ERROR))))
    return error


def _remedy(history: Sequence[Check], now: Estimate, *, fixed: bool, cut_short: bool) -> Remedy:
    if (history[-1].scatter or 0) > now.misfit:
        return Remedy.NOISE
    if fixed:
        return Remedy.FREE_ORDER
    if not cut_short:
        return Remedy.ACCURACY
    return Remedy.REPARAMETERISE if len(history) > 3 and has_stalled(history) else Remedy.BUDGET
