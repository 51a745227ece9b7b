"""The two levels of a surrogate: what is fitted to exact calls, and what to cheap runs on that."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cobaya_dali.active.acquisition import Selector
from cobaya_dali.active.error import Check
from cobaya_dali.active.stopping import Goal
from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.frames import Affine
from cobaya_dali.core.limits import count_monomials
from cobaya_dali.core.surrogate import Derived, Products
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.runs import FromInputs, Runs
from cobaya_dali.fit.data import Sieve
from cobaya_dali.fit.derived import fitted_derived
from cobaya_dali.fit.emulator import ProductFit, fit_products
from cobaya_dali.fit.errors import Errors
from cobaya_dali.fit.expansion import Advice
from cobaya_dali.fit.part import Spec
from cobaya_dali.fit.terms import Terms, TermSet
from cobaya_dali.fit.training import Approximation, Training
from cobaya_dali.loop import Refinement
from cobaya_dali.posterior.draws import Survey
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.prior import Prior

log = logging.getLogger("dali")

# The rounds of runs are logged once they have taken so long.
QUIET_SECONDS = 20.0
# While the theory is still being learnt, terms need only say where the posterior is: to so many
# σ, or so much in χ² for terms that were fitted on an earlier theory.
ROUGH_ACCURACY, STALE_MISFIT, STALE_RUNS = 0.3, 0.8, 30
# Among that many runs, a few points that are wholly wrong suffice to pass that misfit.
STALE_STRAYS = 3
# In the end their error is this share of the accuracy.
SHARP_SHARE = 0.5
# Runs for the rough and for the final terms: at least, and for each term of a quadratic.
ROUGH_RUNS, SHARP_RUNS = (400, 6), (2500, 40)
# Derived parameters may be so many times less accurate, and hold up so many rounds.
DERIVED_SLACK, DERIVED_ROUNDS = 2.0, 3


def advice_for(plan: Plan, prior: Prior, columns: Array, order: int | None) -> Advice:
    one_signed = ((prior.lower >= 0) | (prior.upper <= 0)) & (prior.periods == 0)
    return Advice(columns, one_signed, order, enough=0.4 * plan.options.accuracy)


class Level:
    """The likelihoods `specs` and the derived parameters of `components`, on one ledger.

    `others` is the ln L of all else in the posterior.
    """

    def __init__(
        self,
        plan: Plan,
        prior: Prior,
        specs: Sequence[Spec],
        components: set[str],
        order: int | None,
        rng: np.random.Generator,
    ) -> None:
        wiring, self._prior, self._rng, self._accuracy = (
            plan.wiring,
            prior,
            rng,
            plan.options.accuracy,
        )
        self.terms = TermSet(specs, advice_for(plan, prior, np.empty(0), order), plan.options.form)
        self.dimension, self.outputs = len(self.terms.columns), wiring.outputs(components)
        makers = wiring.columns(name for name in components if wiring.outputs([name]))
        self._advice = advice_for(plan, prior, makers if len(makers) else plan.columns, None)
        self.others: Density | None = None
        self.patience = DERIVED_ROUNDS
        self._derived: tuple[Training, tuple[list[Derived], dict[str, float]]] | None = None

    def target(self, terms: Terms) -> Target:
        others = self.others
        loglike = (lambda x: terms.loglike(x) + others(x)) if others else terms.loglike
        return Target(self._prior.times(loglike), self._prior.natural, terms.costly)

    def fit(self, training: Training, last: Approximation[Any]) -> Approximation[Terms]:
        target = self.target(terms := self.terms.fit(training))
        survey = Survey.of(target, training.points[training.near], last.survey, self._rng)
        weakest = (terms.weakest, _unchanged) if terms.weakest else None
        held_out = training.heights + terms.misses
        return Approximation(
            target, survey, terms, held_out, terms.charts, weakest, forced_fall=terms.forced_fall
        )

    def derived(self, training: Training, sample: Array) -> tuple[list[Derived], dict[str, float]]:
        if self._derived is None or self._derived[0] is not training:
            self._derived = training, fitted_derived(self.outputs, training, self._advice, sample)
        return self._derived[1]

    def wants_more(self, training: Training, approximation: Approximation[Any]) -> bool:
        if not self.patience:
            return False
        errors = self.derived(training, approximation.survey.core)[1].values()
        wanting = any(DERIVED_SLACK * self._accuracy < error < np.inf for error in errors)
        self.patience -= wanting
        return wanting


def _unchanged(points: Array) -> Array:
    return points


@dataclass(frozen=True, eq=False)
class Content:
    """The `direct` terms; and the `served` ones, which `inner` fitted to runs on `predict`."""

    direct: Terms
    products: Products | None = None
    fitted: ProductFit | None = None
    predict: Any = None
    served: Terms | None = None
    inner: Refinement[Terms] | None = None


class Levels:
    """The family that exact calls refine. `scales` are the parameters' steps for Δχ² = 1."""

    def __init__(self, plan: Plan, prior: Prior, runs: Runs, rng: np.random.Generator) -> None:
        self._plan, self._prior, self.runs, self._rng = plan, prior, runs, rng
        self.direct = Level(plan, prior, plan.on_calls, plan.calling, plan.options.order, rng)
        self.served = Level(plan, prior, plan.on_runs, plan.running, None, rng)
        self.dimension, self.scales = len(plan.columns), prior.widths
        self._advice: Advice | None = None

    def wants_more(self, training: Training, approximation: Approximation[Content]) -> bool:
        return self.direct.wants_more(training, approximation)

    def fit(self, training: Training, last: Approximation[Any]) -> Approximation[Content]:
        runs = self.runs
        if not runs.names:
            alone = self.direct.fit(training, last)
            return replace(alone, content=Content(alone.content))  # type: ignore[arg-type,return-value]
        direct = self.direct.terms.fit(training)
        content, held_out = Content(direct), training.heights + direct.misses
        charts: list[Any] = list(direct.charts)
        weakest: Any = direct.weakest and (direct.weakest, _unchanged)
        if self._plan.nested:
            fitted = self._products(training)
            products = runs.products(fitted, training.points[0])
            content = Content(direct, products, fitted, FromInputs(products))
            exact = np.array([call.loglikes[runs.indices].sum() for call in training.calls])
            misses = runs.loglikes(None, training.points, fitted.held_out()).sum(axis=1) - exact
            if (
                training.errors(held_out).typical
                <= training.errors(training.heights + misses).typical
            ):
                weakest = fitted.fit, runs.inputs
            held_out, charts = held_out + misses, [*charts, self._slow_chart(fitted)]
        precise = self._precise(content)
        return replace(
            self._rough(content, last, training, precise),
            held_out=held_out,
            charts=charts,
            weakest=weakest,
            forced_fall=direct.forced_fall,
            precise=precise if self._plan.nested else None,
        )

    def refitted(
        self, training: Training, last: Content, near: Array, background: Density
    ) -> Content:
        """New fits, with no look at their posterior. Served terms gain runs at points `near`."""
        runs, direct = self.runs, self.direct.terms.fit(training)
        if not (last.served and last.served.training):
            return Content(direct)
        products = runs.products(self._products(training), near[0]) if self._plan.nested else None
        predict = FromInputs(products) if products else None
        points = np.vstack([near, last.served.training.points])
        calls, first = runs.ledger(
            predict, lambda x: background(x) + direct.loglike(x), points, 2 * len(points)
        )
        calls(points)
        self.served.terms.anchor(first.record(), calls.best)
        sieve = Sieve(calls, self.scales, self._rng)
        sieve.drawn, sieve.edge = set(calls.all), training.relief.edge
        return Content(direct, products, None, predict, self.served.terms.fit(sieve.training()))

    def _products(self, training: Training) -> ProductFit:
        inputs = self.runs.inputs(training.points)
        if self._advice is None:
            # An input may be bent if it keeps its sign wherever the prior has mass.
            prior = self._prior
            levels = self._rng.uniform(1e-4, 1 - 1e-4, (len(prior.pdfs), 300))
            spread = np.transpose([pdf.ppf(u) for pdf, u in zip(prior.pdfs, levels, strict=True)])
            spread = self.runs.inputs(np.vstack([spread[prior.allows(spread)], training.points]))
            one_signed = (np.mean(spread > 0, axis=0) > 0.9) | (np.mean(spread < 0, axis=0) > 0.9)
            columns, order = np.arange(inputs.shape[1]), self._plan.options.order
            # How an error in the products shows in χ² is not known here, so none is small enough.
            self._advice = Advice(columns, one_signed & ~prior.periods.any(), order, enough=1e-3)
        values = np.array([call.record()["products"] for call in training.calls])
        advice = training.advising(self._advice)
        fitted = fit_products(inputs, training.weights, values, self.runs.layout, advice)
        self._advice = fitted.fit.advice
        return fitted

    def _slow_chart(self, fitted: ProductFit) -> Any:
        slow, chart = self._plan.slow, fitted.fit.chart
        if chart is not None and chart.inputs == len(slow):
            return lambda points: chart(self.runs.inputs(points))
        return Affine.picking(slow, len(self._prior.names))

    def _precise(self, content: Content) -> Density:
        """The height with real runs of the likelihoods in the place of their terms."""
        total, prior = self.runs.total(content.predict), self._prior
        logpost = prior.times(lambda points: content.direct.loglike(points) + total(points))
        return Target(logpost, prior.natural).height

    def _rough(
        self, content: Content, last: Approximation[Any], training: Training, precise: Density
    ) -> Approximation[Content]:
        """The earlier terms if they still hold, and else new ones."""
        self.served.others = content.direct.loglike
        if served := getattr(last.content, "served", None):
            target, core = self.served.target(served), self._rng.permutation(last.survey.core)
            # A small false mode of the terms escapes a random test, and no exact call can mend it.
            strays = Selector(last, training).stray_points(core)[:STALE_STRAYS]
            points = np.vstack([core[:STALE_RUNS], strays])
            if (
                Errors.between(precise(points), target.height(points), training.relief).rms
                < STALE_MISFIT
            ):
                if content.direct.parts or content.direct.walls:
                    seeds = training.points[training.near]
                    last = replace(last, survey=Survey.of(target, seeds, last.survey, self._rng))
                return Approximation(target, last.survey, replace(content, served=served))
        return self.with_terms(content, last, sharp=False, seeds=training.points[training.near])

    def with_terms(
        self, content: Content, last: Approximation[Any], *, sharp: bool, seeds: Array
    ) -> Approximation[Content]:
        """Fit the served likelihoods anew, starting where the `last` posterior is."""
        level, prior = self.served, self._prior
        least, each = SHARP_RUNS if sharp else ROUGH_RUNS
        budget = max(least, each * count_monomials(level.dimension, 2))
        level.others, level.patience = content.direct.loglike, DERIVED_ROUNDS if sharp else 0
        background = Target(prior.times(content.direct.loglike), prior.natural).height
        core = last.survey.core[-500:]
        start = np.vstack([core[np.argsort(-last.target.height(core))[:10]], seeds])
        calls, first = self.runs.ledger(content.predict, background, start, budget)
        level.terms.anchor(first.record(), first)
        before = Approximation(last.target, last.survey, None)
        inner: Refinement[Any] = Refinement(calls, level, before, self.scales, self._rng)
        return self._refined(inner, content, last, sharp)

    def looked_again(
        self, last: Approximation[Content], sample: Array
    ) -> Approximation[Content] | None:
        """Better served terms, if a long `sample` has left their runs and more can be made."""
        inner = last.content.inner
        if not (inner and inner.can_go_on and inner.stage.selector.strays(sample)):
            return None
        inner.look_again(inner.stage.approximation, sample)
        return self._refined(inner, last.content, last, True)

    def _refined(
        self, inner: Refinement[Any], content: Content, last: Approximation[Any], sharp: bool
    ) -> Approximation[Content]:
        accuracy = SHARP_SHARE * self._plan.options.accuracy if sharp else ROUGH_ACCURACY
        started = time.perf_counter()

        def report(check: Check) -> None:
            if time.perf_counter() - started > QUIET_SECONDS:
                log.info("%d runs of the likelihoods: %s.", check.calls, check.in_words())

        inner.run(Goal(accuracy, self.served.dimension, cheap=True), report)
        found = inner.stage.approximation
        return replace(
            last,
            target=found.target,
            survey=found.survey,
            content=replace(content, served=found.content, inner=inner),
        )
