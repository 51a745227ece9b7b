"""Users' functions of parameters, written for one point, at many points."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.tuning import Resources


class PointFunction:
    """Many such functions take arrays too, far faster. No answer on arrays is taken on trust."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._takes_arrays = function, True
        arguments = inspect.signature(function).parameters.values()
        named = [a for a in arguments if a.kind is a.POSITIONAL_OR_KEYWORD]
        self.arguments = [a.name for a in named]
        self.required = {a.name for a in named if a.default is a.empty}

    def __call__(self, columns: Mapping[str, Array], count: int) -> Array:
        """Shape (count,): numbers, or objects where the function returns vectors."""
        numeric = not any(column.dtype.hasobject for column in columns.values())
        if self._takes_arrays and numeric and columns and count >= Resources.FEWEST_TOGETHER:
            together = self._together(columns, count)
            if together is not None:
                return together
        return self._one_by_one(columns, count)

    def _together(self, columns: Mapping[str, Array], count: int) -> Array | None:
        try:
            with np.errstate(all="ignore"):
                values = self._function(**{name: c.copy() for name, c in columns.items()})
            values = np.asarray(values, dtype=float)
        except Exception:
            values = np.empty(0)
        if values.shape == (count,):
            # One point's wall may have been given to all, which no few points can show.
            if not np.isfinite(values).any() or (values == values[0]).all():
                return None
            rows = [0, count - 1, int(values.argmin()), int(values.argmax())]
            apart = self._one_by_one({name: c[rows] for name, c in columns.items()}, len(rows))
            if not apart.dtype.hasobject and np.allclose(values[rows], apart, 1e-10, 0, True):
                return values
        self._takes_arrays = False
        return None

    def _one_by_one(self, columns: Mapping[str, Array], count: int) -> Array:
        def answers(lists: list[Any]) -> list[Any]:
            if columns and list(columns) == self.arguments[: len(columns)]:
                return list(map(self._function, *lists))
            rows = zip(*lists, strict=True) if columns else [()] * count
            return [self._function(**dict(zip(columns, row, strict=True))) for row in rows]

        try:
            values = answers([column.tolist() for column in columns.values()])
            return as_column(values)
        except (ArithmeticError, TypeError, AttributeError):
            # Cobaya passes numpy's floats, which give inf or NaN where Python's raise.
            with np.errstate(all="ignore"):
                return as_column(answers([list(column) for column in columns.values()]))


def as_column(values: list[Any]) -> Array:
    """One entry for each point. A vector parameter stays the object that it was."""
    if values and (np.ndim(values[0]) or isinstance(values[0], str | Mapping)):
        return np.fromiter(values, object, len(values))
    return np.array(values, dtype=float)
