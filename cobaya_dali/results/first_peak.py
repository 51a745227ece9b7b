"""The peak that the first call leads to; or, if that is no fit or flat, one from the prior."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.objective import Call, Objective, heights_of
from cobaya_dali.fit.residuals import Residuals
from cobaya_dali.model.start import is_forecast, probe_steps
from cobaya_dali.optimize.multistart import Region, Starts, next_start
from cobaya_dali.optimize.peak import Optimiser, Peak
from cobaya_dali.results.job import Job
from cobaya_dali.tuning import Multistart
from cobaya_dali.verdict.issues import Code, Issue

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class FirstPeak:
    """`is_fiducial` in a forecast. A search of so many `calls` may have `agreed` on it."""

    peak: Peak
    is_fiducial: bool = False
    calls: int | None = None
    agreed: bool = False

    def issues(self, job: Job, best: Call) -> list[Issue]:
        """What the search has left open, now that the `best` call is known."""
        facts: dict[str, object] = {"calls": self.calls or 0}
        if is_absurd(job, best):
            code, limit = (
                (Code.POOR_MODEL, "reliable") if self.agreed else (Code.POOR_FIT, "unreliable")
            )
            return [Issue(code, limit=limit, facts=facts)]
        if self.calls is None or not _is_flat(job, self.peak):
            return []
        flat, names = self.peak.flat, np.array(job.session.prior.names)
        # With nothing to go by, a plateau and a likelihood that ignores all look the same.
        limit = "unchecked" if flat[job.plan.columns].all() else "reliable"
        return [Issue(Code.FLAT, limit=limit, facts=facts | {"names": ", ".join(names[flat])})]


def first_peak(job: Job, objective: Objective, first: Call) -> FirstPeak:
    plan, prior, seed = job.plan, objective.prior, job.seed / "first peak"
    steps = probe_steps(plan.model, prior, job.shape, plan.columns)
    given = job.options.steps_for(prior.names)
    steps = np.where(np.isnan(given)[:, None], steps, np.diag(np.nan_to_num(given)))
    surrounded = {first.answer, *job.earlier} if job.earlier else ()
    optimiser = Optimiser(job.runs(prior), job.shared, steps, surrounded)
    names = [spec.name for spec in (*plan.on_calls, *plan.on_runs) if spec.name not in plan.cheap]
    if is_forecast(plan.model, prior, names):
        return FirstPeak(optimiser.peak_at(objective, first, seed), is_fiducial=True)
    reserve = Multistart.CLIMB_RESERVE * objective.limit
    peak = optimiser.peak(objective, objective.best, reserve, seed)
    if _is_good(job, peak):
        return FirstPeak(peak)
    if not peak.reached:
        # A climb that is still on its way gains more from calls than a search would.
        reserve = Multistart.LAST_RESERVE * objective.limit
        return FirstPeak(optimiser.peak(objective, peak.call, reserve, seed / "on"))
    return _searched(job, objective, optimiser, peak)


def _searched(job: Job, objective: Objective, optimiser: Optimiser, peak: Peak) -> FirstPeak:
    absurd, count, seed = is_absurd(job, peak.call), len(job.plan.columns), job.seed / "search"
    why = "The peak is no fit" if absurd else "The start lies on a plateau"
    log.info("%s, so the prior is searched.", why)
    reserve = Multistart.SEARCH_RESERVE * objective.limit
    paid = objective.cache.paid
    ends = [peak.call]
    searching = objective.with_budget(objective.remaining - reserve)
    size = int(
        min(Multistart.PRIOR_CALLS + Multistart.PRIOR_CALLS_EACH * count, searching.remaining / 2)
    )
    draws = (Multistart.ABSURD_DRAWS if absurd else Multistart.PLATEAU_DRAWS) * (size >= 4)
    starts = Starts(Region(objective.prior.pdfs), size, draws, Multistart.CLIMBS_PER_DRAW)

    def promise(waiting: Sequence[Call], used: Sequence[Call]) -> Array:
        """A plateau is as flat from any other point on it."""
        lowest = peak.call.height + Multistart.OFF_PLATEAU if peak.flat.any() else -np.inf
        return (heights_of(waiting) > lowest).astype(float)

    def agreed() -> bool:
        margin = Multistart.AGREEMENT + Multistart.AGREEMENT_EACH * len(peak.flat)
        close = 2 * (peak.call.height - heights_of(ends)) < margin
        return int(close.sum()) >= Multistart.AGREEING and not peak.flat.any()

    while not (_is_good(job, peak) or agreed()):
        start, starts = next_start(starts, searching, promise, seed)
        if start is None or searching.remaining < 4 * (count + 1):
            break
        left = max(reserve, objective.remaining - climb_calls(count))
        found = optimiser.peak(objective, start, left, seed / len(ends))
        ends.append(found.call)
        peak = max(peak, found, key=lambda one: one.call.height)
    if objective.best.height > peak.call.height or not peak.reached:
        reserve = Multistart.LAST_RESERVE * objective.limit
        peak = optimiser.peak(objective, objective.best, reserve, seed)
    return FirstPeak(peak, calls=objective.cache.paid - paid, agreed=agreed())


def climb_calls(dimension: int) -> int:
    """The most that one climb of a search may take."""
    return Multistart.CLIMB_CALLS + Multistart.CLIMB_CALLS_EACH * dimension


def goodness(job: Job, call: Call) -> tuple[float, int]:
    """χ² at `call` and the number of data, of the likelihoods that tell them."""
    adapters = job.session.adapters
    each = [
        Residuals(n, 0, job.shared, call).misfits(call, adapters[n].SPARE if n in adapters else 1)
        for n in job.plan.recorded
    ]
    return sum(float(own @ own) for own in each), sum(map(len, each))


def is_absurd(job: Job, call: Call) -> bool:
    chi2, data = goodness(job, call)
    return chi2 > data + max(
        Multistart.ABSURD_SIGMAS * np.sqrt(2 * data) + Multistart.ABSURD_CHI2,
        Multistart.ABSURD_SHARE * data,
    )


def _is_flat(job: Job, peak: Peak) -> bool:
    specs = (*job.plan.on_calls, *(s for s in job.plan.on_runs if s.name not in job.plan.cheap))
    plain = (spec for spec in specs if spec.name not in job.session.adapters or not spec.adapted)
    return any(peak.flat[spec.columns].any() for spec in plain)


def _is_good(job: Job, peak: Peak) -> bool:
    return not (is_absurd(job, peak.call) or _is_flat(job, peak))
