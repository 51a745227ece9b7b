"""From the last fit of a mode to the surrogate that a file holds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cobaya_dali.active.diagnostics import PosteriorState
from cobaya_dali.active.two_stage import TwoStageFit
from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import Coverage
from cobaya_dali.core.frames import Affine, with_frames
from cobaya_dali.core.surrogate import Derived, Likelihood, Products, Surrogate
from cobaya_dali.fit.fitter import Fit
from cobaya_dali.fit.terms import Terms
from cobaya_dali.model.models import params_of
from cobaya_dali.posterior.false_modes import fenced_if_needed
from cobaya_dali.posterior.hamiltonian import peak_of
from cobaya_dali.posterior.peak import convex_part, widths_at
from cobaya_dali.results.job import Job
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Resources
from cobaya_dali.verdict.assess import assess
from cobaya_dali.verdict.issues import Code, Grounds, Issue


def assembled(
    job: Job,
    state: PosteriorState,
    grounds: Grounds,
    centre: Array | None,
    derived: Sequence[Derived],
    seed: Seed,
) -> Surrogate:
    """About `centre`, or else the peak. It has `derived` ones beside those of its terms."""
    plan, fit, prior, draws = job.plan, state.fit, state.data.prior, state.sample.draws.core
    centre = peak_of(fit.target, draws, seed.rng("peak")) if centre is None else centre
    # A chosen order or form asks for that series alone, so cheap likelihoods stay outside.
    left = [name for name in plan.cheap if plan.options.is_fixed and not plan.nested]
    held = [fit.terms] if left else fit.stages
    widths = widths_at(fit.target.logpost, centre, prior.largest_scales)
    fisher = np.sum([terms.fisher(centre, widths) for terms in held], axis=0)
    if plan.read or any(terms.fitter.likelihoods.has_black_box for terms in held):
        fisher = convex_part(fisher, widths)
    parts = [part for terms in held for part in terms.parts]
    emulator = fit.emulator if isinstance(fit, TwoStageFit) else None
    expansions = [emulator.fit.fit] if emulator else [part.fit for part in parts]
    kept = seed.rng("kept").permutation(draws)[
        : max(Resources.KEPT_DRAWS, Resources.KEPT_DRAWS_EACH * len(centre))
    ]
    surrogate = Surrogate(
        names=prior.names,
        centre=prior.wrapped(centre),
        fisher=fisher,
        order=max(expansion.basis.order for expansion in expansions),
        form="+".join(dict.fromkeys(part.form for part in parts)),
        n_calls=len(state.data.calls),
        assessment=assess(grounds),
        params=params_of(plan.model),
        priors=dict(plan.model.info().get("prior") or {}),
        draws=prior.wrapped(kept),
        likelihoods=_likelihoods(job, held),
        left_exact=tuple(left),
        derived=(*derived, *(part for terms in fit.stages for part in terms.derived.parts)),
        products=_products(fit, grounds),
        coverage=_coverage(job, held),
        walls=tuple(wall for terms in held for wall in terms.walls),
        provenance={"route": "theory" if plan.nested else "residuals"},
    )
    if prior.periods.any():
        surrogate = with_frames(surrogate, lambda frame: frame.wrapped(prior.lower, prior.periods))
    return fenced_if_needed(surrogate, prior, seed.rng("fence"))


def _likelihoods(job: Job, held: Sequence[Terms]) -> tuple[Likelihood, ...]:
    adapters, plan = job.session.adapters, job.plan
    found = {like.name: like for terms in held for like in terms.saved(adapters)}
    alone = {name for name in plan.cheap if not adapters.get(name) and not plan.nested}
    return tuple(replace(found[n], cheap=n in alone) for n in plan.model.likelihood if n in found)


def _products(fit: Fit, grounds: Grounds) -> Products | None:
    if not (isinstance(fit, TwoStageFit) and fit.emulator):
        return None
    if (regression := fit.emulator.regression) is None:
        return fit.emulator.products
    transform = regression.transform
    region = fit.training.region(lambda points: transform(fit.runs.inputs(points)))
    if fit.training.walls.maps:
        grounds = grounds.plus(Issue(Code.THEORY_FAILS, limit="approximate"))
    coverage = Coverage(region.frame.after(transform))
    return replace(fit.emulator.products, coverage=coverage, assessment=assess(grounds))


def _coverage(job: Job, held: Sequence[Terms]) -> tuple[Coverage, ...]:
    """The region of each regression's calls, and that of the emulator's."""
    regions = [(terms.training, one) for terms in held for one in terms.transforms]
    if job.plan.nested:
        regions.append(
            (held[0].training, Affine.picking(job.plan.slow, len(job.session.prior.names)))
        )
    return tuple(Coverage(t.region(one).frame.after(one)) for t, one in regions if t)
