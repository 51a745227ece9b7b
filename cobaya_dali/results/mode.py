"""The build of one mode: approach its peak, refine, and look at the result."""

import logging
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from cobaya_dali.active.error import OUTSIDE_WARNING, Check, assess, lowered
from cobaya_dali.active.stopping import FEWEST_IN_ROUND, Goal
from cobaya_dali.active.two_stage import Content, Levels
from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import Assessment
from cobaya_dali.evaluate.cache import Call
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.runs import Runs
from cobaya_dali.evaluate.session import Ledger
from cobaya_dali.files.store import TIMED_OUT
from cobaya_dali.fit.errors import posterior_edge
from cobaya_dali.fit.residuals import Piece
from cobaya_dali.fit.training import Approximation
from cobaya_dali.fit.walls import Walls
from cobaya_dali.loop import Refinement, Stage
from cobaya_dali.model.start import Shape, is_forecast, probe_steps
from cobaya_dali.optimize.multistart import is_absurd, search
from cobaya_dali.optimize.peak import Approach
from cobaya_dali.optimize.trust_region import Summit
from cobaya_dali.posterior.draws import Survey
from cobaya_dali.posterior.population import Target, scatter_about
from cobaya_dali.results.assembly import Built
from cobaya_dali.results.chain import chain_of
from cobaya_dali.taylor.series import Taylor

log = logging.getLogger("dali")

# The share of the calls that the climb leaves for refinement.
CLIMB_RESERVE = 0.4
# A second climb needs so many calls for each parameter: probes on both sides, made again.
CLIMB_CALLS_EACH = 6
# A build goes on so many times if its chain has left the calls.
SECOND_LOOKS = 4
# Draws over the prior when the peak is no fit, and when a likelihood is only flat.
ABSURD_DRAWS, PLATEAU_DRAWS = 6, 2
UNCHECKED = Assessment(
    "unchecked",
    reasons=(
        "A Taylor expansion at one point can be off by 0.5 sigma or more: set `refine: true`, or "
        "test it with `cobaya-dali validate`.",
    ),
)
TIMEOUT_WALL = (
    "The posterior is cut where calls outlast `timeout`: raise that if they are only slow."
)
OFF_CENTRE = (
    "The peak of a periodic parameter was found too late: give a better `ref`, or raise "
    "`max_calls`."
)


class Doubt(NamedTuple):
    """What a search of the prior has left open. One about a `poor_fit` lapses if the fit mends."""

    verdict: str
    reason: str
    poor_fit: bool


class Builder:
    def __init__(
        self, ledger: Ledger, plan: Plan, shape: Shape | None, rng: np.random.Generator
    ) -> None:
        self._ledger, self.plan, self._shape, self._rng = ledger, plan, shape, rng
        self._calls, self._prior, self._options = ledger.calls, ledger.calls.prior, plan.options
        self._levels = Levels(plan, self._prior, Runs(ledger, plan), rng)
        self.doubt: Doubt | None = None

    def taylor(self, first: Call) -> Built:
        levels, rng = self._levels, self._rng
        series = Taylor(self._ledger, self.plan, levels.runs).expand(first)
        centre, content, levels.scales = series.centre.point, series.content, series.scales
        target = Target(series.logpost, self._prior.natural, content.direct.costly)
        draws = scatter_about(centre, series.scales / 2, target.logpost, rng)
        if levels.runs.names:
            near = Approximation(target, Survey(draws, draws, draws), content)
            found = levels.with_terms(content, near, sharp=True, seeds=centre[None])
            target, content, draws = found.target, found.content, found.survey.core
        built = Built(self._ledger, self.plan, levels, target, content, None, UNCHECKED, draws, rng)
        return built.finished(centre, series)

    def refined(self, first: Call, earlier: list[Call], ess: int | None) -> Built:
        """`earlier` calls were drawn by runs that this one takes over or borrows from."""
        plan = self.plan
        gaussian = [
            spec.name for spec in (*plan.on_calls, *plan.on_runs) if spec.name not in plan.cheap
        ]
        forecast = is_forecast(plan.model, self._prior, gaussian)
        summit, self.doubt = self._summit(first, forecast, earlier)
        return self.around(summit, earlier, ess, first.point if forecast else None)

    def around(
        self, summit: Summit, earlier: list[Call], ess: int | None, centre: Array | None = None
    ) -> Built:
        plan, levels, rng, calls = self.plan, self._levels, self._rng, self._calls
        calls.centre_on(summit.call.point)
        levels.scales = summit.scales
        levels.direct.terms.anchor(self._ledger.shared, summit.call)

        def height(points: Array) -> Array:
            return np.where(self._prior.allows(points), summit.logpost(points), -np.inf)

        target = Target.of_height(height, self._prior.natural)
        seeds = scatter_about(summit.call.point, summit.scales / 2, target.logpost, rng)
        guess: Any = Approximation(target, Survey.of(target, seeds, None, rng), None)
        refinement = Refinement(calls, levels, guess, summit.scales, rng)
        refinement.take_over(earlier, as_test=calls.borrowed.isdisjoint(earlier))
        primed = refinement.stage.approximation is not guess
        goal = Goal(self._options.accuracy, levels.dimension, self._options.batch, primed=primed)

        def must_climb_again() -> bool:
            enough = calls.remaining >= CLIMB_CALLS_EACH * len(plan.columns) + FEWEST_IN_ROUND
            return enough and self._is_off_centre(summit)

        refinement.run(goal, _report, must_climb_again)
        if must_climb_again():
            drawn = compress(refinement.stage.training.calls, refinement.stage.training.drawn)
            approach = self.approach(np.diag(2 * summit.scales))
            higher = approach.summit(calls.best, (1 - CLIMB_RESERVE) * calls.remaining)
            return self.around(higher, list(dict.fromkeys([*earlier, *drawn])), ess, centre)
        stage = self._sharpened(refinement)
        for look in range(SECOND_LOOKS + 1):
            found = stage.approximation
            chain = chain_of(found.target, found.survey.wide, ess, self._options, settled=True)
            glance = rng.permutation(chain.points[:: len(chain.points) // 8000 + 1])
            if look == SECOND_LOOKS:
                break
            if refinement.can_go_on and stage.selector.strays(glance):
                refinement.look_again(found, glance)
                refinement.run(goal, _report)
                stage = self._sharpened(refinement)
            elif better := levels.looked_again(found, glance):
                stage = Stage(better, stage.training)
            else:
                break
        checks = refinement.checks
        cut_short = bool(checks) and not goal.is_met(checks[-1])
        assessment = assess(
            checks, levels.dimension, fixed=self._options.is_fixed, cut_short=cut_short
        )
        assessment = self._with_goodness(assessment, self.doubt)
        if self._is_off_centre(summit):
            assessment = lowered(assessment, "approximate", OFF_CENTRE)
        served = found.content.served
        trainings = [stage.training, *([served.training] if served and served.training else [])]
        if any(self._is_cut_by_timeouts(training.walls, glance) for training in trainings):
            assessment = lowered(assessment, "approximate", TIMEOUT_WALL)
        built = Built(
            self._ledger,
            plan,
            levels,
            found.target,
            found.content,
            stage,
            assessment,
            glance,
            rng,
            chain,
        )
        return built.finished(centre)

    def approach(self, steps: Array) -> Approach:
        return Approach(self._ledger, self.plan, self._levels, steps, self._rng)

    def _sharpened(self, refinement: Refinement[Content]) -> Stage[Content]:
        stage = refinement.stage if refinement.checks else refinement.fitted_at_once()
        if not self._levels.runs.names:
            return stage
        last, seeds = stage.approximation, stage.training.points[stage.training.near]
        return Stage(
            self._levels.with_terms(last.content, last, sharp=True, seeds=seeds), stage.training
        )

    def _summit(
        self, first: Call, forecast: bool, earlier: list[Call]
    ) -> tuple[Summit, Doubt | None]:
        """The peak; and a verdict with its reason, if a search of the prior has left a doubt."""
        calls, plan, prior = self._calls, self.plan, self._prior
        steps, given = (
            probe_steps(plan.model, prior, self._shape, plan.columns),
            self._options.steps_for(prior.names),
        )
        steps = np.where(np.isnan(given)[:, None], steps, np.diag(np.nan_to_num(given)))
        approach = self.approach(steps)
        approach.surrounded = {first, *earlier} if earlier else set()
        reserve = CLIMB_RESERVE * (calls.budget or 0)
        summit = approach.summit(first if forecast else calls.best, reserve, stay=forecast)
        absurd = self._is_absurd(summit.call)
        if forecast or not (absurd or self._is_flat(summit)):
            return summit, None
        if not summit.reached:
            # Still on its way, a climb has more to gain from the calls than a search has.
            summit = approach.summit(summit.call, reserve / 2)
            if not (absurd := self._is_absurd(summit.call)):
                return summit, None
        log.info(
            "%s, so the prior is searched.",
            "The peak is no fit" if absurd else "The start lies on a plateau",
        )

        def is_good(found: Summit) -> bool:
            return not (self._is_absurd(found.call) or self._is_flat(found))

        draws = ABSURD_DRAWS if absurd else PLATEAU_DRAWS
        result = search(
            calls, summit, approach.summit, is_good, self._rng, draws, len(plan.columns)
        )
        searched = f"{result.calls} calls over the prior found nothing better"
        if self._is_absurd(result.summit.call):
            cure = (
                "check the model and the data"
                if result.agreed
                else "give a better `ref`, or raise `max_calls`"
            )
            return result.summit, Doubt(
                "reliable" if result.agreed else "unreliable",
                f"The best point is no fit, and {searched}: {cure}.",
                poor_fit=True,
            )
        if self._is_flat(result.summit):
            names = ", ".join(np.array(prior.names)[result.summit.flat])
            # With nothing to go by, a plateau and a likelihood that ignores all look the same.
            verdict = "unchecked" if result.summit.flat[plan.columns].all() else "reliable"
            return result.summit, Doubt(
                verdict,
                f"The likelihood is flat in {names}, and {searched}: "
                "give a `ref` if it has a narrow peak.",
                poor_fit=False,
            )
        return result.summit, None

    def _is_off_centre(self, summit: Summit) -> bool:
        """Whether a far higher call lies nearer to a seam than to the `summit` between the seams.

        The seam then parts the posterior, whose width would make every error look small.
        """
        best, periods = self._calls.best, self._prior.periods
        higher = 2 * (best.logpost - summit.call.logpost) > posterior_edge(len(periods))
        away = np.abs(best.point - summit.call.point) > periods / 4
        return bool(higher and away[periods > 0].any())

    def _is_cut_by_timeouts(self, walls: Walls, sample: Array) -> bool:
        hung = [c.point for c in self._calls.all if (c.failure or "").startswith(TIMED_OUT)]
        hung += self._ledger.tally.timed_out
        if not (hung and walls.votes(np.array(hung)).any()):
            return False
        return bool(walls.crossings(sample, self._prior, self._rng)[1].mean() > OUTSIDE_WARNING)

    def _goodness(self, call: Call) -> tuple[float, int]:
        """χ² at `call` and the number of data, of the likelihoods that tell them."""
        adapters, shared = self._ledger.pool.model.adapters, self._ledger.shared
        pieces = (Piece(name, 0, shared, call) for name in self.plan.recorded)
        pairs = [piece.goodness(call, adapters[piece.name].SPARE) for piece in pieces]
        return sum(chi2 for chi2, _ in pairs), sum(data for _, data in pairs)

    def _is_absurd(self, call: Call) -> bool:
        return is_absurd(*self._goodness(call))

    def _is_flat(self, summit: Summit) -> bool:
        specs = (
            *self.plan.on_calls,
            *(s for s in self.plan.on_runs if s.name not in self.plan.cheap),
        )
        return any(summit.flat[spec.columns].any() for spec in specs if not spec.adapted)

    def _with_goodness(self, assessment: Assessment, doubt: Doubt | None) -> Assessment:
        chi2, data = self._goodness(self._calls.best)
        if data:
            assessment = replace(assessment, chi2=chi2, data=data)
        if is_absurd(chi2, data):
            doubt = doubt or Doubt(
                "unreliable",
                "The best point is no fit: give a better `ref`, or raise `max_calls`.",
                poor_fit=True,
            )
        elif doubt and doubt.poor_fit:
            doubt = None
        return lowered(assessment, doubt.verdict, doubt.reason) if doubt else assessment


def _report(check: Check) -> None:
    log.info("%d calls: %s.", check.calls, check.in_words())
