"""The ledger of calls: none made twice, none past the budget, each stored at once."""

import logging
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.errors import DALIError
from cobaya_dali.files.store import Record, Store
from cobaya_dali.posterior.prior import Prior

log = logging.getLogger("dali")

# Records past this total are read back from disk when needed.
MEMORY_BYTES = 200_000_000

# Yields (index, record) for points, in any order. With `True`, the one record also holds what
# all calls share. A record holds `loglikes` and `seconds`, or `failure`.
Source = Callable[[Sequence[Array], bool], Iterator[tuple[int, Record]]]


@dataclass(frozen=True, eq=False)
class Call:
    """One evaluation at a point. `failure` says why it gave no answer, if it gave none."""

    point: Array
    loglikes: Array
    logpost: float
    failure: str | None
    seconds: float
    record: Callable[[], Record]


def describe(names: Sequence[str], point: Array) -> str:
    return ", ".join(f"{name}={value:.8g}" for name, value in zip(names, point, strict=True))


def points_of(calls: Iterable[Call]) -> Array:
    return np.array([call.point for call in calls])


def logposts_of(calls: Iterable[Call]) -> Array:
    return np.array([call.logpost for call in calls])


def are_filed_within(prior: Prior, points: Array) -> Array:
    """Which of the `points` at which a model has run are allowed by `prior`, as they stand."""
    return (prior.wrapped(points) == points).all(axis=1) & prior.allows(prior.into_bounds(points))


class Calls:
    """Calls of a `source`. A call's log-posterior is its likelihoods plus the `background`.

    `upgrade` is applied to each record from the `store`. A periodic parameter may be asked for
    at any value. A call's point lies within the present bounds of the `prior`; in the store it is
    that at which the model ran, within the input's bounds.
    """

    def __init__(
        self,
        source: Source,
        prior: Prior,
        *,
        background: Density | None = None,
        store: Store | None = None,
        budget: int | None = None,
        upgrade: Callable[[Record], Record] = lambda record: record,
    ) -> None:
        self._source, self._background, self._upgrade = source, background or prior, upgrade
        self.prior, self.store, self.budget = prior, store, budget
        self.reused = self.rounds = 0
        # The parameters from slow to fast.
        self.slow_first = list(range(len(prior.names)))
        self.warnings = Counter[str]()
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._done: dict[bytes, Call] = {}
        self._bytes = self._free = 0
        # Those that another run has made and paid for.
        self.borrowed: set[Call] = set()
        self._searched = store is None

    @property
    def all(self) -> list[Call]:
        """Every call, in the order asked for, which does not depend on the workers."""
        return list(self._done.values())

    @property
    def answered(self) -> list[Call]:
        return [call for call in self._done.values() if not call.failure]

    @property
    def best(self) -> Call:
        return max(self._done.values(), key=lambda call: call.logpost)

    @property
    def own(self) -> int:
        """How many calls this run has asked for, as opposed to adopted."""
        return len(self._done) - self._free

    @property
    def remaining(self) -> float:
        return np.inf if self.budget is None else self.budget - self.own

    @property
    def _asked(self) -> list[Array]:
        """The calls' points as they were asked for, which `centre_on` leaves alone."""
        return [np.frombuffer(key) for key in self._done]

    def centre_on(self, point: Array) -> None:
        """Move the prior's periods, and the calls into them. Earlier fits are then void."""
        self.prior.centre_on(point)
        for call in self._done.values():
            call.point[:] = self.prior.into_bounds(call.point)

    def begin(self, point: Array) -> Call:
        """Try a first call, whose record also holds what all calls share, such as the data."""
        return self._evaluate(point[None], first=True)[0]

    def __call__(self, points: Array) -> list[Call]:
        return self._evaluate(points, first=False)

    def left_over(self, points: Array) -> list[Record]:
        """The stored calls that this run has not met, once it asks for `points` that are not there.

        A resumed run asks for the points that it asked for before. With other options, another
        release or another processor it parts from them, and must be given the rest.
        """
        if self._searched or self.store is None:
            return []
        missing = (x for x in points + 0.0 if x.tobytes() not in self._done)
        if all(self.store.has(self._filed(x), False) for x in missing):
            return []
        self._searched = True
        unasked = next(self._stored_but([*self._asked, *(points + 0.0)]), None)
        return list(self._stored_but(self._asked)) if unasked else []

    def _filed(self, point: Array) -> Array:
        return self.prior.wrapped(point) + 0.0

    def _stored_but(self, known: Iterable[Array]) -> Iterator[Record]:
        """The stored calls that the prior allows, apart from those at the `known` points."""
        assert self.store is not None
        for record in self.store.others(map(self._filed, known)):
            if are_filed_within(self.prior, record["point"][None])[0]:
                yield record

    def adopt(self, records: Iterable[Record]) -> list[Call]:
        """Enter calls that were made elsewhere, where the prior allows them. They cost nothing."""
        new = {r["point"].tobytes(): r for r in records if r["point"].tobytes() not in self._done}
        levels = self._levels([record["point"] for record in new.values()])
        adopted = {
            key: self._enter(record["point"], False, self._upgrade(record), level)
            for (key, record), level in zip(new.items(), levels, strict=True)
            if np.isfinite(level)
        }
        self._done |= adopted
        self._free += len(adopted)
        return list(adopted.values())

    def borrow(self, records: Iterable[Record]) -> list[Call]:
        self.borrowed.update(calls := self.adopt(records))
        return calls

    def within(self, prior: Prior, background: Density) -> Self:
        """A ledger with another `background`, for a part of this one's `prior`.

        It starts with the calls that lie there, and makes new ones through this ledger.
        """

        def source(points: Sequence[Array], first: bool) -> Iterator[tuple[int, Record]]:
            return enumerate(call.record() for call in self(np.array(points)))

        budget = None if self.budget is None else int(self.remaining)
        part = type(self)(source, prior, background=background, budget=budget)
        part.slow_first, points = self.slow_first, prior.into_bounds(points_of(self.all))
        for call, point, level in zip(self.all, points, background(points), strict=True):
            if np.isfinite(level):
                logpost = -np.inf if call.failure else float(call.loglikes.sum() + level)
                part._done[point.tobytes()] = replace(call, point=point, logpost=logpost)
        part._free = len(part._done)
        return part

    def stored_near(self, point: Array, tolerance: Array) -> Array:
        """`point`, or that of a stored call which differs from it by less than `tolerance`."""
        if self.store is None or self.store.has(self._filed(point), False):
            return point
        stored = (self.prior.into_bounds(r["point"]) for r in self._stored_but(self._asked))
        return next((x for x in stored if (np.abs(x - point) < tolerance).all()), point)

    def failures(self) -> dict[str, int]:
        """How many calls failed, by reason; the rarer reasons are counted together."""
        return most_common(Counter(call.failure for call in self.all if call.failure))

    def close(self) -> None:
        if self._scratch:
            self._scratch.cleanup()

    def _evaluate(self, points: Array, first: bool) -> list[Call]:
        points = points + 0.0  # so that -0.0 and 0.0 are one point
        new = {x.tobytes(): x for x in points if x.tobytes() not in self._done}
        if len(new) > self.remaining:
            raise DALIError(
                f"`max_calls: {self.budget}` is too few: this build needs at least "
                f"{len(self._done) + len(new)} calls to expand the model. Raise it."
            )
        levels = self._levels(list(new.values()))
        level_at, found = dict(zip(new, levels, strict=True)), dict[bytes, Call]()
        for key, point in new.items():
            if self.store and (record := self.store.get(self._filed(point), first)) is not None:
                found[key] = self._enter(point, first, self._upgrade(record), level_at[key])
                self.reused += 1
        missing = [point for key, point in new.items() if key not in found]
        self.rounds += bool(new)
        for index, record in self._source(missing, first) if missing else ():
            if self.store:
                self.store.put(self._filed(missing[index]), first, record)
            key = missing[index].tobytes()
            found[key] = self._enter(missing[index], first, record, level_at[key])
        self._done.update({key: found[key] for key in new})
        return [self._done[point.tobytes()] for point in points]

    def _levels(self, points: list[Array]) -> Array:
        return self._background(self.prior.into_bounds(np.array(points))) if points else np.empty(0)

    def _enter(self, point: Array, first: bool, record: Record, level: float) -> Call:
        seconds, inside = float(record["seconds"]), self.prior.into_bounds(point).copy()
        self.warnings.update(record["warnings"].tolist() if "warnings" in record else ())
        if "failure" in record:
            return Call(
                inside, np.empty(0), -np.inf, str(record["failure"]), seconds, lambda: record
            )
        logpost = float(record["loglikes"].sum() + level)
        keeper = self._keep(point, first, record)
        return Call(inside, record["loglikes"], logpost, None, seconds, keeper)

    def _keep(self, point: Array, first: bool, record: Record) -> Callable[[], Record]:
        self._bytes += size_of(record)
        if first or self._bytes < MEMORY_BYTES:
            return lambda: record
        store, point = self.store, self._filed(point)
        if store is None or not store.has(point, first):
            self._scratch = self._scratch or tempfile.TemporaryDirectory(prefix="dali")
            (store := Store(Path(self._scratch.name), listed=False)).put(point, first, record)

        def reread() -> Record:
            if (stored := store.get(point, first)) is None:
                raise DALIError(f"A call vanished from {store.folder} during the run. Run again.")
            return self._upgrade(stored)

        return reread


def most_common(counts: Counter[str]) -> dict[str, int]:
    common = dict(counts.most_common(4))
    rest = counts.total() - sum(common.values())
    return common | ({"others": rest} if rest else {})


def size_of(record: Record) -> int:
    return sum(array.nbytes for array in record.values())
