"""Finding a model's store: by what its input declares, and then by repeating stored calls."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from cobaya.model import Model

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate import legacy
from cobaya_dali.evaluate.agreement import Answers, change_in, well_apart
from cobaya_dali.evaluate.answers import answers_in, nudged
from cobaya_dali.evaluate.cache import are_filed_within
from cobaya_dali.files.paths import require_writable
from cobaya_dali.files.store import Identity, Record, Store, has_timed_out
from cobaya_dali.model.models import forecasts, prior_of
from cobaya_dali.options import Options
from cobaya_dali.tuning import Repeats

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class Index:
    """The `points` of a store's answered calls with their total `loglikes`, and `failed` ones."""

    points: Array
    loglikes: Array
    failed: Array

    @classmethod
    def of(cls, store: Store, dimension: int) -> "Index":
        answered, loglikes, failed = [], [], []
        for record in (r for r in store.others([]) if r["point"].shape == (dimension,)):
            if "failure" not in record and np.isfinite(total := record["loglikes"].sum()):
                answered.append(record["point"])
                loglikes.append(total)
            elif not has_timed_out(record):
                failed.append(record["point"])
        shape = (-1, dimension)
        return cls(np.reshape(answered, shape), np.array(loglikes), np.reshape(failed, shape))

    def where(self, allowed: Callable[[Array], Array]) -> "Index":
        rows = allowed(self.points)
        return Index(self.points[rows], self.loglikes[rows], self.failed[allowed(self.failed)])

    def nearest_failure(self) -> Array:
        offsets = (self.failed - self.points[self.loglikes.argmax()]) / (
            np.ptp(np.vstack([self.points, self.failed]), axis=0) + 1e-300
        )
        return self.failed[np.square(offsets).sum(axis=1).argmin()]


class StoreFinder:
    """`repeat` calls the `model` at a point, and records what a store's first record describes."""

    def __init__(
        self,
        model: Model,
        identity: Identity,
        options: Options,
        repeat: Callable[[Array, Record], Record | None],
    ) -> None:
        self._model, self._identity, self._options = model, identity, options
        self._repeat, self._prior = repeat, prior_of(model)
        self.repeats, self._indices = 0, dict[Store, Index]()

    def store_in(self, root: Path) -> Store:
        """The one under `root` whose calls this model repeats, or else a new one."""
        require_writable(root)
        stores, reasons = Store.all_in(root), []
        for store in sorted((s for s in stores if s.size), key=lambda s: not s.is_described):
            made = self.repeats
            if reason := store.difference(self._identity) or self._change_in(store):
                reasons.append((self.repeats > made, store, reason))
                continue
            has_mended = self._has_mended(store)
            log.info(
                "The model still gives its stored answers, as %d repeated calls show.",
                self.repeats - made,
            )
            if not store.is_described:
                legacy.refile(store, self._prior)
                store.claim(self._identity)
            return store.retrying(self._options.timeout, failures=has_mended)
        # A difference that only a call could show is a surprise, and the one to tell of.
        for unforeseen, store, reason in sorted(reasons, key=lambda row: not row[0])[:1]:
            log.log(
                logging.WARNING if unforeseen else logging.INFO,
                "The %d calls in %s are set aside, as those of another model: %s. They are kept.",
                *(store.size, store.folder, reason),
            )
        new = Store.beside(stores, root, self._identity)
        return new.retrying(self._options.timeout, failures=False)

    def _index(self, store: Store) -> Index:
        if store not in self._indices:
            whole = Index.of(store, len(self._prior.names))
            self._indices[store] = whole.where(partial(are_filed_within, self._prior))
        return self._indices[store]

    def _called(self, point: Array, first: Record) -> Answers:
        self.repeats += 1
        return answers_in(self._repeat(point, first), first)

    def _has_mended(self, store: Store) -> bool:
        """Whether the model now answers at a stored failure."""
        index, first = self._index(store), store.first
        if mended := bool(
            first and len(index.failed) and self._called(index.nearest_failure(), first)
        ):
            log.warning("The model now answers where it failed, so its stored failures are void.")
        return mended

    def _change_in(self, store: Store) -> str | None:
        model, prior = self._model, self._prior
        if (first := store.first) is None:
            return "none of them has an answer"
        if not (store.is_described or legacy.suits(first, model, self._options)):
            return "they hold other parameters, likelihoods or products"
        if not len((index := self._index(store)).points):
            return "the prior excludes them all"
        # A forecast must visit its fiducial anyway, and its first call was there.
        start = np.flatnonzero((index.points == first["point"]).all(axis=1))
        count = Repeats.MOST_REPEATS - bool(len(index.failed))
        rows = well_apart(
            index.points, index.loglikes, count, start.tolist() * bool(forecasts(model))
        )
        records = filter(None, (store.get(point, False) for point in index.points[rows]))
        known = [legacy.upgraded(model, first, record) for record in records]
        change = change_in(
            [answers_in(record, first) for record in known],
            lambda row, times: self._called(nudged(known[row]["point"], times, prior), first),
        )
        return change and f"this one {change}"
