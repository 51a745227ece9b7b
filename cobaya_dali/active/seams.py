"""Whether a fit ends at the seam of a periodic parameter, where the posterior goes on.

A fit sees one period, between the prior's present bounds. Both bounds are the same place, so the
true posterior is equal on them. That tests the fit without a call.
"""

from dataclasses import dataclass

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.coverage import Coverage
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import Covering
from cobaya_dali.verdict.extrapolation import shift_by


@dataclass(frozen=True, eq=False)
class Cut:
    """Points `across` a cut, where a sample lacks mass, and the `shift` in σ that this risks."""

    across: Array
    shift: float


def cut_by_seams(sample: Array, height: Density, prior: Prior) -> Cut:
    """For a `sample` of the density `height`."""
    thinned = sample[:: len(sample) // Covering.POINTS + 1]
    cut, across = np.zeros(len(thinned), dtype=bool), [sample[:0]]
    for j in np.flatnonzero(prior.periods):
        for own, other in ((prior.lower[j], prior.upper[j]), (prior.upper[j], prior.lower[j])):
            rows = np.flatnonzero(
                np.abs(thinned[:, j] - own) < Covering.STRIP * thinned[:, j].std()
            )
            if not len(rows):
                continue
            near, far = thinned[rows], thinned[rows]
            near[:, j], far[:, j] = own, other
            level = height(thinned[rows])
            before, after = (np.sqrt(2 * np.maximum(level - height(x), 0)) for x in (near, far))
            # The fit may have the mass, in a piece that no walker has found.
            unvisited = (before < Covering.MISMATCH) & Coverage.around(sample).outside(far)
            lost = (after > Covering.MISMATCH * (before + 1)) | unvisited
            cut[rows[lost]] = True
            across.append(far[lost & (before <= np.median(before))])
    points = np.vstack(across)
    return Cut(points[prior.allows(points)], Covering.MARKUP * shift_by(thinned, cut))
