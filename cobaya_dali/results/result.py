"""A surrogate beside the grounds of its verdict, to which later steps may add."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.verdict.assess import assess
from cobaya_dali.verdict.issues import Grounds, Issue

log = logging.getLogger("dali")


@dataclass(frozen=True, eq=False)
class Result:
    """Where the `grounds` are those of a corrected chain, the file has the `uncorrected` ones."""

    unjudged: Surrogate
    grounds: Grounds
    uncorrected: Grounds | None = None

    @cached_property
    def surrogate(self) -> Surrogate:
        shifts = (f"{i.code} {i.shift:.3f}" for i in self.grounds.issues if i.shift)
        log.debug("The verdict rests on these shifts in sigma: %s.", ", ".join(shifts) or "none")
        alone = assess(self.uncorrected) if self.uncorrected else None
        return replace(self.unjudged, assessment=assess(self.grounds), uncorrected=alone)

    def with_best_chi2(self, chi2: float) -> "Result":
        """That of a best fit takes the place of the one at the build's best call."""

        def changed(grounds: Grounds) -> Grounds:
            return replace(grounds, chi2=chi2) if grounds.data else grounds

        alone = self.uncorrected and changed(self.uncorrected)
        return Result(self.unjudged, changed(self.grounds), alone)

    def plus(self, *issues: Issue, **provenance: object) -> "Result":
        unjudged = replace(self.unjudged, provenance=self.unjudged.provenance | provenance)
        alone = self.uncorrected.plus(*issues) if self.uncorrected else None
        return Result(unjudged, self.grounds.plus(*issues), alone)
