"""From the last fits to a surrogate, and its verdict from every error that is known."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cobaya_dali.active.error import (
    assess,
    lowered,
    with_derived,
    with_error,
    with_extrapolation,
)
from cobaya_dali.active.two_stage import Content, Levels
from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import Assessment, in_sigma
from cobaya_dali.core.coverage import Coverage
from cobaya_dali.core.frames import Affine, with_frames
from cobaya_dali.core.surrogate import Derived, Likelihood, Products, Surrogate
from cobaya_dali.evaluate.plan import Plan
from cobaya_dali.evaluate.session import Ledger
from cobaya_dali.fit.derived import expanded_derived
from cobaya_dali.loop import Stage
from cobaya_dali.model.models import params_of
from cobaya_dali.posterior.false_modes import fenced_if_needed
from cobaya_dali.posterior.peak import convex_part, widths_at
from cobaya_dali.posterior.population import Target, peak_of
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.sampling import Chain
from cobaya_dali.taylor.series import Expansion
from cobaya_dali.taylor.steps import largest_scales
from cobaya_dali.theories.expanded_theory import input_table

KEPT_DRAWS = 512


@dataclass(frozen=True, eq=False)
class Built:
    """A build that is done with its calls. `stage` is its last, if it was refined.

    `assessment` is from exact calls alone. `draws` are of `target`, or at least near its peak.
    """

    ledger: Ledger
    plan: Plan
    levels: Levels
    target: Target
    content: Content
    stage: Stage[Content] | None
    assessment: Assessment
    draws: Array
    rng: np.random.Generator
    chain: Chain | None = None
    surrogate: Any = field(default=None)

    @property
    def prior(self) -> Prior:
        return self.ledger.calls.prior

    def finished(self, centre: Array | None, series: Expansion | None = None) -> "Built":
        """With its surrogate, about `centre` or else the peak. `series` is a Taylor expansion."""
        plan, content, prior, rng = self.plan, self.content, self.prior, self.rng
        centre = peak_of(self.target.logpost, self.draws, rng) if centre is None else centre
        # A chosen order or form asks for that series alone, so cheap likelihoods stay outside.
        left = [name for name in plan.cheap if plan.options.is_fixed and not plan.nested]
        held = [content.direct, *([content.served] if content.served and not left else [])]
        widths = widths_at(self.target.logpost, centre, largest_scales(prior))
        fisher = np.sum([terms.fisher(centre, widths) for terms in held], axis=0)
        if any(not spec.adapted for terms in held for spec in terms.specs):
            fisher = convex_part(fisher, widths)
        derived, errors = self._derived(series)
        assessment = with_derived(self.assessment, errors)
        parts = [part for terms in held for part in terms.parts]
        fits = [content.fitted.fit] if content.fitted else [part.fit for part in parts]
        surrogate = Surrogate(
            names=prior.names,
            centre=prior.wrapped(centre),
            fisher=fisher,
            order=max(fit.basis.order for fit in fits),
            form="+".join(dict.fromkeys(part.form for part in parts)),
            n_calls=len(self.ledger.calls.all),
            assessment=assessment,
            params=params_of(plan.model),
            priors=dict(plan.model.info().get("prior") or {}),
            draws=prior.wrapped(rng.permutation(self.draws)[: max(KEPT_DRAWS, 12 * len(centre))]),
            likelihoods=self._likelihoods(held),
            left_exact=tuple(left),
            derived=tuple(derived),
            products=self._products(assessment),
            coverage=self._coverage(served=not left),
            walls=tuple(wall for terms in held for wall in terms.walls),
            provenance={"route": "theory" if plan.nested else "residuals"}
            | ({"steps": series.steps.tolist()} if series else {}),
        )
        if prior.periods.any():
            surrogate = with_frames(surrogate, lambda f: f.wrapped(prior.lower, prior.periods))
        built = replace(self, surrogate=fenced_if_needed(surrogate, prior), assessment=assessment)
        if self.chain:
            return built.with_chain(self.chain, noise=False)
        return built.judged(built.with_terms(assessment), self.draws)

    def _likelihoods(self, held: list[Any]) -> tuple[Likelihood, ...]:
        adapters, plan = self.ledger.pool.model.adapters, self.plan
        found = {like.name: like for terms in held for like in terms.likelihoods(adapters)}
        alone = {name for name in plan.cheap if not adapters.get(name) and not plan.nested}
        return tuple(
            replace(found[n], cheap=n in alone) for n in plan.model.likelihood if n in found
        )

    def _derived(self, series: Expansion | None) -> tuple[list[Derived], dict[str, float]]:
        levels, content, parts = self.levels, self.content, list[Derived]()
        errors: dict[str, float] = {}
        if self.stage:
            parts, errors = levels.direct.derived(self.stage.training, self.draws)
        elif series:
            parts = expanded_derived(levels.direct.outputs, series.fit, content.direct.calls)
        if content.served and content.served.training:
            more, others = levels.served.derived(content.served.training, self.draws)
            return [*parts, *more], errors | others
        return parts, errors

    def _products(self, assessment: Assessment) -> Products | None:
        products, fitted = self.content.products, self.content.fitted
        if products is None or fitted is None or self.stage is None:
            return products
        training, chart = self.stage.training, fitted.fit.chart
        assert chart is not None
        region = training.coverage(lambda points: chart(self.levels.runs.inputs(points)))
        if training.walls.maps:
            reason = (
                "The theory fails beside the posterior, where its expansion answers all the same."
            )
            assessment = lowered(assessment, "approximate", reason)
        return replace(
            products, coverage=Coverage(region.frame.after(chart)), assessment=assessment
        )

    def _coverage(self, served: bool) -> tuple[Coverage, ...]:
        content, count = self.content, len(self.prior.names)
        regions = []
        if self.stage:
            slow = [Affine.picking(self.plan.slow, count)] if self.plan.nested else []
            regions += [(self.stage.training, chart) for chart in (*content.direct.charts, *slow)]
        if served and content.served and content.served.training:
            regions += [(content.served.training, chart) for chart in content.served.charts]
        return tuple(Coverage(t.coverage(chart).frame.after(chart)) for t, chart in regions)

    @property
    def of_terms(self) -> Assessment | None:
        """The verdict of the runs on the terms that were fitted to them."""
        inner = self.content.inner
        return assess(inner.checks, self.levels.served.dimension, fixed=False) if inner else None

    def with_terms(self, assessment: Assessment) -> Assessment:
        """Add the error of the terms that were fitted to runs."""
        if (own := self.of_terms) is None:
            return assessment
        reason = (
            f"The fit to {', '.join(self.levels.runs.names)} is {own.verdict}: DALISampler "
            "corrects its chain for that, and DALITheory can serve the real likelihoods."
        )
        assessment = with_error(assessment, own.error or 0.0, reason)
        if assessment.misfit is not None:
            assessment = replace(
                assessment, misfit=float(np.hypot(assessment.misfit, own.misfit or 0))
            )
        return assessment if own.verdict == "reliable" else lowered(assessment, own.verdict, reason)

    def judged(self, assessment: Assessment, points: Array, *, terms: bool = True) -> "Built":
        """With the verdict that remains of `assessment` once the sample `points` has been seen.

        Unless it is a sample of the `terms`, only the exact calls need to cover it.
        """
        prior, outside = self.prior, np.zeros(len(points), dtype=bool)
        if self.stage:
            outside = self.stage.selector.outside(points)
            if terms and self.content.inner:
                outside |= self.content.inner.stage.selector.outside(points)
        for component in self.plan.model.components:
            if isinstance(inner := getattr(component, "surrogate", None), Surrogate):
                is_theory = component in self.plan.model.theory.values()
                outside = outside | _outside_of(inner, is_theory, prior, points)
                if (
                    verdict := (inner.of_products if is_theory else inner.of_terms).verdict
                ) != "reliable":
                    reason = f"The surrogate in {component} is itself {verdict}: rebuild it."
                    assessment = lowered(assessment, verdict, reason)
        assessment = with_extrapolation(assessment, points, outside)
        return replace(self, surrogate=replace(self.surrogate, assessment=assessment))

    def with_chain(self, chain: Chain, *, noise: bool) -> "Built":
        """With the verdict for `chain`. Its Monte Carlo `noise` counts if it is the result."""
        assessment = self.with_terms(self.assessment)
        return self.judged(with_own_error(assessment, chain, noise), chain.points)


def with_own_error(assessment: Assessment, chain: Chain, noise: bool) -> Assessment:
    if not chain.converged:
        reason = (
            f"Its chain has not converged (effective size {chain.ess:.0f}): sample the file with a "
            "nested sampler."
        )
        return lowered(with_error(assessment, chain.error, reason), "approximate", reason)
    reason = f"Its chain is short, and may be off by {in_sigma(chain.error)}: raise `ess`."
    return with_error(assessment, chain.error, reason) if noise else assessment


def _outside_of(inner: Surrogate, is_theory: bool, prior: Prior, points: Array) -> Array:
    """For a surrogate that the model itself serves."""
    products = inner.products if is_theory else None
    values = input_table(
        [prior.column(n, points) for n in (products.inputs if products else inner.names)]
    )
    if products:
        return (
            products.coverage.outside(values) if products.coverage else np.zeros(len(points), bool)
        )
    return inner.outside(values)
