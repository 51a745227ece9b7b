"""One vector for each call, however long, with flat memory."""

import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.blocks import triangle_of
from cobaya_dali.evaluate.objective import Call
from cobaya_dali.tuning import Resources


class Differences:
    """The vectors `of(call)`, kept as differences from that of `centre`.

    Differences keep their digits through the factorisations, however small the steps are.
    """

    def __init__(self, of: Callable[[Call], Array], centre: Call) -> None:
        self._of = of
        self.anchor = of(centre)
        self._file: Any = None
        self._kept: dict[Call, Array] = {}
        self._places: dict[Call, int] = {}

    def whole(self, calls: Sequence[Call]) -> Array:
        """Anchored values (N + 1, n), as `expansion.py` defines them."""
        return np.hstack(list(self._chunks(calls)))

    def compressed(self, calls: Sequence[Call]) -> Array:
        """As `whole`, rotated to at most N + 1 columns. Sums of squares are unchanged."""
        triangle = np.empty((0, len(calls) + 1))
        for chunk in self._chunks(calls):
            triangle = np.vstack([triangle, chunk.T])
            if len(triangle) > triangle.shape[1]:
                triangle = triangle_of(triangle)
        return triangle.T

    def _chunks(self, calls: Sequence[Call]) -> Iterator[Array]:
        for call in calls:
            if call not in self._kept and call not in self._places:
                self._add(call, self._of(call) - self.anchor)
        width = max(Resources.CHUNK_NUMBERS // len(calls), 4 * len(calls))
        for start in range(0, len(self.anchor), width):
            anchor = self.anchor[start : start + width]
            chunk = np.empty((len(calls) + 1, len(anchor)))
            for row, call in zip(chunk, calls, strict=False):
                if call in self._kept:
                    row[:] = self._kept[call][start : start + width]
                else:
                    self._file.seek(self._places[call] + 8 * start)
                    row[:] = np.frombuffer(self._file.read(anchor.nbytes))
            chunk[-1] = anchor
            yield chunk

    def _add(self, call: Call, difference: Array) -> None:
        if (len(self._kept) + 1) * difference.nbytes <= Resources.DIFFERENCE_BYTES:
            self._kept[call] = difference
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._places[call] = self._file.seek(0, 2)
        self._file.write(difference.tobytes())


def anchored_at(values: Array, anchor: int | np.integer) -> Array:
    """Values (N, n) anchored at one of them: (N + 1, n)."""
    return np.vstack([values - values[anchor], values[anchor]])
