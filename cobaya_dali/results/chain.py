"""The chain. Where terms from runs are not good enough, the real likelihoods correct it."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from cobaya_dali.active.two_stage import TwoStageFit
from cobaya_dali.arrays import Array, Density
from cobaya_dali.evaluate.watch import Replan
from cobaya_dali.posterior.correction import reweighted
from cobaya_dali.posterior.derived import derived_at
from cobaya_dali.posterior.modes import mixed_rows
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.sampling import Chain, sample
from cobaya_dali.progress import duration
from cobaya_dali.results.columns import columns_at
from cobaya_dali.results.grounds import chain_issues, sample_issues
from cobaya_dali.results.mode import FittedMode
from cobaya_dali.results.posterior import WholePosterior, result_of
from cobaya_dali.results.result import Result
from cobaya_dali.tuning import MCMC, Importance, Stopping
from cobaya_dali.verdict.assess import assess
from cobaya_dali.verdict.issues import Code, Issue

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class Table:
    """A `chain` with its `columns`, by Cobaya's names, and the `result` with its verdict."""

    result: Result
    chain: Chain
    columns: dict[str, Array]


def table_of(whole: WholePosterior) -> Table:
    tables = [_of_mode(mode) for mode in whole.modes]
    result = whole.result([table.result for table in tables])
    if not whole.cells:
        return replace(tables[0], result=result)
    points = [np.column_stack([t.columns[name] for name in result.unjudged.names]) for t in tables]
    weights = [t.columns["weight"] * whole.inside(k, points[k]) for k, t in enumerate(tables)]
    rows = mixed_rows(weights, whole.masses, whole.job.seed.rng("mixing"))
    columns = {n: np.concatenate([t.columns[n] for t in tables])[rows] for n in tables[0].columns}
    each = min(table.chain.ess / len(table.columns["weight"]) for table in tables)
    chain = replace(tables[0].chain, points=np.vstack(points)[rows], ess=each * len(rows))
    return Table(result, chain, columns)


def _of_mode(mode: FittedMode) -> Table:
    result, chain, fit, real = result_of(mode, is_chain=True), mode.chain, mode.fit, None
    if isinstance(fit, TwoStageFit) and _needs_correction(mode, fit):
        try:
            chain, real = _corrected(mode, fit)
        except Replan as trouble:
            # The calls are made, and the terms have a verdict of their own.
            facts: dict[str, object] = {"reason": trouble.reason}
            result = result.plus(Issue(Code.UNCORRECTED, limit="approximate", facts=facts))
        else:
            facts = {"names": ", ".join(fit.runs.names), "verdict": result.surrogate.verdict}
            grounds = mode.grounds.plus(
                *chain_issues(chain, is_result=True),
                Issue(Code.CORRECTED, facts=facts),
                *sample_issues(mode.job, mode.state, chain.points, of_terms=False),
            )
            result = Result(result.unjudged, grounds, uncorrected=result.grounds)
    moved = np.flatnonzero(np.diff(chain.points, axis=0, prepend=np.nan).any(axis=1))
    points = chain.points[moved]
    loglikes = {name: -chi2 / 2 for name, chi2 in fit.chi2(points).items()}
    if real and isinstance(fit, TwoStageFit):
        loglikes |= dict(zip(fit.runs.names, real(points).T, strict=True))
    derived = derived_at(mode.surrogate, points)
    columns = columns_at(mode.job.plan.model, mode.prior, points, loglikes, derived)
    return Table(
        result, chain, {"weight": np.diff(moved, append=len(chain.points)) * 1.0} | columns
    )


def _needs_correction(mode: FittedMode, fit: TwoStageFit) -> bool:
    # Runs on an emulator that is itself wrong would correct nothing.
    if fit.grounds is None or mode.surrogate.verdict == "unreliable":
        return False
    own = assess(fit.grounds)
    error = max(own.error or 0, np.hypot(own.misfit or 0, own.scatter or 0) / Stopping.MISFIT_SLACK)
    return own.verdict != "reliable" or error > mode.job.options.accuracy


def _corrected(mode: FittedMode, fit: TwoStageFit) -> tuple[Chain, Density]:
    """A chain of the real likelihoods, and the function that gives their values at its rows."""
    seconds, ess = mode.job.plan.seconds_per_run + 1e-4, mode.job.length.ess or MCMC.DEFAULT_ESS
    known, rng = dict[bytes, Array](), mode.seed.rng("correction")

    def real(points: Array) -> Array:
        if new := [x for x in points if x.tobytes() not in known]:
            values = fit.runs.loglikes(fit.predict, np.array(new))
            known.update(zip((x.tobytes() for x in new), values, strict=True))
        return np.array([known[x.tobytes()] for x in points])

    logpost = mode.prior.times(lambda x: fit.terms.loglike(x) + real(x).sum(axis=1))
    count = int(
        min(
            np.clip(Importance.CORRECTION_SECONDS / seconds, *Importance.CORRECTION_RUNS),
            3 * ess + 1000,
        )
    )
    log.info(
        "The terms are not good enough, so %d runs of the likelihoods correct the chain.", count
    )
    weighted = reweighted(fit.target, logpost, mode.chain.points, count, rng)
    is_efficient = weighted.converged and weighted.ess > Importance.LEAST_EFFICIENCY * count
    if is_efficient:
        return weighted, real
    log.info(
        "Their weights are too uneven, so the likelihoods themselves are sampled. Expect %s.",
        duration(Importance.LIVE_RUNS * seconds / mode.job.session.pool.size),
    )
    start = np.vstack([weighted.points[:: len(weighted.points) // 300 + 1], mode.draws[:300]])
    # A trajectory on the terms costs one run, and is accepted as often as a weight is useful.
    guide = fit.target.guide if weighted.ess > Importance.GUIDING_EFFICIENCY * count else None
    live = Target(logpost, mode.prior.natural, costly=True, guide=guide)
    return sample(live, start, min(ess, Importance.LIVE_ESS), rng, settled=False), real
