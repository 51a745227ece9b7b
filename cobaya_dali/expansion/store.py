"""Model calls on disk: one file for each, so that runs can share a folder and be killed."""

import hashlib
import json
import logging
from collections.abc import Iterable
from pathlib import Path

from cobaya_dali.arrays import Array
from cobaya_dali.files.archive import read_arrays, write_arrays
from cobaya_dali.files.paths import replacing, require_writable

log = logging.getLogger("dali")

# What one call returns: named arrays.
Record = dict[str, Array]

SUFFIX = ".dali_calls"
LISTING = "files.json"


class Store:
    """The calls of one model, in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        require_writable(folder)

    @classmethod
    def of_model(cls, root: Path, fingerprint: str, files: Iterable[str]) -> "Store":
        """The subfolder of `root` for a model's `fingerprint` and the state of its `files`."""
        digests = {name: _digest_of(name) for name in sorted(files)}
        for listing in sorted(root.glob(f"{fingerprint}-*/{LISTING}")):
            if _read_listing(listing).items() <= digests.items():
                return cls(listing.parent)
        if any(root.glob("*/*.npz")):
            log.info("The calls in %s are of another model or route, and are not used.", root)
        state = hashlib.sha256(json.dumps(digests).encode()).hexdigest()[:8]
        store = cls(root / f"{fingerprint}-{state}")
        store._list(digests)
        return store

    def forget_outputs(self) -> None:
        """After a call: a file that the model has just changed, such as a log, is no input."""
        listed = _read_listing(self.folder / LISTING)
        kept = {name: digest for name, digest in listed.items() if _digest_of(name) == digest}
        if kept != listed:
            self._list(kept)

    def _list(self, digests: dict[str, str]) -> None:
        with replacing(self.folder / LISTING) as scratch:
            scratch.write_text(json.dumps(digests))

    def get(self, point: Array, first: bool) -> Record | None:
        path = self._path(point, first)
        if not path.exists():
            return None
        try:
            return read_arrays(path)
        except ValueError:
            log.warning("The stored call %s is damaged; it will be made again.", path)
            return None

    def put(self, point: Array, first: bool, record: Record) -> None:
        write_arrays(self._path(point, first), {**record, "point": point})

    def _path(self, point: Array, first: bool) -> Path:
        digest = hashlib.sha256(point.astype("<f8").tobytes()).hexdigest()[:24]
        return self.folder / f"{'first-' if first else ''}{digest}.npz"


def _read_listing(path: Path) -> dict[str, str]:
    try:
        return json.loads(path.read_text())
    except (OSError, ValueError):
        return {"": "a damaged listing matches no model"}


def _digest_of(name: str) -> str:
    try:
        with Path(name).expanduser().open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "unreadable"
