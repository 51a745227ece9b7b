"""Running a model's methods in this process, in worker processes or on MPI ranks."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from typing import Any

import loky
import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

from cobaya_dali.errors import DALIError

Task = tuple[Any, ...]
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Pool:
    """Runs tasks on `model` in this process. Subclasses spread them out."""

    size = 1

    def __init__(self, model: Any) -> None:
        self.model = model
        self._controller = ThreadpoolController()
        # The package's own algebra runs on one thread; the model keeps those that it had.
        self._model_threads = {i["prefix"]: i["num_threads"] for i in self._controller.info()}

    def here(self, method: str, *arguments: Any) -> Any:
        with self._controller.limit(limits=self._model_threads):
            return getattr(self.model, method)(*arguments)

    def everywhere(self, method: str, *arguments: Any) -> None:
        self.here(method, *arguments)

    def map(self, method: str, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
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


class ProcessPool(Pool):
    """Worker processes, each with its own model from `factory`."""

    def __init__(self, model: Any, factory: Callable[[], Any], size: int) -> None:
        super().__init__(model)
        self.size = size
        threads = min(threads_for(size), max(loky.cpu_count() // size, 1))
        environment = {"COBAYA_NOMPI": "1", **dict.fromkeys(THREAD_VARIABLES, str(threads))}
        # One executor for each worker, to choose which of them gets a task.
        self._executors = [loky.ProcessPoolExecutor(1, env=environment) for _ in range(size)]
        self._setup = [e.submit(_start_worker, factory, os.getpid()) for e in self._executors]

    def everywhere(self, method: str, *arguments: Any) -> None:
        super().everywhere(method, *arguments)
        with _reporting_deaths():
            self._setup += [e.submit(_run_in_worker, method, arguments) for e in self._executors]

    def map(self, method: str, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        queues = [deque(part) for part in np.array_split(np.arange(len(tasks)), self.size)]
        running: dict[futures.Future[Any], tuple[int, int]] = {}

        def feed(worker: int) -> None:
            own, longest = queues[worker], max(queues, key=len)
            if longest:
                index = int(own.popleft() if own else longest.pop())
                future = self._executors[worker].submit(_run_in_worker, method, tasks[index])
                running[future] = worker, index

        with _reporting_deaths():
            while tasks and self._setup:
                self._setup.pop(0).result()
            for worker in range(self.size):
                feed(worker)
            while running:
                done, _ = futures.wait(running, return_when=futures.FIRST_COMPLETED)
                for future in sorted(done, key=lambda f: f.exception() is not None):
                    worker, index = running.pop(future)
                    yield index, future.result()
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


def _run_in_worker(method: str, arguments: Task) -> Any:
    return _captured(_worker_model, method, arguments).unwrap()


class _Outcome:
    """A result or the message of an error. Many exceptions do not survive pickling."""

    def __init__(self, value: Any = None, error: str | None = None) -> None:
        self.value, self.error = value, error

    def unwrap(self) -> Any:
        if self.error is not None:
            raise DALIError(self.error)
        return self.value


def _captured(model: Any, method: str, arguments: Task) -> _Outcome:
    try:
        return _Outcome(getattr(model, method)(*arguments))
    except DALIError as error:
        return _Outcome(error=str(error))
    except (Exception, SystemExit) as error:
        return _Outcome(error=f"The model raised {type(error).__name__}: {error}")


class MPIPool(Pool):
    """MPI ranks, each with its own model. Rank 0 leads and works too; the others `serve`."""

    def __init__(self, model: Any, communicator: Any) -> None:
        self._communicator = communicator
        self.size = communicator.Get_size()
        host = os.uname().nodename if hasattr(os, "uname") else ""
        self._limits = threadpool_limits(threads_for(communicator.allgather(host).count(host)))
        super().__init__(model)

    def serve(self) -> None:
        while (order := self._communicator.scatter(None)) is not None:
            self._communicator.gather(self._obey(order))

    def everywhere(self, method: str, *arguments: Any) -> None:
        for outcome in self._round([(method, arguments)] * self.size):
            outcome.unwrap()

    def map(self, method: str, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        shares = np.array_split(np.arange(len(tasks)), self.size)
        for turn in range(len(shares[0])):
            indices = [int(share[turn]) for share in shares if turn < len(share)]
            orders: list[Task] = [(method, tasks[index]) for index in indices]
            outcomes = self._round(orders + [()] * (self.size - len(orders)))
            pairs = zip(indices, outcomes, strict=False)
            for index, outcome in sorted(pairs, key=lambda pair: pair[1].error is not None):
                yield index, outcome.unwrap()

    def close(self) -> None:
        if self._communicator.Get_rank() == 0:
            self._communicator.scatter([None] * self.size)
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
        return _captured(self, "here", (order[0], *order[1])) if order else _Outcome()
