"""A ledger that stops a build whose plan its calls have shown to be wrong."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.cache import Call, Calls
from cobaya_dali.files.store import Record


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


class WatchedCalls(Calls):
    """`constants` hold each adapter's offset from its likelihood, which no call may change.

    The likelihoods `served` need the products of every call.
    """

    constants: Mapping[str, Array] = {}
    served: Sequence[str] = ()
    takes_over = False

    def __call__(self, points: Array) -> list[Call]:
        if self.takes_over and (records := self.left_over(points)):
            raise Diverged(records)
        return self.checked(super().__call__(points))

    def checked(self, calls: list[Call]) -> list[Call]:
        for call in calls if self.constants or self.served else ():
            record = call.record()
            if self.served and "trouble" in record:
                raise Replan(
                    f"No theory can be expanded, as {record['trouble']}", unserved=self.served
                )
            for name, (expected, size) in self.constants.items() if not call.failure else ():
                found, other = record[f"{name}/constant"]
                if not (mismatch := abs(found - expected)) <= 1e-4 + 1e-8 * (size + other):
                    by = f"by {mismatch:.3g}" if mismatch == mismatch else "altogether"
                    raise Replan(
                        f"The adapter of '{name}' misses its -2 ln L {by}, so that likelihood is "
                        "not the Gaussian it seems to be, and its own ln L is fitted",
                        unadapted=[name],
                    )
        return calls
