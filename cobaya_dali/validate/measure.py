"""Measuring a surrogate against the exact posterior."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.model import Model

from cobaya_dali.active.noise import smooth_part
from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import RELIABLE_ERROR, verdict_for, verdict_for_misfit, worst
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.objective import Call, Objective
from cobaya_dali.evaluate.session import calling
from cobaya_dali.files.store import SUFFIX, Record
from cobaya_dali.fit.errors import DepthScale, Errors, posterior_edge
from cobaya_dali.fit.residuals import Residuals
from cobaya_dali.forecast.derive import in_parameters
from cobaya_dali.likelihoods.adapters import OwnMoments
from cobaya_dali.model.models import params_of, prior_of
from cobaya_dali.options import Options
from cobaya_dali.posterior.circle import middles_of
from cobaya_dali.posterior.peak import slope_at, widths_at
from cobaya_dali.posterior.population import Target, scatter_about
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.sampling import Chain, sample
from cobaya_dali.tuning import MCMC
from cobaya_dali.validate import reference as references
from cobaya_dali.validate.compare import Shifts, Summary
from cobaya_dali.validate.ensemble import expected_calls
from cobaya_dali.validate.reference import Reference
from cobaya_dali.validate.served import target_of

log = logging.getLogger("dali")

LONGEST_UNASKED_RUN = 3600.0
APPLICABILITY_CALLS = 32
IDENTITY_CALLS = 8
# An r.m.s. error in χ² that cannot move a quantile of a Gaussian by more than 0.14 σ.
NEGLIGIBLE_MISFIT = 0.1
COMPARED_POINTS = 1500


@dataclass(frozen=True)
class Request:
    """Which reference to use. `kind` None means emcee, unless that would take hours."""

    kind: str | None = None
    chains: str | None = None
    burn_in: float | None = None
    calls: int = 300
    ess: int = MCMC.DEFAULT_ESS
    max_steps: int = 20_000


@dataclass(frozen=True, eq=False)
class Method:
    """An approximate posterior, measured against the reference."""

    chain: Chain
    summary: Summary
    shifts: Shifts
    seconds: float


@dataclass(frozen=True, eq=False)
class Validation:
    """`chi2` holds the exact and the surrogate's Δχ² at the reference's points."""

    surrogate: Surrogate
    prior: Prior
    params: Mapping[str, Any]
    reference: Reference
    methods: dict[str, Method]
    chi2: tuple[Array, Array]
    misfit: float
    applicability: dict[str, dict[str, float]]

    @property
    def verdict(self) -> str:
        """`unchecked` where the reference is too weak to tell."""
        shifts, by_shape = self.methods["dali"].shifts, verdict_for_misfit(self.misfit)
        certain = float(np.abs(shifts.values * shifts.significant).max())
        if (known := worst(verdict_for(certain), by_shape)) != "reliable":
            return known
        sharp = max(shifts.error, shifts.noise.max()) <= RELIABLE_ERROR
        # Chains have noisy quantiles, but the χ² at their points is exact.
        matches = self.reference.kind == "chains" and self.misfit <= NEGLIGIBLE_MISFIT
        return "reliable" if self.reference.converged and (sharp or matches) else "unchecked"


def validate(
    model: Model, surrogate: Surrogate, request: Request, options: Options, folder: Path
) -> Validation | None:
    """Compare `surrogate` with `model`, which is yet uncalled. Other MPI ranks get None."""
    prior = prior_of(model)
    if set(prior.names) != set(surrogate.names):
        raise DALIError(
            f"The surrogate is of {', '.join(surrogate.names)}, but the input samples "
            f"{', '.join(prior.names)}. Give the input that it was built from."
        )
    surrogate = in_parameters(surrogate, prior.names)
    own = [name for name, like in model.likelihood.items() if OwnMoments.accepts(like)]
    root, options = (
        folder / f"reference{SUFFIX}",
        replace(options, max_calls=None, read_residuals=False),
    )
    with calling(model, options, root, expand=False) as session:
        if session is None or (store := session.cache.store) is None:
            return None
        # Streams apart from the build's, so that the reference's points are new to the fit.
        rng, exact_rng = (np.random.default_rng([options.seed, stream]) for stream in (2, 3))
        # No sampler here crosses a periodic parameter's bounds, so they move out of the way.
        prior = prior.centred_on(middles_of(prior, surrogate.draws))
        objective = Objective(session.cache, prior, Prior.__call__)
        surrogate = replace(
            surrogate,
            centre=prior.into_bounds(surrogate.centre),
            draws=prior.into_bounds(surrogate.draws),
        )
        existing = request.chains and references.by_chains(
            request.chains, prior, request.burn_in, exact_rng
        )
        centre = objective.call_of(session.begin([surrogate.centre], "Check the input."))
        if existing:
            _require_same_posterior(objective, existing, rng)
        elif request.kind != "importance":
            _announce_cost(objective, session.pool.size, surrogate, request)
        target = target_of(session, prior, surrogate)
        sampled = {
            "fisher": _timed_chain(_fisher_target(surrogate, prior, target), surrogate, prior, rng),
            "dali": _timed_chain(target, surrogate, prior, rng),
        }
        points = sampled["dali"][0].points
        if existing:
            reference = existing
        elif request.kind == "importance":
            reference = references.by_importance(
                objective, target, points, request.calls, exact_rng
            )
        else:
            reference = references.by_emcee(
                session.pool, prior, points, store.folder, request.ess, request.max_steps, exact_rng
            )
        applicability = _applicability(objective, session.shared, centre, own, reference, rng)
    methods = {}
    for name, (chain, seconds) in sampled.items():
        summary = Summary.of(prior.nearest_to(reference.middle, chain.points))
        paired = name == "dali" and reference.kind == "importance"
        methods[name] = Method(
            chain, summary, Shifts.between(summary, reference.summary, paired), seconds
        )
    chi2, rms = _chi2_at(reference, target, rng)
    misfit = smooth_part(rms, surrogate.assessment.scatter)
    return Validation(
        surrogate, prior, params_of(model), reference, methods, chi2, misfit, applicability
    )


def _require_same_posterior(
    objective: Objective, chains: Reference, rng: np.random.Generator
) -> None:
    """A few exact calls show whether the chains sampled this input."""
    rows = rng.permutation(len(chains.points))[:IDENTITY_CALLS]
    exact = np.array([call.height for call in objective(chains.points[rows])])
    mismatch = 2 * np.ptp(exact - chains.logpost[rows]) if np.isfinite(exact).all() else np.inf
    if mismatch > 1.5:
        raise DALIError(
            f"The chains are not of this input: at {len(rows)} of their points, its chi2 differs "
            f"from theirs by up to {mismatch:.3g}. Give the input that made them."
        )


def _announce_cost(
    objective: Objective, workers: int, surrogate: Surrogate, request: Request
) -> None:
    # The first call of a model is slow, so a few more are timed.
    timed = (
        objective(surrogate.draws[objective.prior.allows(surrogate.draws)][:3]) or objective.calls
    )
    count = expected_calls(len(surrogate.names), request.ess)
    seconds = min(call.answer.seconds for call in timed) * count / workers
    log.info("emcee on the exact likelihood will take about %s.", in_time_units(seconds))
    if seconds > LONGEST_UNASKED_RUN:
        advice = (
            f"emcee on the exact likelihood would take about {in_time_units(seconds)}. Cheaper: "
            "`--reference importance --calls 300`, or `--chains ROOT` if you have chains."
        )
        if request.kind is None:
            raise DALIError(f"{advice} To run it all the same, give `--reference emcee`.")
        log.warning(advice)


def in_time_units(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.{int(seconds < 10)}f} s"


def _fisher_target(surrogate: Surrogate, prior: Prior, target: Target) -> Target:
    """The Gaussian at the centre. It keeps the slope that a prior or a bound leaves there."""
    centre = np.clip(surrogate.centre, prior.lower, prior.upper)
    steps = 1e-3 * widths_at(target.logpost, centre, prior.largest_scales)
    slope = slope_at(target.logpost, centre, steps)[1] - slope_at(prior, centre, steps)[1]
    # A forecast has no slope but that of the fit's noise, and none along a null direction.
    values, vectors = np.linalg.eigh(surrogate.fisher * np.outer(steps, steps))
    root = vectors * np.sqrt(np.clip(values, 0, None))
    pull = np.linalg.lstsq(root, slope, rcond=1e-5)[0]

    def loglike(points: Array) -> Array:
        return -np.square((points - centre) / steps @ root - pull).sum(axis=1) / 2

    return Target(prior.times(loglike), prior.natural)


def _timed_chain(
    target: Target, surrogate: Surrogate, prior: Prior, rng: np.random.Generator
) -> tuple[Chain, float]:
    started = time.perf_counter()
    start = surrogate.draws[prior.allows(surrogate.draws)]
    if len(start) < len(surrogate.draws) / 4:
        start = scatter_about(surrogate.centre, surrogate.draws.std(axis=0), target.logpost, rng)
    ess = MCMC.DEFAULT_ESS if target.costly else 3 * MCMC.DEFAULT_ESS
    return sample(target, start, ess, rng, settled=False), time.perf_counter() - started


def _chi2_at(
    reference: Reference, target: Target, rng: np.random.Generator
) -> tuple[tuple[Array, Array], float]:
    """Both Δχ² at some of the reference's points, and the r.m.s. of their difference."""
    rows = rng.permutation(np.flatnonzero(np.isfinite(reference.logpost)))[:COMPARED_POINTS]
    exact, cheap = reference.logpost[rows], target.logpost(reference.points[rows])
    # Users' chains may be normalised otherwise.
    offsets = (exact - cheap)[np.isfinite(cheap)]
    cheap += np.median(offsets) if len(offsets) else 0.0
    volume = target.natural.volume(reference.points[rows]) if target.natural else 0.0
    scale = DepthScale((exact + volume).max(), posterior_edge(reference.points.shape[1]))
    rms = Errors.between(exact + volume, cheap + volume, scale).rms
    return (2 * (exact.max() - exact), 2 * (exact.max() - cheap)), rms


def _applicability(
    objective: Objective,
    shared: Record,
    centre: Call,
    names: list[str],
    reference: Reference,
    rng: np.random.Generator,
) -> dict[str, dict[str, float]]:
    """For each varying covariance, the largest of the two figures over draws of the posterior."""
    pieces = [Residuals(name, 0, shared, centre) for name in names]
    frames = {piece: piece.frame for piece in pieces if piece.frame}
    if not frames:
        return {}
    points = rng.choice(
        reference.points, APPLICABILITY_CALLS, p=reference.weights / reference.weights.sum()
    )
    answers = [centre, *(call for call in objective(points) if not call.failure)]
    figures = {}
    for piece, frame in frames.items():
        trace, eigenvalue = np.abs([frame.applicability(piece.moments(c)[1]) for c in answers]).max(
            axis=0
        )
        figures[piece.name] = {"trace": float(trace), "eigenvalue": float(eigenvalue)}
    return figures
