"""How good a surrogate is to be, and how many calls each round gets for that."""

from collections.abc import Sequence
from dataclasses import dataclass

from cobaya_dali.active.error import Check, fewest_tests, smooth_part
from cobaya_dali.core.limits import count_monomials

DEFAULT_ACCURACY = 0.05
# The estimate is of the fit before its last batch, and errs on the safe side. So it may be this
# many times the accuracy, and the smooth error in χ² so many times.
ERROR_SLACK, MISFIT_SLACK = 1.4, 6.0
# A fit averages a model's noise out, which a test cannot: there the estimate is higher still.
NOISY_SLACK = 2.4
# The last fresh test may be this much worse still, if leave-one-out errors show the gain since.
FRESH_SLACK = 4.0
# A round adds this share of the calls so far: near the goal, far from it, and where runs are cheap.
NEAR_GROWTH, FAR_GROWTH, CHEAP_GROWTH = 0.15, 0.33, 0.6
# Fewer calls could not test a fit, and would cost it the test that it has.
FEWEST_IN_ROUND = 4


@dataclass(frozen=True)
class Goal:
    """An `accuracy` in σ, for a fit in `dimension` parameters, with at least `batch` calls a round.

    `cheap` calls are runs of a likelihood, which come in large rounds. A fit that is `primed`
    with another run's calls needs only a small first round, to test it.
    """

    accuracy: float
    dimension: int
    batch: int = 1
    cheap: bool = False
    primed: bool = False

    def shortfall(self, check: Check) -> float:
        """By what factor the goal is missed."""
        fresh_misfit = smooth_part(check.fresh.rms, check.scatter)
        slack = NOISY_SLACK if (check.scatter or 0) > 0.7 * check.fresh.rms else ERROR_SLACK
        errors = max(check.avoidable, check.fresh_error / FRESH_SLACK) / slack
        misfits = max(check.misfit, fresh_misfit / FRESH_SLACK) / MISFIT_SLACK
        return max(errors, misfits) / self.accuracy

    def is_met(self, check: Check) -> bool:
        return self.shortfall(check) <= 1 and check.tests >= fewest_tests(self.dimension)

    def size(self, made: int, left: float, checks: Sequence[Check]) -> int:
        """The next round. The last is kept small, so that it tests nearly the final surrogate."""
        least = self.dimension // 2 + 4 if self.primed and not checks else self.dimension + 4
        growth = NEAR_GROWTH if checks and self.shortfall(checks[-1]) < 3 else FAR_GROWTH
        if self.cheap:
            least, growth = 3 * count_monomials(self.dimension, 2) + 20, CHEAP_GROWTH
        size = max(least, 2 * round(growth * made / 2))
        size = self.batch * max(round(size / self.batch), 1)
        if checks and left < FEWEST_IN_ROUND:
            return 0
        if left < least + 4:
            return int(left)
        return int(
            left - least if left - least < 1.3 * size and self.batch == 1 else min(size, left)
        )


def default_budget(dimension: int, opaque: bool, batch: int) -> int:
    """One number for each call says less than a vector, so an `opaque` likelihood gets more."""
    terms = count_monomials(dimension, 2)
    return max(300, 50 * dimension, (8 if opaque else 3) * terms, 10 * batch)
