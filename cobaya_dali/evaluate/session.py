"""Setting up the workers, the store and the ledger of exact calls for a Cobaya model."""

import json
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import dill
import numpy as np
from cobaya import mpi
from cobaya.model import Model
from threadpoolctl import threadpool_limits

from cobaya_dali.arrays import Array
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.cache import Call, describe, size_of
from cobaya_dali.evaluate.caller import Caller
from cobaya_dali.evaluate.legacy import upgraded
from cobaya_dali.evaluate.proof import prove_workers
from cobaya_dali.evaluate.stored import StoreFinder
from cobaya_dali.evaluate.watch import WatchedCalls
from cobaya_dali.evaluate.workers import MPIPool, Pool, ProcessPool
from cobaya_dali.files.paths import require_writable
from cobaya_dali.files.store import Identity, Record, timed_out
from cobaya_dali.model.identity import identity_of
from cobaya_dali.model.models import detached, info_of, make_model, prior_of
from cobaya_dali.model.start import starting_points
from cobaya_dali.model.wiring import Wiring
from cobaya_dali.options import Options
from cobaya_dali.progress import Progress

log = logging.getLogger("dali")

# The store must have room for so many calls.
EXPECTED_CALLS = 60
# The methods of a `Caller` that are so many and so cheap that a hanging one is interrupted, if it
# can be, and does not cost a new process.
INTERRUPTED = ("run", "loglikes")


@dataclass(eq=False)
class Tally:
    """The runs of the likelihoods, and for whom the workers are `serving` which products."""

    made: int = 0
    seconds: float = 0.0
    warnings: Counter[str] = field(default_factory=Counter)
    timed_out: list[Array] = field(default_factory=list)
    serving: tuple[Any, Any] = (None, None)


@dataclass(eq=False)
class Ledger:
    """The exact `calls` of `model`. `shared` is the first record, which holds what they share."""

    model: Model
    pool: Pool
    calls: WatchedCalls
    shared: Record
    identity: Identity
    # Stored calls that were made again, to see that they are of this model.
    repeats: int = 0
    tally: Tally = field(default_factory=Tally)
    started: float = field(default_factory=time.perf_counter)

    def begin(self, points: Iterable[Array], cure: str) -> Call:
        """The first of `points` at which the model answers."""
        calls, tried = self.calls, list[Call]()
        # All calls of a store must be recorded alike, so its first call has the word.
        if record := calls.store and calls.store.first:
            self._share(upgraded(self.model, record, record))
        for point in points:
            tried.append(call := calls(point[None])[0] if self.shared else calls.begin(point))
            if not call.failure:
                if not self.shared:
                    self._share(call.record())
                    if calls.store:
                        calls.store.forget_outputs(self.identity)
                        require_writable(calls.store.folder, EXPECTED_CALLS * size_of(self.shared))
                prove_workers(self.pool, self.model, call, self.shared)
                return call
            if not calls.remaining:
                break
        if not tried:
            raise DALIError(
                "The priors exclude every starting point. Give a `ref` that they allow."
            )
        others = f", and at {len(tried) - 1} other starting points" if len(tried) > 1 else ""
        raise DALIError(
            f"The model fails at {describe(calls.prior.names, tried[0].point)}: {tried[0].failure}"
            f"{others}. {cure}"
        )

    def start(self, rng: np.random.Generator, guess: Mapping[str, float] | None = None) -> Call:
        prior = self.calls.prior

        def centred() -> Iterator[Array]:
            for point in list(starting_points(self.model, prior, rng, guess or {})):
                self.calls.centre_on(point)
                yield point

        return self.begin(centred(), "Mend the model, or move `fiducial` or `ref`.")

    def _share(self, record: Record) -> None:
        self.shared.update(record)
        self.pool.everywhere("prime", record)


@contextmanager
def calling(
    model: Model,
    options: Options,
    root: Path | None,
    *,
    expand: Any,
    natural: bool,
) -> Iterator[Ledger | None]:
    """Yield the ledger, whose store is under `root`.

    `expand` is as for `Caller`. With `natural`, a call's log-posterior is in the prior's natural
    coordinates. Under MPI the other ranks serve the ledger, and get None when it closes.
    """
    with (
        closing(_pool(model, partial(Caller, expand=expand), options)) as pool,
        ExitStack() as stack,
    ):
        if isinstance(pool, MPIPool) and not mpi.is_main_process():
            pool.serve()
            yield None
            return
        identity = identity_of(model, expand) if root or options.reuse else Identity({}, {})
        finder = StoreFinder(model, identity, options, partial(pool.one, "repeat"))
        store = finder.store_in(root) if root else None
        if store and options.timeout:
            store.timeout = options.timeout
        prior, slow_first = prior_of(model), Wiring(model).slow_first()
        bar = stack.enter_context(Progress("Model calls", options.max_calls, "calls"))

        def source(points: Sequence[Array], first: bool) -> Iterator[tuple[int, Record]]:
            # Fast parameters then change under cached slow ones.
            order = sorted(range(len(points)), key=lambda i: tuple(points[i][slow_first]))
            tasks = [(prior.wrapped(points[i]), first) for i in order]
            answers = [(0, pool.one("call", *tasks[0]))] if first else pool.map("call", tasks)
            for index, record in answers:
                bar.update()
                record = record or timed_out(options.timeout or 0)
                if first:
                    # What a run that reuses this one needs to know.
                    record["about"] = np.array(json.dumps({"names": prior.names}))
                yield order[index], record

        shared: Record = {}
        calls = WatchedCalls(
            source,
            prior,
            background=prior.height if natural else prior,
            store=store,
            budget=options.max_calls,
            upgrade=partial(upgraded, model, shared),
        )
        calls.slow_first = slow_first
        stack.enter_context(closing(calls))
        # One thread is faster at these sizes, and gives the same bits for any number of workers.
        stack.enter_context(threadpool_limits(1))
        try:
            yield Ledger(model, pool, calls, shared, identity, finder.repeats)
        except KeyboardInterrupt:
            if store:
                log.warning("Interrupted. The finished calls are kept in %s.", store.folder.parent)
            raise
        finally:
            if store:
                store.forget_outputs(identity)


def _pool(model: Model, make_caller: Callable[[Model], Caller], options: Options) -> Pool:
    under_mpi = mpi.more_than_one_process()
    if under_mpi and options.workers > 1 and mpi.is_main_process():
        log.warning("`workers` is not used under MPI: each rank is one worker.")
    workers, info = 1 if under_mpi else options.workers, b""
    if workers > 1 or options.timeout:
        try:
            with detached(model):
                info = dill.dumps(info_of(model), recurse=True)
        except Exception as error:
            raise DALIError(
                f"The input cannot be sent to worker processes ({error}). Name its functions as "
                "`module:function`, or leave out `workers` and `timeout`."
            ) from error
    caller, factory = make_caller(model), partial(_worker_caller, info, make_caller)
    processes = (
        ProcessPool(caller, factory, workers, options.timeout, INTERRUPTED) if info else None
    )
    return (
        MPIPool(caller, mpi.get_mpi_comm(), processes) if under_mpi else processes or Pool(caller)
    )


def _worker_caller(info: bytes, make_caller: Callable[[Model], Caller]) -> Caller:
    logging.basicConfig(level=logging.WARNING, handlers=[logging.NullHandler()])
    return make_caller(make_model(dill.loads(info)))
