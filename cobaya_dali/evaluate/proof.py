"""Workers and MPI ranks make their own model, and must show that it is this process's."""

import logging

import numpy as np
from cobaya.model import Model

from cobaya_dali.evaluate.cache import Answer
from cobaya_dali.evaluate.caller import Caller
from cobaya_dali.evaluate.workers import Pool
from cobaya_dali.files.store import Record
from cobaya_dali.model.models import prior_of
from cobaya_dali.model.start import probe_steps
from cobaya_dali.tuning import Repeats

log = logging.getLogger("dali")


def prove_workers(pool: Pool[Caller], model: Model, start: Answer, first: Record) -> None:
    """Have every other process repeat calls that this one makes around `start`."""
    if pool.is_alone:
        return
    prior, rng, known = prior_of(model), np.random.default_rng(0), list[Record]()
    steps, centre = probe_steps(model, prior, None, np.empty(0)), start.point
    # The start itself is the last resort, beside a model's failures or a prior's cuts.
    for distance in (*Repeats.DISTANCES, 0.0):
        moves = distance * rng.normal(size=(Repeats.DRAWS, len(steps))) @ steps
        trials = prior.wrapped(centre + np.where(prior.allows(centre + moves)[:, None], moves, 0))
        point = trials[np.any(trials != centre, axis=1).argmax()]
        # Where a call may hang, a worker goes first.
        if pool.timeout and pool.one(Caller.repeat, point, first) is None:
            continue
        if "failure" not in (record := pool.here(Caller.repeat, point, first)):
            known.append(record | {"point": point})
        # On a plateau, too, any two models agree.
        tells = any((one["loglikes"] != start.loglikes).any() for one in known)
        if len(known) == Repeats.MOST_REPEATS or (tells and start.seconds > Repeats.SLOW_SECONDS):
            break
    log.info("Each worker repeats %d of this process's calls, to show its model.", len(known))
    pool.everywhere(Caller.prove, pool.model.name, known, first)
