"""The checks on every call, which restart a run whose plan has been shown to be wrong."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.cache import Answer
from cobaya_dali.files.store import Record
from cobaya_dali.tuning import Planning, Reading


@dataclass
class Replan(Exception):
    """For the `reason`, some likelihoods are `unadapted` or `unserved` from now on."""

    reason: str
    unadapted: Sequence[str] = ()
    unserved: Sequence[str] = ()


@dataclass
class Diverged(Exception):
    """The run has parted from the one that filled its store, and the `records` are left over."""

    records: list[Record]


@dataclass(frozen=True, eq=False)
class Watch:
    """`constants` hold each adapter's offset from its likelihood, which no call may change.

    `squares` hold those of each likelihood that is read, and its rest, which must stay small.
    The likelihoods `served` need the products of every call. A run that `takes_over` is handed the
    rest of its store as soon as it parts from it.
    """

    constants: Mapping[str, Array] = field(default_factory=dict)
    served: Sequence[str] = ()
    takes_over: bool = False
    squares: Mapping[str, tuple[Array, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, first: Record, adapted: Iterable[str], served: Sequence[str]) -> "Watch":
        constants, squares = {}, {}
        for name in adapted:
            if f"{name}/constant" in first:
                constants[name] = first[f"{name}/constant"]
            else:
                squares[name] = _reading(first, name)
        return cls(constants, served, squares=squares)

    def check(self, answers: Iterable[Answer]) -> None:
        for answer in answers if self.constants or self.served or self.squares else ():
            record = answer.record()
            if self.served and "trouble" in record:
                raise Replan(
                    f"No theory can be expanded, as {record['trouble']}", unserved=self.served
                )
            for name, (expected, size) in self.constants.items() if not answer.failure else ():
                found, other = record[f"{name}/constant"]
                mismatch = abs(found - expected)
                if not mismatch <= Planning.ADAPTER_CHI2 + Planning.ADAPTER_SHARE * (size + other):
                    by = f"by {mismatch:.3g}" if mismatch == mismatch else "altogether"
                    raise Replan(
                        f"The adapter of '{name}' misses its -2 ln L {by}, so that likelihood is "
                        "not the Gaussian it seems to be, and its own ln L is fitted",
                        unadapted=[name],
                    )
            for name, first in self.squares.items() if not answer.failure else ():
                if trouble := _misreading(first, _reading(record, name)):
                    raise Replan(f"In '{name}' {trouble}, so its own ln L is fitted", [name])


def _reading(record: Record, name: str) -> tuple[Array, float]:
    return record.get(f"{name}/squares", np.empty(0)), float(record.get(f"{name}/rest", 0.0))


def _misreading(first: tuple[Array, float], other: tuple[Array, float]) -> str | None:
    """Why two readings of a likelihood show that it is no Gaussian, if they do.

    If all errors grow by a share e, then ln det C grows by 2 n e, and n residuals r move by e r.
    So over a short move a Gaussian's rest changes by about 2 n |Δr| / |r| at most.
    """
    if not 0 < len(first[0]) == len(other[0]):
        return "the sums of squares are not the same at every point"
    count, size = len(first[0]), max(float(np.linalg.norm(first[0])), 1.0)
    moved = np.linalg.norm(other[0] - first[0])
    allowed = Reading.SMALL_REST + Reading.REST_SLACK * 2 * count * moved / min(size, count**0.5)
    is_small = moved > size / 2 or abs(other[1] - first[1]) <= allowed
    return None if is_small else "the squares are a small part of ln L"
