"""The one test of whether the calls cover a posterior, in the variables of each regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.fit.expansion import Regression
from cobaya_dali.fit.fitter import Fit, Variables
from cobaya_dali.fit.training import Training
from cobaya_dali.tuning import Covering
from cobaya_dali.verdict.extrapolation import shift_by


@dataclass(frozen=True, eq=False)
class Cover:
    """How the calls of `training` cover a `sample` (N, p). The rest is as in `Fit`."""

    training: Training
    sample: Array
    variables: Sequence[Variables]
    weakest: tuple[Regression, Variables] | None = None

    @classmethod
    def of(cls, fit: Fit, sample: Array) -> "Cover":
        return cls(fit.training, sample, fit.variables, fit.weakest)

    @property
    def is_whole(self) -> bool:
        return not (self.strays or self.has_open_tail or len(self.on_steps))

    @cached_property
    def called(self) -> Array:
        return self.training.points[self.training.near]

    @cached_property
    def outside(self) -> Array:
        """Which points (N,) lie outside the region that the calls span."""
        return np.any([self.training.region(f).outside(f(self.sample)) for f in self.variables], 0)

    @cached_property
    def strays(self) -> bool:
        """Whether so many do that the verdict might suffer."""
        return (
            self.outside.mean() > Covering.OPEN_REGION
            or shift_by(self.sample, self.outside) > Covering.OPEN_SHIFT
        )

    @cached_property
    def has_open_tail(self) -> bool:
        reached = in_tails(
            self.outwards(self.called), self.outwards(self.sample), Covering.OPEN_TAIL
        )
        return not reached.any(axis=0).all()

    def outwards(self, points: Array) -> Array:
        """A column for each tail that a call must reach, growing towards it."""
        columns = [sign * f(points) for f in self.variables for sign in (1, -1)]
        return np.hstack([*columns, *([edges(points)] if (edges := self.training.edges) else [])])

    @cached_property
    def on_steps(self) -> Array:
        """Points of the sample at which a sigmoid rises between two calls."""
        sample, found = self.sample, list[Array]()
        if self.weakest is None or not (basis := self.weakest[0].basis).ramps:
            return sample[:0]
        called, drawn = (
            expit(basis.frame(self.weakest[1](x))[:, -basis.ramps :]).T
            for x in (self.called, sample)
        )
        for own, others in zip(called, drawn, strict=True):
            ends, order = np.sort(np.append(own, [0, 1])), np.argsort(others)
            for i in np.flatnonzero(np.diff(ends) > Covering.OPEN_RISE):
                rows = order[slice(*np.searchsorted(others[order], ends[i : i + 2]))]
                if len(rows) > Covering.OPEN_GAP * len(sample):
                    found += list(sample[rows[len(rows) * np.array([3, 1, 5]) // 6]])
        return np.reshape(found, (-1, sample.shape[1]))

    @cached_property
    def is_dense(self) -> bool:
        """Whether the sample is about as near to the calls as they are to each other.

        Only then do the errors of calls that are left out in turn speak for it.
        """
        for f in self.variables:
            frame = whitening(called := f(self.called)[-Covering.DENSE_POINTS :])
            tree = KDTree(frame(called))
            spacing = np.percentile(tree.query(tree.data, k=2)[0][:, 1], 90)
            distances = tree.query(
                frame(f(self.sample[:: len(self.sample) // Covering.DENSE_POINTS + 1]))
            )[0]
            if not np.quantile(distances, Covering.DENSE_SHARE) <= Covering.DENSE_SPACING * spacing:
                return False
        return not len(self.on_steps)


def in_tails(points: Array, sample: Array, share: float) -> Array:
    """For each column: which `points` lie past all but a `share` of `sample`, and not far past."""
    middle, end, last = np.quantile(sample, [0.5, 1 - share, 1], axis=0)
    return (points >= end) & (
        points <= np.maximum(middle + Covering.TAIL_LENGTH * (end - middle), last)
    )
