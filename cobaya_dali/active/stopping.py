"""The one stopping rule: what more calls are needed for, and how many the next round gets."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum, auto

import numpy as np

from cobaya_dali.active.diagnostics import Check, PosteriorState, has_stalled
from cobaya_dali.active.error import Estimate, fewest_tests
from cobaya_dali.active.noise import smooth_part
from cobaya_dali.evaluate.objective import Budget
from cobaya_dali.tuning import Stopping
from cobaya_dali.verdict.issues import Code


class Need(StrEnum):
    ACCURACY = auto()
    TESTS = auto()
    COVERAGE = auto()
    NOISE = auto()
    DERIVED = auto()
    # The exact values along a profile.
    VALUES = auto()


@dataclass(frozen=True)
class Aim:
    """An `accuracy` in σ, for a fit in `dimension` parameters, with at least `batch` calls a round.

    Calls that are runs of a likelihood come in large rounds, of at least so many `runs`. A `rough`
    fit need only say where the posterior is, and derived parameters do not hold it up.
    """

    accuracy: float
    dimension: int
    batch: int = 1
    runs: int = 0
    rough: bool = False

    def shortfall(self, history: Sequence[Check]) -> float:
        """By what factor the accuracy is missed."""
        check, estimate = history[-1], Estimate.of(history)
        is_noisy = (check.scatter or 0) > Stopping.NOISY_SHARE * check.hold_out.rms
        shift = max(estimate.avoidable, estimate.hold_out / Stopping.HOLD_OUT_SLACK)
        misfit = max(
            estimate.misfit,
            smooth_part(check.hold_out.rms, check.scatter) / Stopping.HOLD_OUT_SLACK,
        )
        slack = Stopping.NOISY_SLACK if is_noisy else Stopping.ERROR_SLACK
        return max(shift / slack, misfit / Stopping.MISFIT_SLACK) / self.accuracy

    def rounds_left(self, history: Sequence[Check]) -> int:
        """For the log: those that the accuracy usually takes, and one for the tails."""
        return 1 + int(np.log(max(self.shortfall(history), 1)) / np.log(Stopping.GAIN_IN_ROUND))

    def shortcomings(self, history: Sequence[Check]) -> list[Need]:
        """The needs that the checks alone show."""
        needs = []
        if history and self.shortfall(history) > 1:
            needs.append(Need.ACCURACY)
        if not history or Estimate.of(history).tests < fewest_tests(self.dimension):
            needs.append(Need.TESTS)
        return needs

    def unmet(self, state: PosteriorState) -> list[Need]:
        history, data, posterior = state.history, state.data, state.sample
        if posterior.draws.chain:
            # All else was settled on the quick draws. A long chain may reach further than they did.
            is_upset = bool(history) and Code.UNSEEN in history[-1].cuts
            return [Need.COVERAGE] if posterior.cover.strays or is_upset else []
        needs = self.shortcomings(history)
        if not posterior.cover.is_whole:
            needs.append(Need.COVERAGE)
        if needs and self._seems_noisy(history) and len(data.replicates) < Stopping.MOST_PAIRS:
            needs.append(Need.NOISE)
        if needs:
            return needs
        if data.rounds_for(Need.DERIVED) < Stopping.DERIVED_ROUNDS and not self.rough:
            errors = state.fit.terms.derived.errors(posterior.draws.core).values()
            if any(Stopping.DERIVED_SLACK * self.accuracy < error < np.inf for error in errors):
                return [Need.DERIVED]
        return []

    def _seems_noisy(self, history: Sequence[Check]) -> bool:
        low, high = self.accuracy * np.array(Stopping.NOISE_SUSPECTED)
        is_stalled = has_stalled(history)
        return is_stalled and Estimate.of(history).misfit > low and history[-1].hold_out.rms < high

    def round_size(self, state: PosteriorState, budget: Budget) -> int:
        """The last round is kept small, so that it tests nearly the final fit."""
        history, left, least = state.history, budget.left, self.dimension + Stopping.FEWEST_IN_ROUND
        if history and left < Stopping.FEWEST_IN_ROUND:
            return 0
        lacks_only_cover = not (self.shortcomings(history) or state.sample.cover.is_whole)
        if is_primed(state) or lacks_only_cover:
            least = self.dimension // 2 + Stopping.FEWEST_IN_ROUND
        growth = (
            Stopping.NEAR_GROWTH
            if history and self.shortfall(history) < Stopping.NEAR_GOAL
            else Stopping.FAR_GROWTH
        )
        if self.runs:
            least, growth = self.runs, Stopping.CHEAP_GROWTH
        size = max(least, 2 * round(growth * budget.spent / 2))
        size = self.batch * max(round(size / self.batch), 1)
        if left < least + Stopping.FEWEST_IN_ROUND:
            return int(left)
        is_last_but_one = left - least < Stopping.STRETCHED_ROUND * size and self.batch == 1
        return int(left - least if is_last_but_one else min(size, left))


def is_primed(state: PosteriorState) -> bool:
    """Whether the fit is of another run's calls, and needs only a small round to test it."""
    return not state.fit.is_guess and not state.history
