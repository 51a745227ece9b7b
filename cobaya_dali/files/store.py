"""Model calls on disk: one file for each, so that runs can share a folder and be killed."""

import hashlib
import json
import logging
import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.files.archive import read_arrays, write_arrays
from cobaya_dali.files.paths import PathName, write_text

log = logging.getLogger("dali")

# What one call returns: named arrays.
Record = dict[str, Array]

SUFFIX = ".dali_calls"
LISTING, DESCRIPTION = "files.json", "model.json"
FIRST = "first-"
TIMED_OUT = "no answer in"


@dataclass(frozen=True)
class Identity:
    """For each component, digests of its `aspects`; and the `paths` of the files that they name.

    A path's key is `component#place`, which survives a move.
    """

    aspects: Mapping[str, Mapping[str, str]]
    paths: Mapping[str, Path]

    @cached_property
    def contents(self) -> dict[str, str]:
        """The files' digests when first asked for, which must be before the model is called."""
        return {key: found for key, path in self.paths.items() if (found := content_of(path))}


class Store:
    """The calls of one model, in `folder`."""

    def __init__(self, folder: Path, *, listed: bool = True) -> None:
        self.folder = folder
        self._timeout, self._retries_failures = math.inf, False
        # Another run may be adding to the folder, and must not steer this one.
        self._present = sorted(folder.glob("[!.]*.npz")) if listed else []

    def retrying(self, timeout: float | None, *, failures: bool) -> "Store":
        """One that forgets calls which were given up before `timeout`, and all `failures` if so."""
        other = copy(self)
        other._timeout, other._retries_failures = timeout or math.inf, failures
        return other

    @property
    def size(self) -> int:
        return len(self._present)

    @classmethod
    def all_in(cls, root: Path) -> "list[Store]":
        """One for each model that has run there, the latest first."""
        folders = sorted(listing.parent for listing in root.glob(f"*/{LISTING}"))
        return [cls(folder) for folder in sorted(folders, key=os.path.getmtime, reverse=True)]

    @classmethod
    def beside(cls, others: "Collection[Store]", root: Path, identity: Identity) -> "Store":
        """An empty store under `root`. Two runs that start together get the same one."""
        taken = {store.folder.name for store in others if store.size}
        digest = hashlib.sha256(json.dumps(identity.aspects).encode()).hexdigest()[:16]
        name = next(name for n in count() if (name := f"{digest}-{n}") not in taken)
        (store := cls(root / name, listed=False)).claim(identity)
        return store

    @property
    def is_described(self) -> bool:
        """The stores of earlier releases are not, and are known by their answers alone."""
        return bool(self._json(DESCRIPTION))

    def claim(self, identity: Identity) -> None:
        write_text(self.folder / LISTING, json.dumps(identity.contents))
        write_text(self.folder / DESCRIPTION, json.dumps(identity.aspects))

    def difference(self, identity: Identity, components: Iterable[str] | None = None) -> str | None:
        """The first thing in which the model, or some of its `components`, is declared anew."""
        if not (described := self._json(DESCRIPTION)):
            return None
        for name in identity.aspects if components is None else components:
            if not isinstance(theirs := described.get(name), dict):
                return f"{name} is new"
            for aspect, digest in identity.aspects[name].items():
                if theirs.get(aspect) != digest:
                    return f"{name} differs in its {aspect}"
            for key, content in self._json(LISTING).items():
                if key.rpartition("#")[0] == name and identity.contents.get(key) != content:
                    return f"{name} differs in its files ({identity.paths.get(key, 'one is gone')})"
        return None

    def forget_outputs(self, identity: Identity) -> None:
        """After calls: a file that the model has changed, such as a log, is no input."""
        listed = self._json(LISTING)
        kept = {k: v for k, v in listed.items() if content_of(identity.paths.get(k, "")) == v}
        if kept != listed:
            write_text(self.folder / LISTING, json.dumps(kept))

    def _json(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / name).read_text()))
        except (OSError, ValueError, TypeError):
            return {}

    def has(self, point: Array, first: bool) -> bool:
        return self._existing(point, first) is not None

    def get(self, point: Array, first: bool) -> Record | None:
        return self._read(path) if (path := self._existing(point, first)) else None

    def _existing(self, point: Array, first: bool) -> Path | None:
        """A first call holds all that any other does."""
        paths = (self._path(point, kind) for kind in ((True,) if first else (False, True)))
        return next((path for path in paths if path.exists()), None)

    def put(self, point: Array, first: bool, record: Record) -> None:
        write_arrays(self._path(point, first), {**record, "point": point})

    def add(self, record: Record) -> None:
        """As if the folder had held it when it was opened."""
        self.put(record["point"], False, record)
        self._present = sorted({*self._present, self._path(record["point"], False)})

    @cached_property
    def first(self) -> Record | None:
        """The first call that answered, if the folder held one when it was opened."""
        firsts = (self._read(path) for path in self._present if path.name.startswith(FIRST))
        return next((record for record in firsts if record and "failure" not in record), None)

    def others(self, known: Iterable[Array]) -> Iterator[Record]:
        """The calls that the folder held when it was opened, except at the `known` points."""
        skipped = {self._path(point, first) for point in known for first in (False, True)}
        return filter(None, (self._read(path) for path in self._present if path not in skipped))

    def _read(self, path: Path) -> Record | None:
        record = _read(path)
        if record is None or "failure" not in record:
            return record
        retried = (
            record["seconds"] < self._timeout if has_timed_out(record) else self._retries_failures
        )
        return None if retried else record

    def _path(self, point: Array, first: bool) -> Path:
        digest = hashlib.sha256(point.astype("<f8").tobytes()).hexdigest()[:24]
        return self.folder / f"{FIRST if first else ''}{digest}.npz"


def _read(path: Path) -> Record | None:
    try:
        record = read_arrays(path)
        if {"point", "seconds"} <= set(record):
            return record
    except ValueError:
        pass
    log.warning("The stored call %s is damaged, and is not used.", path)
    return None


def content_of(path: PathName) -> str | None:
    """The digest of a file, unless it is empty or cannot be read."""
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() if file.peek(1) else None
    except OSError:
        return None


def has_timed_out(record: Record) -> bool:
    return str(record.get("failure")).startswith(TIMED_OUT)


def timed_out(seconds: float) -> Record:
    return {"failure": np.array(f"{TIMED_OUT} {seconds:g} s"), "seconds": np.array(seconds)}
