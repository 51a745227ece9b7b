"""What the kinds of term have in common."""

from dataclasses import dataclass

from cobaya_dali.arrays import Array
from cobaya_dali.core.terms import Term
from cobaya_dali.fit.expansion import Fit


@dataclass(frozen=True, eq=False)
class Spec:
    """The likelihood `name`, at place `index` of a call's loglikes.

    It depends on the sampled parameters `columns`. If `adapted`, calls hold its residuals.
    """

    name: str
    index: int
    columns: Array
    adapted: bool


@dataclass(frozen=True, eq=False)
class Part:
    """The `terms` of some likelihoods from one `fit`, and its leave-one-out errors in ln L."""

    terms: dict[str, Term]
    form: str
    fit: Fit
    misses: Array
    # The fit that suits the papers' residuals, from which the Fisher matrix comes.
    of_moments: Fit | None = None
