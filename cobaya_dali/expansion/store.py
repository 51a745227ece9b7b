"""Model calls on disk: one file for each, so that runs can share a folder and be killed."""

import hashlib
import json
import logging
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cobaya_dali.arrays import Array
from cobaya_dali.files.archive import read_arrays, write_arrays
from cobaya_dali.files.paths import replacing, require_writable

log = logging.getLogger("dali")

# What one call returns: named arrays.
Record = dict[str, Array]

SUFFIX = ".dali_calls"
LISTING = "files.json"
FIRST = "first-"
TIMED_OUT = "no answer in"


@dataclass(frozen=True)
class Identity:
    """A model's `digest`, and the `paths` that it names, by keys that survive a move."""

    digest: str
    paths: Mapping[str, str]


class Store:
    """The calls of one model, in `folder`."""

    def __init__(
        self, folder: Path, paths: Mapping[str, str] | None = None, *, listed: bool = True
    ) -> None:
        self.folder, self._paths = folder, paths or {}
        # A call that was given up sooner than this deserves another try.
        self.timeout = math.inf
        # Another run may be adding to the folder, and must not steer this one.
        self._present = sorted(folder.glob("[!.]*.npz")) if listed else []

    @classmethod
    def of_model(cls, root: Path, identity: Identity, older: Iterable[Identity] = ()) -> "Store":
        """The subfolder of `root` for a model, under its `identity` or one of its `older` ones."""
        require_writable(root)
        if found := cls.find(root, [identity]) or cls.find(root, older):
            return found
        if any(root.glob("*/*.npz")):
            log.info("The calls in %s are of another model, and are not used.", root)
        # A file is known by its content, and anything else by where it is.
        states = {key: _states_of(path, root) for key, path in identity.paths.items()}
        listed = {
            key: found[:1] if _is_digest(found[0]) else found for key, found in states.items()
        }
        state = hashlib.sha256(json.dumps(listed).encode()).hexdigest()[:8]
        store = cls(root / f"{identity.digest}-{state}", identity.paths)
        store._list(listed)
        return store

    @classmethod
    def find(cls, root: Path, identities: Iterable[Identity]) -> "Store | None":
        """The fullest subfolder that belongs to one of `identities`."""
        stores = [
            store
            for identity in identities
            for listing in sorted(root.glob(f"{identity.digest}-*/{LISTING}"))
            if (store := cls(listing.parent, identity.paths))._unchanged() == store._listed()
        ]
        return max(stores, key=lambda store: len(store._present), default=None)

    def forget_outputs(self) -> None:
        """After a call: a file that the model has just changed, such as a log, is no input."""
        if (kept := self._unchanged()) != self._listed():
            self._list(kept)

    def _listed(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / LISTING).read_text()))
        except (OSError, ValueError, TypeError):
            return {"": "a damaged listing matches no model"}

    def _unchanged(self) -> dict[str, Any]:
        """The entries of the listing that still hold. Format 1 has one state for each."""
        return {
            key: states
            for key, states in self._listed().items()
            if key in self._paths
            and not set(_states_of(self._paths[key], self.folder.parent)).isdisjoint(
                [states] if isinstance(states, str) else states
            )
        }

    def _list(self, states: dict[str, Any]) -> None:
        with replacing(self.folder / LISTING) as scratch:
            scratch.write_text(json.dumps(states))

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

    def firsts(self) -> Iterator[Record]:
        """The first calls that the folder held when it was opened."""
        return filter(None, (self._read(p) for p in self._present if p.name.startswith(FIRST)))

    def others(self, known: Iterable[Array]) -> Iterator[Record]:
        """The calls that the folder held when it was opened, except at the `known` points."""
        skipped = {self._path(point, first) for point in known for first in (False, True)}
        return filter(None, (self._read(path) for path in self._present if path not in skipped))

    def _read(self, path: Path) -> Record | None:
        record = _read(path)
        hung = record and str(record.get("failure")).startswith(TIMED_OUT)
        return None if record and hung and record["seconds"] < self.timeout else record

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


def _states_of(name: str, root: Path) -> list[str]:
    """The digest of a file's content, if it has any; then the ways to say where it is."""
    path = os.path.expanduser(name)
    places = [f"at {name}"]
    if os.path.isabs(path):
        places.append(f"from the store {os.path.relpath(path, root.absolute())}")
        if Path(path).is_relative_to(Path.cwd()):
            places.append(f"at {os.path.relpath(path)}")
    try:
        if os.path.isfile(path) and os.path.getsize(path):
            with open(path, "rb") as file:
                return [hashlib.file_digest(file, "sha256").hexdigest(), *places]
    except OSError:
        return ["unreadable", *places]
    return places


def contents_of(paths: Iterable[str]) -> list[str]:
    """Each file by its content, and anything else by its name."""
    return [_states_of(path, Path())[0] for path in paths]


def _is_digest(state: str) -> bool:
    return " " not in state
