"""What the part of a posterior that lies outside the calls does to it."""

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import RELIABLE_ERROR, UNKNOWN
from cobaya_dali.posterior.quantiles import Marginals
from cobaya_dali.tuning import Covering
from cobaya_dali.verdict.issues import Code, Issue


def shift_by(sample: Array, doubted: Array) -> float:
    """How far, in σ, the `doubted` (N,) points of `sample` (N, p) move its quantiles."""
    if not doubted.any():
        return 0.0
    spread = sample[~doubted].std(axis=0) if not doubted.all() else np.zeros(1)
    # Stray points inflate the sample's width, which would hide their own effect.
    inflation = (sample.std(axis=0) / spread).max() if spread.all() else 1
    return min(Marginals(sample).shift(np.where(doubted, -np.inf, 0.0)) * inflation, UNKNOWN)


def extrapolation(sample: Array, outside: Array) -> list[Issue]:
    """The issue, if too much of `sample` lies `outside` the calls."""
    shift, share = shift_by(sample, outside), float(outside.mean())
    if share <= Covering.OUTSIDE_WARNING and shift <= RELIABLE_ERROR:
        return []
    # The little that is left inside then says nothing of the shift.
    limit = "unreliable" if share > Covering.OUTSIDE_MOSTLY else "approximate"
    return [Issue(Code.EXTRAPOLATION, shift, limit, {"share": share})]
