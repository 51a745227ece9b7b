"""The issues of a mode that its loop's own checks do not show."""

from dataclasses import replace

import numpy as np

from cobaya_dali.active.coverage import Cover
from cobaya_dali.active.diagnostics import PosteriorState
from cobaya_dali.active.two_stage import TwoStageFit
from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import RELIABLE_ERROR, in_sigma, verdict_for
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.files.store import TIMED_OUT
from cobaya_dali.fit.fitter import Fit
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.sampling import Chain
from cobaya_dali.results.job import Job
from cobaya_dali.theories.expanded_theory import input_table
from cobaya_dali.tuning import Covering
from cobaya_dali.verdict.assess import assess
from cobaya_dali.verdict.extrapolation import extrapolation
from cobaya_dali.verdict.issues import Code, Grounds, Issue


def derived_issues(state: PosteriorState) -> list[Issue]:
    issues = []
    for terms in state.fit.stages:
        for name, error in terms.derived.errors(state.sample.draws.core).items():
            facts = {"name": name, "error": in_sigma(error)}
            if error == np.inf:
                issues.append(Issue(Code.DERIVED_UNDEFINED, limit="approximate", facts=facts))
            elif error > RELIABLE_ERROR:
                issues.append(Issue(Code.DERIVED, limit=verdict_for(error), facts=facts))
    return issues


def timeout_issues(job: Job, state: PosteriorState, rng: np.random.Generator) -> list[Issue]:
    """Whether a wall that calls or runs have made by hanging cuts the posterior."""
    prior, sample = state.data.prior, state.sample.draws.core
    hung = [call.point for call in state.data.calls if (call.failure or "").startswith(TIMED_OUT)]
    if not (hung := [*hung, *job.session.server.timed_out]):
        return []
    for walls in (terms.training.walls for terms in state.fit.stages if terms.training):
        is_theirs = walls.votes(prior.into_bounds(np.array(hung))).any()
        if is_theirs and walls.crossings(sample, prior, rng)[1].mean() > Covering.OUTSIDE_WARNING:
            return [Issue(Code.TIMEOUTS, limit="approximate")]
    return []


def with_terms(grounds: Grounds, fit: Fit) -> Grounds:
    """With the error of the terms that were fitted to runs."""
    if not (isinstance(fit, TwoStageFit) and fit.grounds):
        return grounds
    own = assess(fit.grounds)
    if grounds.misfit is not None:
        grounds = replace(grounds, misfit=float(np.hypot(grounds.misfit, own.misfit or 0)))
    facts = {"names": ", ".join(fit.runs.names), "verdict": own.verdict}
    return grounds.plus(Issue(Code.TERMS, own.error or 0.0, own.verdict, facts))


def chain_issues(chain: Chain, *, is_result: bool) -> list[Issue]:
    """Its Monte Carlo noise counts only if it `is_result`, and does not just check a file."""
    if not chain.converged:
        return [Issue(Code.CHAIN_UNCONVERGED, chain.error, "approximate", {"ess": chain.ess})]
    return [Issue(Code.CHAIN_NOISE, chain.error)] if is_result else []


def sample_issues(job: Job, state: PosteriorState, points: Array, *, of_terms: bool) -> list[Issue]:
    """For a sample `points`. Unless it is one `of_terms`, only the exact calls need to cover it."""
    fit, model, issues = state.fit, job.plan.model, []
    outside = Cover.of(fit, points).outside if job.options.refine else np.zeros(len(points), bool)
    if of_terms and isinstance(fit, TwoStageFit) and fit.inner:
        outside = outside | Cover.of(fit.inner.fit, points).outside
    for component in model.components:
        if isinstance(served := getattr(component, "surrogate", None), Surrogate):
            is_theory = component in model.theory.values()
            outside = outside | _outside_of(served, is_theory, state.data.prior, points)
            verdict = (served.of_products if is_theory else served.of_terms).verdict
            if verdict != "reliable":
                facts = {"component": component, "verdict": verdict}
                issues.append(Issue(Code.INHERITED, limit=verdict, facts=facts))
    return [*issues, *extrapolation(points, outside)]


def _outside_of(served: Surrogate, is_theory: bool, prior: Prior, points: Array) -> Array:
    """For a surrogate that the model itself serves."""
    products = served.products if is_theory else None
    values = input_table(
        [prior.column(n, points) for n in (products.inputs if products else served.names)]
    )
    if products is None:
        return served.outside(values)
    return products.coverage.outside(values) if products.coverage else np.zeros(len(points), bool)
