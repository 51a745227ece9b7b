"""Running a model's methods in this process, in worker processes or on MPI ranks."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import loky
import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

from cobaya_dali.errors import DALIError
from cobaya_dali.tuning import Resources

M = TypeVar("M")
R = TypeVar("R")
P = ParamSpec("P")
# A method of the model, which workers look up by its name; and its arguments.
Method = Callable[..., Any]
Task = tuple[Any, ...]
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Pool(Generic[M]):
    """Runs tasks on `model` in this process. Subclasses spread them out."""

    size, is_alone = 1, True
    timeout: float | None = None

    def __init__(self, model: M) -> None:
        self.model = model
        self._controller = ThreadpoolController()
        # The package's own algebra runs on one thread; the model keeps those that it had.
        self._model_threads = {i["prefix"]: i["num_threads"] for i in self._controller.info()}

    def here(self, method: Callable[Concatenate[M, P], R], *given: P.args, **named: P.kwargs) -> R:
        with self._controller.limit(limits=self._model_threads):
            return method(self.model, *given, **named)

    def one(self, method: Callable[..., R], *arguments: object) -> R | None:
        """Run a single task, in whichever process is quickest to answer. None if it is late."""
        return self.here(method, *arguments)

    def everywhere(self, method: Method, *arguments: object) -> None:
        self.here(method, *arguments)

    def map(
        self, method: Callable[..., R], tasks: Sequence[Task]
    ) -> Iterator[tuple[int, R | None]]:
        """Yield (index, result) as tasks finish. Neighbouring tasks tend to share a worker."""
        for index, task in enumerate(tasks):
            yield index, self.here(method, *task)

    def close(self) -> None:
        """Release the workers."""


def threads_for(processes: int) -> int:
    """Threads for each of several processes: what the user set, but no more than its share."""
    share = max(min(loky.cpu_count(), (os.cpu_count() or 1) // processes), 1)
    chosen = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(chosen), share) if chosen.isdigit() else share


class ProcessPool(Pool[M]):
    """Worker processes, each with its own model from `factory`.

    The result of a task that outlasts `timeout` is None, and its worker is replaced: a compiled
    code that hangs can be stopped in no other way. The methods `interrupted` first get the chance
    to end at a signal.
    """

    def __init__(
        self,
        model: M,
        factory: Callable[[], M],
        size: int,
        timeout: float | None,
        interrupted: Collection[Method] = (),
    ) -> None:
        super().__init__(model)
        self.size, self._factory, self.timeout = size, factory, timeout
        self.is_alone, self._interrupted = False, interrupted
        self._told: dict[Method, Task] = {}
        self._setup: list[futures.Future[Any]] = []
        # One executor for each worker, to choose which of them gets a task.
        self._executors = [self._started() for _ in range(size)]

    def _started(self) -> Any:
        threads = min(threads_for(self.size), max(loky.cpu_count() // self.size, 1))
        environment = {"COBAYA_NOMPI": "1", **dict.fromkeys(THREAD_VARIABLES, str(threads))}
        executor = loky.ProcessPoolExecutor(1, env=environment)
        self._setup.append(executor.submit(_start_worker, self._factory, os.getpid()))
        self._setup += [executor.submit(_run_in_worker, *order) for order in self._told.items()]
        return executor

    def one(self, method: Callable[..., R], *arguments: object) -> R | None:
        if not self.timeout:
            return self.here(method, *arguments)
        return dict(self.map(method, [arguments]))[0]

    def everywhere(self, method: Method, *arguments: object) -> None:
        super().everywhere(method, *arguments)
        self._told[method] = arguments
        with _reporting_deaths():
            self._setup += [e.submit(_run_in_worker, method, arguments) for e in self._executors]

    def map(
        self, method: Callable[..., R], tasks: Sequence[Task]
    ) -> Iterator[tuple[int, R | None]]:
        queues = [deque(part) for part in np.array_split(np.arange(len(tasks)), self.size)]
        running: dict[futures.Future[Any], tuple[int, int, float]] = {}
        alarm = self.timeout if method in self._interrupted else None
        grace = Resources.SIGNAL_SECONDS if alarm else Resources.HANDOVER_SECONDS
        timeout = (self.timeout or np.inf) + grace

        def feed(worker: int) -> None:
            own, longest = queues[worker], max(queues, key=len)
            if longest:
                while self._setup:
                    self._setup.pop(0).result()
                index = int(own.popleft() if own else longest.pop())
                future = self._executors[worker].submit(_run_in_worker, method, tasks[index], alarm)
                running[future] = worker, index, time.monotonic() + timeout

        with _reporting_deaths():
            for worker in range(self.size):
                feed(worker)
            while running:
                wait = min(due for _, _, due in running.values()) - time.monotonic()
                futures.wait(running, float(np.clip(wait, 0, 3600)), futures.FIRST_COMPLETED)
                done = sorted(
                    filter(futures.Future.done, running), key=lambda f: bool(f.exception())
                )
                late = [f for f in running if not f.done() and running[f][2] < time.monotonic()]
                for future in done + late:
                    worker, index, _ = running.pop(future)
                    if future in late:
                        self._executors[worker].shutdown(kill_workers=True)
                        self._executors[worker] = self._started()
                    yield index, None if future in late else future.result()
                    feed(worker)

    def close(self) -> None:
        for executor in self._executors:
            executor.shutdown(kill_workers=True)


@contextmanager
def _reporting_deaths() -> Iterator[None]:
    try:
        yield
    except loky.BrokenProcessPool as error:
        raise DALIError(
            f"A worker process died: {' '.join(str(error).split())} Finished calls stay in the "
            "store, if there is one; mend the cause and resume."
        ) from error


_worker_model: Any = None


def _start_worker(factory: Callable[[], Any], parent: int) -> None:
    global _worker_model
    # Ctrl-C is the parent's to handle; and a killed parent must leave no orphans.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    _worker_model = factory()


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _run_in_worker(method: Method, arguments: Task, alarm: float | None = None) -> Any:
    """The result, or None if it takes longer than `alarm` seconds."""
    if not (alarm and hasattr(signal, "setitimer")):
        return _captured(_worker_model, method, arguments).unwrap()
    outcome, started = _Outcome(), time.monotonic()
    signal.signal(signal.SIGALRM, _interrupt)
    with suppress(_Interrupted):
        signal.setitimer(signal.ITIMER_REAL, alarm)
        try:
            outcome = _captured(_worker_model, method, arguments)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    # A model may have caught the signal with a bare `except`, and made up an answer.
    return outcome.unwrap() if time.monotonic() - started < alarm else None


class _Interrupted(BaseException):
    """No `except Exception` holds it up."""


def _interrupt(*_: object) -> None:
    raise _Interrupted


class _Outcome:
    """A result or the message of an error. Many exceptions do not survive pickling."""

    def __init__(self, value: Any = None, error: str | None = None) -> None:
        self.value, self.error = value, error

    def unwrap(self) -> Any:
        if self.error is not None:
            raise DALIError(self.error)
        return self.value


def _captured(model: Any, method: Method, arguments: Task) -> _Outcome:
    try:
        return _Outcome(method(model, *arguments))
    except DALIError as error:
        return _Outcome(error=str(error))
    except (Exception, SystemExit) as error:
        return _Outcome(error=f"The model raised {type(error).__name__}: {error}")


class MPIPool(Pool[M]):
    """MPI ranks, each with its own model. Rank 0 leads and works too; the others `serve`.

    A rank that has a `helper` passes its tasks on to that.
    """

    def __init__(self, model: M, communicator: Any, helper: Pool[M] | None = None) -> None:
        self._communicator, self._helper = communicator, helper
        self.size = communicator.Get_size()
        self.is_alone, self.timeout = False, helper.timeout if helper else None
        host = os.uname().nodename if hasattr(os, "uname") else ""
        self._limits = threadpool_limits(threads_for(communicator.allgather(host).count(host)))
        super().__init__(model)

    def one(self, method: Callable[..., R], *arguments: object) -> R | None:
        return (
            self._helper.one(method, *arguments) if self._helper else self.here(method, *arguments)
        )

    def told(self, method: Method, *arguments: object) -> None:
        (self._helper.everywhere if self._helper else self.here)(method, *arguments)

    def serve(self) -> None:
        while (order := self._communicator.scatter(None)) is not None:
            self._communicator.gather(self._obey(order))

    def everywhere(self, method: Method, *arguments: object) -> None:
        for outcome in self._round([(MPIPool.told, method, *arguments)] * self.size):
            outcome.unwrap()

    def map(
        self, method: Callable[..., R], tasks: Sequence[Task]
    ) -> Iterator[tuple[int, R | None]]:
        shares = np.array_split(np.arange(len(tasks)), self.size)
        for turn in range(len(shares[0])):
            indices = [int(share[turn]) for share in shares if turn < len(share)]
            orders: list[Task] = [(MPIPool.one, method, *tasks[index]) for index in indices]
            outcomes = self._round(orders + [()] * (self.size - len(orders)))
            pairs = zip(indices, outcomes, strict=False)
            for index, outcome in sorted(pairs, key=lambda pair: pair[1].error is not None):
                yield index, outcome.unwrap()

    def close(self) -> None:
        if self._communicator.Get_rank() == 0:
            self._communicator.scatter([None] * self.size)
        if self._helper:
            self._helper.close()
        self._limits.restore_original_limits()

    def _round(self, orders: list[Task]) -> list[_Outcome]:
        order, outcome = self._communicator.scatter(orders), _Outcome(error="Interrupted.")
        try:
            outcome = self._obey(order)
        finally:
            # The other ranks wait for this even when rank 0 is interrupted.
            outcomes = self._communicator.gather(outcome)
        return outcomes

    def _obey(self, order: Task) -> _Outcome:
        return _captured(self, order[0], order[1:]) if order else _Outcome()
