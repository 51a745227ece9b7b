"""The model's answers so far: none is computed twice, and each is stored at once.

This is all that changes as a run goes on, and it only grows.
"""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.errors import DALIError
from cobaya_dali.files.store import Record, Store
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import Resources

# Yields (index, record) for points, in any order. With `True`, the one record also holds what
# all calls share. A record holds `loglikes` and `seconds`, or `failure`.
Source = Callable[[Sequence[Array], bool], Iterator[tuple[int, Record]]]


@dataclass(frozen=True, eq=False)
class Answer:
    """What the model gave at `point`, which lies within the input's own bounds.

    `loglikes` has an entry for each likelihood. `failure` says why there are none, if so.
    """

    point: Array
    loglikes: Array
    failure: str | None
    seconds: float
    record: Callable[[], Record]


def are_filed_within(prior: Prior, points: Array) -> Array:
    """Which of the `points` at which a model has run are allowed by `prior`, as they stand."""
    return (prior.wrapped(points) == points).all(axis=1) & prior.allows(prior.into_bounds(points))


def _key(point: Array) -> bytes:
    return (point + 0.0).tobytes()  # so that -0.0 and 0.0 are one point


class Cache:
    """The answers of a `source`. `upgrade` is applied to each record from the `store`."""

    def __init__(
        self,
        source: Source,
        store: Store | None = None,
        upgrade: Callable[[Record], Record] = lambda record: record,
    ) -> None:
        self._source, self.store, self._upgrade = source, store, upgrade
        self._answers: dict[bytes, Answer] = {}
        # Answers that this run has asked for, those that it took from its store, and its requests.
        self.paid = self.from_store = self.rounds = 0
        # Those that another run has made and paid for.
        self.borrowed: set[Answer] = set()
        self.warnings = Counter[str]()
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._bytes, self._is_replaying = 0, store is not None

    @property
    def answers(self) -> list[Answer]:
        """In the order asked for, which does not depend on the workers."""
        return list(self._answers.values())

    def new_among(self, points: Array) -> list[Array]:
        return list({_key(x): x + 0.0 for x in points if _key(x) not in self._answers}.values())

    def __call__(self, points: Array, *, first: bool = False) -> list[Answer]:
        """The record of a `first` call also holds what all calls share, such as the data."""
        new, found = self.new_among(points), dict[bytes, Answer]()
        for point in new:
            if self.store and (record := self.store.get(point, first)) is not None:
                found[_key(point)] = self._answer(point, first, self._upgrade(record))
                self.from_store += 1
        missing = [point for point in new if _key(point) not in found]
        for index, record in self._source(missing, first) if missing else ():
            if self.store:
                self.store.put(missing[index], first, record)
            found[_key(missing[index])] = self._answer(missing[index], first, record)
        self._answers |= {_key(point): found[_key(point)] for point in new}
        self.paid, self.rounds = self.paid + len(new), self.rounds + bool(new)
        return [self._answers[_key(point)] for point in points]

    def adopt(self, records: Iterable[Record], *, borrowed: bool) -> list[Answer]:
        """Enter calls that cost nothing: this run's earlier ones, or `borrowed` ones."""
        new = {_key(r["point"]): r for r in records if _key(r["point"]) not in self._answers}
        adopted = {k: self._answer(r["point"], False, self._upgrade(r)) for k, r in new.items()}
        self._answers |= adopted
        self.borrowed.update(adopted.values() if borrowed else ())
        self.from_store += 0 if borrowed else len(adopted)
        return list(adopted.values())

    def left_over(self, points: Array, prior: Prior) -> list[Record]:
        """The stored calls that this run has not met, once it asks for `points` that are not there.

        A resumed run asks for the points that it asked for before. With other options, another
        release or another processor it parts from them, and must be given the rest.
        """
        new = self.new_among(points)
        if not (self._is_replaying and self.store) or all(self.store.has(x, False) for x in new):
            return []
        self._is_replaying = False
        return list(self.unmet(prior)) if next(self.unmet(prior, new), None) else []

    def unmet(self, prior: Prior, but: Sequence[Array] = ()) -> Iterator[Record]:
        """The stored calls that `prior` allows and that have not been asked for."""
        known = [*(answer.point for answer in self._answers.values()), *but]
        for record in self.store.others(known) if self.store else ():
            if are_filed_within(prior, record["point"][None])[0]:
                yield record

    def failures(self) -> dict[str, int]:
        """How many calls failed, by reason; the rarer reasons are counted together."""
        return most_common(Counter(one.failure for one in self.answers if one.failure))

    def close(self) -> None:
        if self._scratch:
            self._scratch.cleanup()

    def _answer(self, point: Array, first: bool, record: Record) -> Answer:
        seconds = float(record["seconds"])
        self.warnings.update(record["warnings"].tolist() if "warnings" in record else ())
        if "failure" in record:
            return Answer(point, np.empty(0), str(record["failure"]), seconds, lambda: record)
        return Answer(point, record["loglikes"], None, seconds, self._kept(point, first, record))

    def _kept(self, point: Array, first: bool, record: Record) -> Callable[[], Record]:
        self._bytes += size_of(record)
        if first or self._bytes < Resources.CACHE_BYTES:
            return lambda: record
        store = self.store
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
