"""Runs of the likelihoods alone, spread over the workers, and their tally."""

from collections import Counter

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.caller import Caller, Service
from cobaya_dali.evaluate.workers import Pool
from cobaya_dali.files.store import Record, has_timed_out, timed_out
from cobaya_dali.progress import Progress
from cobaya_dali.tuning import Resources


class Server:
    """All runs go through it, so it knows which service the workers hold."""

    def __init__(self, pool: Pool[Caller]) -> None:
        self._pool, self.workers = pool, pool.size
        self._held: Service | None = None
        self.made, self.seconds = 0, 0.0
        self.warnings = Counter[str]()
        self.timed_out: list[Array] = []

    def __call__(
        self,
        service: Service,
        points: Array,
        *,
        first: bool = False,
        vectors: Array | None = None,
        brief: bool = False,
    ) -> list[Record]:
        """As `Caller.run`, at `points` within the input's bounds."""
        pool, size = self._pool, len(points)
        if not (self._held and self._held.serves_for(service, predicting=vectors is None)):
            self._held = service
            pool.everywhere(Caller.serve, service)
        count = min(Resources.TASKS_EACH * pool.size, size) if pool.size > 1 else 1
        # `timeout` is for one run, so each is then a task of its own.
        count = size if pool.timeout else max(-(-size // Resources.RUNS_IN_TASK), count)
        parts = np.array_split(np.arange(size), max(count, 1))
        tasks = [(points[p], first, None if vectors is None else vectors[p], brief) for p in parts]
        answers: dict[int, list[Record]] = {}
        with Progress("Runs of the likelihoods", size, "runs") as bar:
            for index, answer in pool.map(Caller.run, tasks):
                answers[index] = [timed_out(pool.timeout or 0)] if answer is None else answer
                bar.update(len(answers[index]))
        records = [record for index in range(len(parts)) for record in answers[index]]
        self.made += len(records)
        for point, record in zip(points, records, strict=True):
            self.timed_out += [point] if has_timed_out(record) else []
            self.seconds += float(record["seconds"])
            self.warnings.update(record["warnings"].tolist() if "warnings" in record else ())
        return records
