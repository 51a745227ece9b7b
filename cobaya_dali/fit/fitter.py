"""A fit as the loop sees it, and the fitter that makes one straight from the calls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.fit.expansion import Regression
from cobaya_dali.fit.terms import TermFitter, Terms
from cobaya_dali.fit.training import Training
from cobaya_dali.posterior.draws import Draws
from cobaya_dali.posterior.guide import Guide
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.seeds import Seed

# From points (N, p) to the variables (N, k) of a regression.
Variables = Callable[[Array], Array]


def unchanged(points: Array) -> Array:
    return points


@dataclass(frozen=True, eq=False)
class Fit:
    """A cheap posterior, the `target`, with the `terms` that were fitted to the `training` calls.

    `held_out` (N,) is the height at each of those, from the fit to the others. It is None for a
    first guess. The calls must cover the posterior in each set of
    `variables`. `weakest` is the regression with the largest error, with the way to its points.
    A fitter that has had to sample the target passes on its `draws`. Where calls test an emulator,
    `on_runs` is the height with the real likelihoods in the place of their terms.
    """

    target: Target
    training: Training
    terms: Terms
    held_out: Array | None = None
    variables: Sequence[Variables] = (unchanged,)
    weakest: tuple[Regression, Variables] | None = None
    draws: Draws | None = None
    on_runs: Density | None = None

    @property
    def is_guess(self) -> bool:
        """Whether it only stands in for the first fit, and no regression has made it."""
        return self.held_out is None

    def height(self, points: Array) -> Array:
        """What it predicts for calls at `points`."""
        return (self.on_runs or self.target.height)(points)

    def loglike(self, points: Array) -> Array:
        return np.sum([terms.loglike(points) for terms in self.stages], axis=0)

    def chi2(self, points: Array) -> dict[str, Array]:
        """That of each likelihood."""
        return {n: term.chi2(points) for terms in self.stages for n, term in terms.by_name.items()}

    @property
    def stages(self) -> list[Terms]:
        """The terms of all the likelihoods."""
        return [self.terms]

    @property
    def order(self) -> int:
        return self.weakest[0].basis.order if self.weakest else 1


@dataclass(frozen=True, eq=False)
class DirectFitter:
    """The posterior is the `prior` times the `terms` times any `others`."""

    terms: TermFitter
    prior: Prior
    others: Terms | None = None

    def fit(self, training: Training, last: Fit, sample: object, seed: Seed) -> Fit:
        terms = self.terms.fit(training, last.terms)
        return Fit(
            target=self.target(terms),
            training=training,
            terms=terms,
            held_out=training.heights + terms.misses,
            variables=terms.transforms or (unchanged,),
            weakest=(weakest, unchanged) if (weakest := terms.weakest) else None,
        )

    def finished(self, fit: Fit, sample: object, seed: Seed) -> Fit:
        """There is nothing that it has put off."""
        return fit

    def target(self, terms: Terms) -> Target:
        stages = [terms, *filter(None, [self.others])]
        logpost = self.prior.times(lambda x: np.sum([one.loglike(x) for one in stages], axis=0))
        guide = Guide.of([term for one in stages for term in one.by_name.values()], self.prior)
        return Target(logpost, self.prior.natural, terms.costly, guide)
