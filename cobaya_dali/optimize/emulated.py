"""A theory's products near one call, before there are calls enough for a proper fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import from_logarithms
from cobaya_dali.evaluate.cache import Call, points_of
from cobaya_dali.fit.emulator import Layout, logarithmic_rows
from cobaya_dali.optimize.local_regression import Local


@dataclass(frozen=True, eq=False)
class LocalProducts:
    """`local` is in moves of `scales` along `columns` from `centre`; `back` undoes its rotation."""

    centre: Array
    scales: Array
    periods: Array
    columns: Array
    local: Local
    back: Array
    origin: Array
    signs: Array

    @classmethod
    def about(
        cls, calls: Sequence[Call], scales: Array, periods: Array, columns: Array, layout: Layout
    ) -> "LocalProducts":
        """About the first of `calls`."""
        moves = (_shortest(points_of(calls) - calls[0].point, periods) / scales)[:, columns]
        values = np.array([call.record()["products"] for call in calls])
        rows, signs, units = logarithmic_rows(values, layout)
        u, sizes, _ = np.linalg.svd(rows[:-1] / units * layout.say, full_matrices=False)
        kept = sizes > 1e-9 * sizes[0]
        scores, distances = u[:, kept] * sizes[kept], np.linalg.norm(moves, axis=1)
        # `Local` expects slopes of about 1.
        slope = np.median(np.linalg.norm(scores, axis=1)[1:] / np.maximum(distances[1:], 1e-300))
        scores = np.hstack([scores / max(slope, 1e-300), 1e-9 * u[:, ~kept]])
        back = np.linalg.lstsq(scores, rows[:-1], rcond=1e-14)[0]
        local = Local.fitted(moves, scores)
        return cls(calls[0].point, scales, periods, columns, local, back, rows[-1], signs)

    def __call__(self, point: Array, inputs: Mapping[str, Any]) -> Array:
        offset = _shortest(point - self.centre, self.periods)
        change = self.local((offset / self.scales)[None, self.columns])[0]
        return from_logarithms(self.origin + change @ self.back, self.signs)


def _shortest(offsets: Array, periods: Array) -> Array:
    return offsets - periods * np.round(offsets / np.where(periods, periods, 1))
