"""The checks on every call, which restart a run whose plan has been shown to be wrong."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.cache import Answer
from cobaya_dali.files.store import Record
from cobaya_dali.tuning import Planning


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

    The likelihoods `served` need the products of every call. A run that `takes_over` is handed the
    rest of its store as soon as it parts from it.
    """

    constants: Mapping[str, Array] = field(default_factory=dict)
    served: Sequence[str] = ()
    takes_over: bool = False

    @classmethod
    def of(cls, first: Record, adapted: Iterable[str], served: Sequence[str]) -> "Watch":
        return cls({name: first[f"{name}/constant"] for name in adapted}, served)

    def check(self, answers: Iterable[Answer]) -> None:
        for answer in answers if self.constants or self.served else ():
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
