"""A Cobaya model made ready to be called: its workers, its store and its cache."""

import json
import linecache
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import dill
import numpy as np
from cobaya import mpi
from cobaya.model import Model
from threadpoolctl import threadpool_limits

from cobaya_dali.arrays import Array
from cobaya_dali.errors import DALIError, describe
from cobaya_dali.evaluate.cache import Answer, Cache, size_of
from cobaya_dali.evaluate.caller import Caller
from cobaya_dali.evaluate.legacy import upgraded
from cobaya_dali.evaluate.proof import prove_workers
from cobaya_dali.evaluate.server import Server
from cobaya_dali.evaluate.stored import StoreFinder
from cobaya_dali.evaluate.workers import MPIPool, Pool, ProcessPool
from cobaya_dali.files.paths import require_writable
from cobaya_dali.files.store import Identity, Record, timed_out
from cobaya_dali.likelihoods.adapters import Adapter
from cobaya_dali.model.identity import identity_of
from cobaya_dali.model.models import detached, info_of, make_model, prior_of
from cobaya_dali.model.wiring import Wiring
from cobaya_dali.options import Options
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.progress import Progress
from cobaya_dali.tuning import Resources

log = logging.getLogger("dali")

# The methods of a `Caller` that are so many and so cheap that a hanging one is interrupted, if it
# can be, and does not cost a new process.
INTERRUPTED = (Caller.run, Caller.loglikes)


@dataclass(frozen=True, eq=False)
class Session:
    """The `cache` makes the exact calls of `model`, and the `server` runs its likelihoods alone.

    `shared` is the first record, which holds what all calls share; `begin` fills it. `repeats`
    counts the stored calls that were made again, to see that they are of this model.
    """

    model: Model
    prior: Prior
    pool: Pool[Caller]
    cache: Cache
    server: Server
    shared: Record
    identity: Identity
    repeats: int
    started: float = field(default_factory=time.perf_counter)

    @property
    def adapters(self) -> Mapping[str, Adapter]:
        return self.pool.model.adapters

    def begin(self, points: Iterable[Array], cure: str, most: int | None = None) -> Answer:
        """At the first of `points`, of so many at `most`, at which the model answers."""
        store, tried = self.cache.store, list[Answer]()
        # All calls of a store must be recorded alike, so its first call has the word.
        if record := store and store.first:
            self._share(upgraded(self.model, record, record))
        for point in islice(points, most):
            (answer,) = self.cache(self.prior.wrapped(point[None]), first=not self.shared)
            if answer.failure:
                tried.append(answer)
                continue
            if not self.shared:
                self._share(answer.record())
                if store:
                    store.forget_outputs(self.identity)
                    require_writable(store.folder, Resources.EXPECTED_CALLS * size_of(self.shared))
            prove_workers(self.pool, self.model, answer, self.shared)
            return answer
        if not tried:
            raise DALIError(
                "The priors exclude every starting point. Give a `ref` that they allow."
            )
        others = f", and at {len(tried) - 1} other starting points" if len(tried) > 1 else ""
        raise DALIError(
            f"The model fails at {describe(self.prior.names, tried[0].point)}: {tried[0].failure}"
            f"{others}. {cure}"
        )

    def _share(self, record: Record) -> None:
        self.shared.update(record)
        self.pool.everywhere(Caller.prime, record)


@contextmanager
def calling(
    model: Model, options: Options, root: Path | None, expand: Sequence[str] | bool | None
) -> Iterator[Session | None]:
    """Yield the session, whose store is under `root`. `expand` is as for `Caller`.

    Under MPI the other ranks serve it, and get None when it closes.
    """
    make_caller = partial(Caller, expand=expand, read=options.read_residuals and options.refine)
    with closing(_pool(model, make_caller, options)) as pool, ExitStack() as stack:
        if isinstance(pool, MPIPool) and not mpi.is_main_process():
            pool.serve()
            yield None
            return
        identity = identity_of(model, expand) if root or options.reuse else Identity({}, {})
        finder = StoreFinder(model, identity, options, partial(pool.one, Caller.repeat))
        store = finder.store_in(root) if root else None
        prior, slow_first = prior_of(model), Wiring(model).slow_first()
        bar = stack.enter_context(Progress("Model calls", options.max_calls, "calls"))

        def source(points: Sequence[Array], first: bool) -> Iterator[tuple[int, Record]]:
            # Fast parameters then change under cached slow ones.
            order = sorted(range(len(points)), key=lambda i: tuple(points[i][slow_first]))
            tasks = [(points[i], first) for i in order]
            answers = (
                [(0, pool.one(Caller.call, *tasks[0]))] if first else pool.map(Caller.call, tasks)
            )
            for index, record in answers:
                bar.update()
                record = record or timed_out(options.timeout or 0)
                if first:
                    # What a run that reuses this one needs to know.
                    record["about"] = np.array(json.dumps({"names": prior.names}))
                yield order[index], record

        shared: Record = {}
        cache = stack.enter_context(closing(Cache(source, store, partial(upgraded, model, shared))))
        # One thread is faster at these sizes, and gives the same bits for any number of workers.
        stack.enter_context(threadpool_limits(1))
        try:
            yield Session(model, prior, pool, cache, Server(pool), shared, identity, finder.repeats)
        except KeyboardInterrupt:
            if store:
                log.warning("Interrupted. The finished calls are kept in %s.", store.folder.parent)
            raise
        finally:
            if store:
                store.forget_outputs(identity)


def _pool(model: Model, make_caller: Callable[[Model], Caller], options: Options) -> Pool[Caller]:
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
    # A notebook's source is in no file, and residuals are read with its help.
    cells = {name: entry for name, entry in linecache.cache.items() if entry[1:2] == (None,)}
    caller, factory = make_caller(model), partial(_worker_caller, info, cells, make_caller)
    processes = (
        ProcessPool(caller, factory, workers, options.timeout, INTERRUPTED) if info else None
    )
    return (
        MPIPool(caller, mpi.get_mpi_comm(), processes) if under_mpi else processes or Pool(caller)
    )


def _worker_caller(
    info: bytes, cells: Mapping[str, Any], make_caller: Callable[[Model], Caller]
) -> Caller:
    linecache.cache.update(cells)
    logging.basicConfig(level=logging.WARNING, handlers=[logging.NullHandler()])
    try:
        sent = dill.loads(info)
    except ImportError as error:
        raise DALIError(
            f"A worker process cannot import what the input uses ({error}). Add its folder to "
            "`sys.path`, or leave out `workers` and `timeout`."
        ) from None
    return make_caller(make_model(sent))
