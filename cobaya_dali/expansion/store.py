"""Model calls on disk: one file for each, so that runs can share a folder and be killed."""

import hashlib
import logging
from pathlib import Path

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.files.archive import read_arrays
from cobaya_dali.files.paths import replacing, require_writable

log = logging.getLogger("dali")

# What one call returns: named arrays.
Record = dict[str, Array]

SUFFIX = ".dali_calls"


class Store:
    """The calls of one model, in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        require_writable(folder)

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
        with replacing(self._path(point, first)) as scratch, scratch.open("wb") as file:
            np.savez(file, **{**record, "point": point})  # type: ignore[arg-type]

    def _path(self, point: Array, first: bool) -> Path:
        digest = hashlib.sha256(point.astype("<f8").tobytes()).hexdigest()[:24]
        return self.folder / f"{'first-' if first else ''}{digest}.npz"
