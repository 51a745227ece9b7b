"""The calls of one loop, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.objective import Call, highest
from cobaya_dali.posterior.prior import Prior


@dataclass(frozen=True, eq=False)
class Choice:
    """A `point` (p,) to call at, and the `rule` that chose it.

    A replicate has the place in its batch of the `original` that it lies beside.
    """

    point: Array
    rule: str
    original: int | None = None


@dataclass(frozen=True, eq=False)
class Batch:
    """The `calls` of one round, one for each of its `choices`, and the `needs` that it served.

    Before it saw them, the fit `predicted` (N,) their heights, and had put those that are `walled`
    (N,) beyond a wall.
    """

    needs: Sequence[str]
    choices: Sequence[Choice]
    calls: list[Call]
    predicted: Array
    walled: Array

    @property
    def is_drawn(self) -> Array:
        """Which calls stand for a place of their own."""
        return np.array([choice.original is None for choice in self.choices], dtype=bool)

    @property
    def replicates(self) -> list[list[Call]]:
        """Each original with its replicates."""
        rows: dict[int, list[Call]] = {}
        for choice, call in zip(self.choices, self.calls, strict=True):
            if choice.original is not None:
                rows.setdefault(choice.original, [self.calls[choice.original]]).append(call)
        return list(rows.values())


@dataclass(frozen=True, eq=False)
class Data:
    """All `calls` within the `prior`, of which the loop has asked for those in its `batches`.

    `scales` (p,) are the steps that change χ² by 1. Calls that were `drawn`, or picked among draws,
    can test a fit; the optimiser's cannot, since they huddle together or lie far away.
    """

    calls: list[Call]
    prior: Prior
    scales: Array
    drawn: frozenset[Call] = frozenset()
    batches: tuple[Batch, ...] = ()

    def plus(self, batch: Batch) -> "Data":
        return replace(
            self,
            calls=list(dict.fromkeys([*self.calls, *batch.calls])),
            drawn=self.drawn.union(compress(batch.calls, batch.is_drawn)),
            batches=(*self.batches, batch),
        )

    @property
    def best(self) -> Call:
        return highest(self.calls)

    @property
    def replicates(self) -> list[list[Call]]:
        return [row for batch in self.batches for row in batch.replicates]

    def rounds_for(self, need: str) -> int:
        return sum(need in batch.needs for batch in self.batches)
