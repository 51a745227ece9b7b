"""What one fitter of likelihoods returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cobaya_dali.arrays import Array
from cobaya_dali.core.terms import LinearSquares, Term
from cobaya_dali.fit.expansion import Expansion, WarmStart


@dataclass(frozen=True, eq=False)
class Part:
    """The `terms` of some likelihoods from one `fit`, and its leave-one-out `misses` (N,) in ln L.

    `of_moments` is the fit that suits the papers' residuals, from which the Fisher matrix comes.
    The next fit starts from `warm`, by the kind of values, and from the `form_errors` so far.
    """

    terms: dict[str, Term]
    form: str
    fit: Expansion
    misses: Array
    of_moments: Expansion | None = None
    warm: Mapping[str, WarmStart | None] = field(default_factory=dict)
    form_errors: Mapping[str, float] = field(default_factory=dict)
    age: int = 1
    # Among the parts of one likelihood, if it is fitted block by block.
    place: int = 0
    # Its rows of the residuals then, and their polynomials before any rotation.
    block: tuple[Array, LinearSquares] | None = None
