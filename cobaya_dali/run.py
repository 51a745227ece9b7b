"""A run, from its first call to its posterior. `loop.py` has the loop that learns each mode.

first call -> plan -> trust region -> learn the mode -> multi-start for more -> one posterior
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cobaya_dali.evaluate.earlier import Earlier, first_guess
from cobaya_dali.evaluate.objective import Call, Objective
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.reuse import Borrower
from cobaya_dali.evaluate.runs import blank_products
from cobaya_dali.evaluate.session import Session
from cobaya_dali.evaluate.watch import Diverged, Replan, Watch
from cobaya_dali.model.start import Shape, starting_points
from cobaya_dali.options import Options
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.sampling import ChainLength
from cobaya_dali.results.first_peak import first_peak
from cobaya_dali.results.job import Job
from cobaya_dali.results.mode import learn_mode, taylor_mode
from cobaya_dali.results.mode_search import ModeSearch, learn_in_cell
from cobaya_dali.results.posterior import WholePosterior
from cobaya_dali.seeds import Seed

log = logging.getLogger("dali")


def posterior_of(job: Job, objective: Objective, start: Call) -> WholePosterior:
    if not job.options.refine:
        return WholePosterior([taylor_mode(job, objective, start)])
    first = first_peak(job, objective, start)
    mode = learn_mode(job, objective, first.peak, first, job.seed / "mode")
    found, search = ModeSearch.beside(mode, first).next_peak()
    while found:
        basin = learn_in_cell(search, mode.objective, *found, search.learnt)
        found, search = search.plus(basin).next_peak()
    return WholePosterior.after(search)


def run(
    session: Session,
    options: Options,
    shape: Shape | None,
    ess: int | None,
    reused: Sequence[Earlier],
) -> WholePosterior:
    """By the plan that the first call suggests, and again by a safer one if calls refute that."""
    model, cache, seed = session.model, session.cache, Seed(options.seed)
    guess, guessed_shape = first_guess(reused, session.prior.names)
    points = starting_points(model, session.prior, seed.rng("start"), guess)
    answer = session.begin(
        points, "Mend the model, or move `fiducial` or `ref`.", options.max_calls
    )
    log_prior = Prior.height if options.refine else Prior.__call__
    objective = Objective(cache, session.prior, log_prior).centred_on(answer.point)
    start, plan = objective.call_of(answer), _planned(session, options, None)
    objective = replace(objective, limit=plan.budget or np.inf)
    job = Job(session, plan, None, shape or guessed_shape, ChainLength(ess, options.accuracy))
    job = _with_borrowed(job, objective, start, reused)
    while True:
        job = replace(
            job, plan=plan, blank=blank_products(session.shared, plan) if plan.nested else None
        )
        objective = replace(
            objective, limit=max(objective.limit, plan.budget or 0), watch=_watch(job)
        )
        try:
            objective.watch.check(cache.answers)
            return posterior_of(job, objective, start)
        except Diverged as parting:
            log.info("This run parts from the one that filled the store, and takes its calls.")
            job = replace(
                job, earlier=[*job.earlier, *cache.adopt(parting.records, borrowed=False)]
            )
        except Replan as change:
            log.warning("%s.", change.reason)
            plan = _planned(session, options, plan, change)


def _planned(
    session: Session, options: Options, last: Plan | None, change: Replan | None = None
) -> Plan:
    """The first plan, or the `last` after a `change`. The log has it if it is new."""
    unadapted = {*last.unadapted, *change.unadapted} if last and change else set()
    unserved = {*last.unserved, *change.unserved} if last and change else set()
    plan = Plan(session.model, options, session.shared, unadapted, unserved)
    workers = session.pool.size
    if (lines := list(plan.in_words(workers))) != (last and list(last.in_words(workers))):
        for line in lines:
            log.info(line)
    return plan


def _watch(job: Job) -> Watch:
    plan = job.plan
    adapted = (spec.name for spec in plan.on_calls if spec.adapted)
    served = [spec.name for spec in plan.on_runs] if plan.nested else ()
    return replace(Watch.of(job.shared, adapted, served), takes_over=job.options.refine)


def _with_borrowed(job: Job, objective: Objective, start: Call, reused: Sequence[Earlier]) -> Job:
    if reused and not job.options.refine:
        log.info("No call is reused: `refine: false` needs its own points.")
        return job
    borrower = Borrower(job.session, job.plan, objective, start, job.seed.rng("reuse"))
    for run in reused:
        borrowed, same = borrower.borrow(run)
        job = replace(job, earlier=[*job.earlier, *borrowed])
        if any(map(run.is_result_of, [*same, *filter(None, [job.session.cache.store])])):
            job = replace(job, lenders=[*job.lenders, run])
    return job
