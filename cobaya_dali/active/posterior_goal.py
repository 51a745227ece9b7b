"""The loop's goal for a posterior. Each of its steps hands the work to a file of this folder."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Protocol

import numpy as np

from cobaya_dali.active.acquisition import acquire
from cobaya_dali.active.coverage import Cover
from cobaya_dali.active.diagnostics import Check, PosteriorState, diagnose
from cobaya_dali.active.error import Estimate, fewest_tests, grounds_of
from cobaya_dali.active.stopping import Aim, Need
from cobaya_dali.active.truncation import unreached_ends
from cobaya_dali.active.unknowns import Posterior
from cobaya_dali.core.assessment import MEASURED_ERROR, RELIABLE_ERROR, in_chi2, in_sigma
from cobaya_dali.core.coverage import Coverage
from cobaya_dali.evaluate.objective import Budget, Call, Objective, heights_of
from cobaya_dali.fit.data import Choice, Data
from cobaya_dali.fit.errors import posterior_edge
from cobaya_dali.fit.fitter import Fit
from cobaya_dali.fit.terms import Terms
from cobaya_dali.fit.training import Training, unclustered
from cobaya_dali.loop import Fitter, State, batch_of, learn, refitted
from cobaya_dali.posterior.draws import Draws
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.sampling import ChainLength
from cobaya_dali.progress import duration, fired
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Planning, Resources, Stopping, Weighting
from cobaya_dali.verdict.extrapolation import shift_by
from cobaya_dali.verdict.issues import Code, Grounds, Issue, Remedy

log = logging.getLogger("dali")


class PosteriorFitter(Fitter[Posterior], Protocol):
    def finished(self, fit: Fit, sample: Posterior, seed: Seed) -> Fit:
        """With whatever was too costly to do in each round."""


@dataclass(frozen=True, eq=False)
class PosteriorGoal:
    """The loop meets the `aim`, and ends in a chain of that `length`.

    If a parameter is periodic, its period has been centred on the `peak`.
    """

    aim: Aim
    length: ChainLength
    peak: Call | None = None
    started: float = field(default_factory=time.perf_counter)

    def unmet(self, state: PosteriorState, budget: Budget) -> list[Need]:
        if self.must_climb_again(state, budget) or not self.aim.round_size(state, budget):
            return []
        return self.aim.unmet(state)

    def acquire(
        self, state: PosteriorState, needs: Sequence[str], budget: Budget, seed: Seed
    ) -> list[Choice]:
        size, name = self.aim.round_size(state, budget), "runs" if self.aim.runs else "calls"
        if len(needs) == 1 and needs[0] != Need.TESTS:
            fired(f"only {needs[0]}", "Nothing else is unmet.")
        log.debug("A round of %d %s, for: %s.", size, name, ", ".join(needs))
        seconds = time.perf_counter() - self.started
        if state.history and not self.aim.rough and seconds > Planning.WORTH_TELLING:
            # A round's own time covers its calls, its runs, its fits and its draws.
            each, rounds = seconds / len(state.history), self.aim.rounds_left(state.history)
            words = "Expect %d more of these rounds of %s, or about %s, and then the chain."
            log.info(words, rounds, name, duration(rounds * each))
        return acquire(state, needs, size, self.aim.accuracy, seed / "acquisition")

    def weigh(self, state: PosteriorState, seed: Seed) -> Training:
        edges = state.fit.training.edges
        return Training.of(state.data, _edge_of(state), seed.rng("walls"), edges)

    def sample(self, fit: Fit, last: PosteriorState, seed: Seed) -> Posterior:
        starts = fit.training.points[fit.training.near]
        draws = fit.draws or Draws.of(fit.target, starts, last.sample.draws, seed.rng("draws"))
        return Posterior.of(fit, draws, last.data, seed.rng("unknowns"))

    def diagnose(self, tested: PosteriorState, new: PosteriorState, seed: Seed) -> PosteriorState:
        check, history = diagnose(tested, new, seed.rng("diagnostics")), tested.history
        figures = check.hold_out, check.moved, check.leave_one_out, Estimate.of([check])
        log.debug("Hold-out: %s. Moved by %.3g sigma. Leave-one-out: %s. Hence %s.", *figures)
        if not self.aim.runs or time.perf_counter() - self.started > Resources.QUIET_SECONDS:
            name = "runs of the likelihoods" if self.aim.runs else "calls"
            log.info("%d %s: %s.", check.calls, name, round_in_words((*history, check)))
        return replace(new, history=(*history, check))

    def is_off_centre(self, data: Data) -> bool:
        """Whether a far higher call lies nearer to a seam than to the peak between the seams.

        The seam then parts the posterior, whose width would make every error look small.
        """
        if self.peak is None or not (periods := data.prior.periods).any():
            return False
        is_higher = 2 * (data.best.height - self.peak.height) > posterior_edge(len(periods))
        is_away = np.abs(data.best.point - self.peak.point) > periods / 4
        return bool(is_higher and is_away[periods > 0].any())

    def must_climb_again(self, state: PosteriorState, budget: Budget) -> bool:
        needed = Stopping.NEW_CLIMB_CALLS * self.aim.dimension + Stopping.FEWEST_IN_ROUND
        return budget.left >= needed and self.is_off_centre(state.data)

    def grounds(self, state: PosteriorState, *, fixed: bool = False) -> Grounds:
        cut_short = bool(self.aim.shortcomings(state.history))
        grounds = grounds_of(state.history, self.aim.dimension, fixed=fixed, cut_short=cut_short)
        if not (state.fit.terms.forced_fall and state.history):
            return grounds
        # A fit to ln L that the budget has ended may still be creeping along a ridge. It then
        # misses new calls by a hundred times more than those that are left out in turn.
        if cut_short and np.isfinite(state.history[-1].hold_out.shift):
            shift = Estimate.of(state.history).hold_out
            grounds = grounds.plus(Issue(Code.UNSETTLED, shift, remedy=Remedy.BUDGET))
        if state.history[-1].is_open:
            shift = unreached_ends(state.sample.draws.core, state.sample.cover.called)
            grounds = grounds.plus(Issue(Code.TAIL, shift, remedy=Remedy.BUDGET))
        return grounds


def learn_posterior(
    objective: Objective,
    fitter: PosteriorFitter,
    goal: PosteriorGoal,
    state: PosteriorState,
    seed: Seed,
) -> PosteriorState:
    """The loop, and then the long chain. The stopping rule sees that too, and may ask for more.

    There is no chain if the peak has moved, so that the periods must be centred anew.
    """
    for look in range(1 + Stopping.SECOND_LOOKS):
        state = learn(objective, fitter, goal, state, seed)
        if goal.must_climb_again(state, objective.budget):
            break
        own = seed / "end" / look
        if state.fit.is_guess:
            state = refitted(fitter, goal, state, own)
        fit = fitter.finished(state.fit, state.sample, own)
        state = _with_chain(state, fit, goal.length, own)
        if look == Stopping.SECOND_LOOKS or not goal.unmet(state, objective.budget):
            break
        fired("second look", "The long chain has gone where the calls have not.")
    return state


def _with_chain(state: PosteriorState, fit: Fit, length: ChainLength, seed: Seed) -> PosteriorState:
    """With the finished `fit` and a chain of it, which the fitter may have made already."""
    draws = fit.draws if fit is not state.fit and fit.draws else state.sample.draws
    history = state.history
    if history and Estimate.of(history).error > MEASURED_ERROR:
        # A fit that is so far off is not worth a long chain, and is often very slow to sample.
        length = replace(length, ess=length.ess or Resources.CHECKING_ESS)
    suspects = state.sample.suspects
    if fit is state.fit or not draws.chain:
        scale = fit.training.scale
        target = replace(fit.target, ceiling=scale.peak + Stopping.CEILING * scale.edge / 2)
        chain = length.chain(target, draws.wide, seed.rng("chain"), settled=True)
        tested, draws = draws.core, draws.with_chain(chain, seed.rng("glance"))
        # A false mode can lie between the calls, where it counts as no extrapolation.
        unseen = [Coverage.around(f(tested)).outside(f(draws.core)) for f in fit.variables]
        shift = shift_by(draws.core, np.any(unseen, axis=0))
        if chain.summits is not None:
            fired("summit", "The chain has risen far above every call.")
            shift, suspects = chain.error, chain.summits
        if shift > RELIABLE_ERROR and history:
            last = replace(history[-1], cuts={**history[-1].cuts, Code.UNSEEN: shift})
            history = (*history[:-1], last)
    sample = replace(state.sample, draws=draws, cover=Cover.of(fit, draws.core), suspects=suspects)
    return State(state.data, fit, sample, history)


def first_state(data: Data, guess: Target, draws: Draws, warm: Terms, seed: Seed) -> PosteriorState:
    """Before any fit, with `draws` of a `guess`. The first fit will start from the terms `warm`."""
    training = Training.of(data, posterior_edge(len(data.scales)), seed.rng("walls"))
    fit = Fit(guess, training, warm)
    return State(data, fit, Posterior.of(fit, draws, data, seed.rng("unknowns")))


def primed(
    fitter: PosteriorFitter,
    goal: PosteriorGoal,
    state: PosteriorState,
    earlier: Sequence[Call],
    seed: Seed,
    *,
    may_test: bool,
) -> PosteriorState:
    """With a fit to the `earlier` calls, which another run has drawn, if there are enough.

    If they `may_test` it, some are held back, and serve as its first round.
    """
    data, count = state.data, goal.aim.dimension
    apart = unclustered([call for call in earlier if not call.failure], (), 2 * data.scales)
    depths = state.fit.training.scale.depth(heights_of(apart))
    near = list(compress(apart, depths < Weighting.TESTING_DEPTH))
    if len(apart) < 2 * (count + 2) or len(near) < count + 2:
        return state
    has_spare = may_test and len(near) >= 2 * fewest_tests(count) + count
    size = min(2 * fewest_tests(count), len(near) // 4) if has_spare else 0
    tests = [near[i] for i in seed.rng("tests").permutation(len(near))[:size]]
    known = [call for call in data.calls if call not in tests]
    data = replace(data, calls=known, drawn=frozenset(apart))
    state = refitted(fitter, goal, replace(state, data=data), seed / "first")
    if not tests:
        return state
    choices = [Choice(call.point, "earlier") for call in tests]
    data = data.plus(batch_of(state.fit, [Need.TESTS], choices, tests))
    new = refitted(fitter, goal, replace(state, data=data), seed / "second")
    return goal.diagnose(state, new, seed)


def _edge_of(state: PosteriorState) -> float:
    """The Δχ² within which 95 % of the present posterior lies."""
    gaussian, fit = posterior_edge(len(state.data.scales)), state.fit
    if fit.is_guess:
        return gaussian
    heights = fit.target.height(state.sample.draws.core[::8])
    edge = 2 * (min(fit.training.scale.peak, heights.max()) - np.percentile(heights, 5))
    if edge > gaussian:
        fired("wide edge", "The posterior reaches %.3g in chi2.", edge)
    return float(np.clip(edge, gaussian, Weighting.WIDEST_EDGE * gaussian))


def round_in_words(history: Sequence[Check]) -> str:
    check = history[-1]
    if not np.isfinite(check.hold_out.shift):
        return f"the newest fell outside the posterior; now order {check.order}"
    shift = in_sigma(Estimate.of(history).hold_out)
    misfit = in_chi2(check.hold_out.rms)
    return f"the newest found chi2 off by {misfit}, or {shift}; now order {check.order}"
