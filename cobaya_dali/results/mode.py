"""One mode of the posterior, learnt by the loop or expanded as a Taylor series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from cobaya_dali.active.coverage import Cover
from cobaya_dali.active.diagnostics import PosteriorState
from cobaya_dali.active.posterior_goal import PosteriorGoal, first_state, learn_posterior, primed
from cobaya_dali.active.stopping import Aim
from cobaya_dali.active.two_stage import TwoStageFit, TwoStageFitter
from cobaya_dali.active.unknowns import Posterior
from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import Derived, Surrogate
from cobaya_dali.evaluate.cache import Answer
from cobaya_dali.evaluate.objective import Call, Objective
from cobaya_dali.fit.data import Data
from cobaya_dali.fit.derived import expanded_derived
from cobaya_dali.fit.errors import posterior_edge
from cobaya_dali.fit.fitter import Fit
from cobaya_dali.fit.terms import TermFitter
from cobaya_dali.fit.training import Training
from cobaya_dali.loop import State
from cobaya_dali.optimize.peak import Optimiser, Peak
from cobaya_dali.posterior.draws import Draws
from cobaya_dali.posterior.guide import Guide
from cobaya_dali.posterior.population import Target, scatter_about
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.sampling import Chain
from cobaya_dali.progress import fired
from cobaya_dali.results.assembly import assembled
from cobaya_dali.results.first_peak import FirstPeak, goodness
from cobaya_dali.results.grounds import derived_issues, timeout_issues
from cobaya_dali.results.job import Job
from cobaya_dali.seeds import Seed
from cobaya_dali.taylor.series import taylor_series
from cobaya_dali.tuning import Multistart
from cobaya_dali.verdict.issues import Code, Grounds, Issue


@dataclass(frozen=True, eq=False)
class FittedMode:
    """The last `state` of its loop on the `objective`, and the `grounds` from exact calls alone.

    It is expanded about `centre`, or else about its peak. A Taylor series has no history, and has
    the `steps` (k, p) of its stencil and its own `derived` parameters.
    """

    job: Job
    objective: Objective
    state: PosteriorState
    grounds: Grounds
    seed: Seed
    centre: Array | None = None
    steps: Array | None = None
    derived: Sequence[Derived] = ()

    @property
    def prior(self) -> Prior:
        return self.objective.prior

    @property
    def fit(self) -> Fit:
        return self.state.fit

    @property
    def draws(self) -> Array:
        """Of the posterior, or at least near its peak."""
        return self.state.sample.draws.core

    @cached_property
    def chain(self) -> Chain:
        rng, made = self.seed.rng("chain"), self.state.sample.draws.chain
        return made or self.job.length.chain(self.fit.target, self.draws, rng, settled=False)

    @cached_property
    def surrogate(self) -> Surrogate:
        """Its verdict is that of the exact calls alone."""
        whole = assembled(self.job, self.state, self.grounds, self.centre, self.derived, self.seed)
        steps = {} if self.steps is None else {"steps": self.steps.tolist()}
        return replace(whole, provenance=whole.provenance | steps)


def learn_mode(
    job: Job,
    objective: Objective,
    peak: Peak,
    first: FirstPeak,
    seed: Seed,
    drawn: Sequence[Answer] = (),
) -> FittedMode:
    """The mode at `peak`. It takes over the job's earlier calls, and those `drawn` before."""
    for attempt in count():
        objective = objective.centred_on(peak.call.point)
        goal, state = _learnt(job, objective, peak, [*job.earlier, *drawn], seed / attempt)
        if state.sample.draws.chain:
            break
        fired("climb again", "A far higher call lies near a seam.")
        drawn = [call.answer for call in state.data.calls if call in state.data.drawn]
        optimiser = Optimiser(job.runs(objective.prior), job.shared, np.diag(2 * peak.scales))
        reserve = (1 - Multistart.CLIMB_RESERVE) * objective.remaining
        peak = optimiser.peak(objective, objective.best, reserve, seed / attempt)
    grounds, best = goal.grounds(state, fixed=job.options.is_fixed), state.data.best
    if (fitted := goodness(job, best))[1]:
        grounds = replace(grounds, chi2=fitted[0], data=fitted[1])
    grounds = grounds.plus(
        *first.issues(job, best),
        *[Issue(Code.OFF_CENTRE, limit="approximate")] * goal.is_off_centre(state.data),
        *timeout_issues(job, state, seed.rng("timeouts")),
        *derived_issues(state),
    )
    centre = peak.call.point if peak is first.peak and first.is_fiducial else None
    return FittedMode(job, objective, state, grounds, seed, centre)


def _learnt(
    job: Job, objective: Objective, peak: Peak, earlier: Sequence[Answer], seed: Seed
) -> tuple[PosteriorGoal, PosteriorState]:
    """The loop, from the optimiser's own model of the posterior as a first guess."""
    prior, options, top = objective.prior, job.options, objective.call_of(peak.call.answer)

    guess, rng = _first_guess(peak, prior), seed.rng("guess")
    draws = Draws.of(
        guess, scatter_about(top.point, peak.scales / 2, guess.logpost, rng), None, rng
    )
    fitter = job.fitter(objective, top, peak.scales)
    goal = PosteriorGoal(
        Aim(options.accuracy, len(job.plan.columns), options.batch), job.length, top
    )
    nothing = TermFitter.of(job.plan, prior, on_runs=False).unfitted()
    state = first_state(Data(objective.calls, prior, peak.scales), guess, draws, nothing, seed)
    # Another run's calls were drawn for another posterior, and cannot vouch for this one.
    are_own = objective.cache.borrowed.isdisjoint(earlier)
    calls = objective.seen(list(dict.fromkeys(earlier)))
    state = primed(fitter, goal, state, calls, seed / "earlier", may_test=are_own)
    return goal, learn_posterior(objective, fitter, goal, state, seed)


def _first_guess(peak: Peak, prior: Prior) -> Target:
    """The optimiser's own model; or in many parameters its Gaussian part, which can guide."""
    gaussian = peak.quadratic.gaussian()
    if guide := Guide.of([gaussian], prior, shaped=False):
        return Target(lambda x: prior.support(x) - gaussian.chi2(x) / 2, prior.natural, guide=guide)

    def height(points: Array) -> Array:
        return np.where(prior.allows(points), peak.quadratic.height(points), -np.inf)

    return Target.of_height(height, prior.natural)


def taylor_mode(job: Job, objective: Objective, first: Call) -> FittedMode:
    series = taylor_series(objective, job.runs(objective.prior), job.shared, first)
    seed = job.seed / "taylor"
    objective = replace(series.objective, log_prior=Prior.height)
    prior, centre = objective.prior, objective.call_of(series.centre.answer)
    target = Target(series.logpost, prior.natural, series.terms.costly)
    near = scatter_about(centre.point, series.scales / 2, target.logpost, seed.rng("near"))
    data = Data(objective.calls, prior, series.scales)
    training = Training.of(data, posterior_edge(len(prior.names)), seed.rng("walls"))
    fit = Fit(target, training, series.terms)
    sample = Posterior(Draws(near, near, near), Cover.of(fit, near))
    if isinstance(fitter := job.fitter(objective, centre, series.scales), TwoStageFitter):
        runs, served = fitter.runs, fitter.served.unfitted()
        fit = TwoStageFit(
            target, training, fit.terms, runs=runs, emulator=series.emulator, served=served
        )
        fit = fitter.finished(fit, sample, seed)
        sample = replace(sample, draws=fit.draws or sample.draws)
    state: PosteriorState = State(data, fit, sample)
    derived = expanded_derived(fit.terms.fitter.outputs, series.expansion, fit.terms.calls)
    grounds = Grounds((Issue(Code.TAYLOR, limit="unchecked"), *derived_issues(state)))
    return FittedMode(job, objective, state, grounds, seed, centre.point, series.steps, derived)
