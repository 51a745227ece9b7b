"""The likelihoods that are fitted to one set of calls, and how to read those calls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.objective import Call
from cobaya_dali.evaluate.plan import Spec
from cobaya_dali.files.store import Record
from cobaya_dali.fit.residuals import Residuals, joined


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """Once they are anchored, those of the `specs` that have an adapter have `residuals`."""

    specs: Sequence[Spec]
    residuals: Mapping[str, Residuals] = field(default_factory=dict)

    @property
    def columns(self) -> Array:
        """The parameters that any of them depends on."""
        return np.unique(np.concatenate([[], *(spec.columns for spec in self.specs)])).astype(int)

    @property
    def has_black_box(self) -> bool:
        return not all(spec.adapted for spec in self.specs)

    def anchored(self, first: Record, centre: Call) -> "Likelihoods":
        """With the data from the `first` record of their calls, and expanded about `centre`."""
        adapted = (spec for spec in self.specs if spec.adapted)
        residuals = {spec.name: Residuals(spec.name, spec.index, first, centre) for spec in adapted}
        return replace(self, residuals=residuals)

    def anchored_near(self, centre: Call) -> "Likelihoods":
        """Anchored anew only if that is needed, since it forgets what has been read."""
        far = [one for one in self.residuals.values() if not one.is_anchored_near(centre)]
        return self.anchored(far[0].first, centre) if far else self

    def about(self, calls: Sequence[Call], centre: Call) -> tuple[Array, Array, Array]:
        """The residuals (n,) at `centre`, their changes (N, n), and those of all other χ² (N,)."""
        anchored = joined(list(self.residuals.values()), "deviance", [*calls, centre])
        changes, own, anchor = anchored[:-2], anchored[-2], anchored[-1]
        others = [spec.index for spec in self.specs if not spec.adapted]
        chi2 = np.array([-2 * call.loglikes[others].sum() for call in (*calls, centre)])
        return anchor + own, changes - own, chi2[:-1] - chi2[-1]
