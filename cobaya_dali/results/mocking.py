"""Mocks about one peak: their minimiser, and the loop that makes the fit hold for them."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.errors import DALIError
from cobaya_dali.fit.fitter import Fit
from cobaya_dali.loop import State, learn, refitted
from cobaya_dali.mocks.goal import MockGoal, MockState, Pilot, Tested
from cobaya_dali.mocks.minimiser import Minimiser
from cobaya_dali.mocks.pieces import experiment_of
from cobaya_dali.mocks.trials import Trials
from cobaya_dali.options import Options
from cobaya_dali.posterior.profile import box_of
from cobaya_dali.results.local_maxima import LocalMaxima
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Mocks

log = logging.getLogger("dali")

# From a minimiser: the mocks that decide a result, and any scouts.
Design = Callable[[Minimiser, np.random.Generator], tuple[Trials, Array]]


def minimiser_of(peak: LocalMaxima, fit: Fit, cloud: Array) -> Minimiser:
    """On `fit`, for points like those of the `cloud` (N, p), the posterior and the calls."""
    prior, walls = peak.data.prior, [t.training.walls for t in fit.stages if t.training and t.walls]
    size = max(Mocks.CLOUD, 2 * len(prior.names) ** 2)
    draws, called = peak.mode.draws[:size], fit.training.points[fit.training.near]
    cloud = np.vstack([draws, cloud[:: len(cloud) // size + 1], called])
    cloud = cloud[prior.allows(cloud)]
    experiment = experiment_of(fit, prior, peak.mode.job.session.adapters, cloud)

    def allows(points: Array) -> Array:
        return prior.allows(points) & ~np.any([one.excludes(points) for one in walls], axis=0)

    lower, upper = np.where(prior.periods > 0, [[-np.inf], [np.inf]], box_of(prior))
    cuts, free = allows if walls or prior.external_names else None, np.ones(len(lower), dtype=bool)
    cloud = np.clip(cloud, lower, upper)
    return Minimiser(
        experiment, lower, upper, cuts, prior.into_bounds, cloud, peak.data.scales, free
    )


def refined(
    peak: LocalMaxima, design: Design, cloud: Array, depth: float, seed: Seed
) -> tuple[LocalMaxima, Pilot, Tested]:
    """With calls at the best fits of mocks until they bear the fit out; and its last test.

    The mocks' truths lie in the `cloud`, up to the `depth` in χ² below the best fit. Where
    mocks would calibrate nothing, a `DALIError` says why.
    """

    def pilot(fit: Fit, around: Array, rng: np.random.Generator) -> Pilot:
        minimiser = minimiser_of(peak, fit, around)
        trials, scouts = design(minimiser, rng)
        unwalled = replace(minimiser, allows=minimiser.allows and peak.data.prior.allows)
        fits = unwalled(trials.xi, trials.larger.points)
        gains = (trials.larger.chi2 - fits.chi2) * ~minimiser.allowed(fits.points)
        beyond = fits.points[np.argsort(-gains)[: np.count_nonzero(gains > Mocks.WALLED_CHI2)]]
        return Pilot(minimiser, trials, scouts, beyond)

    goal = MockGoal(pilot, peak.mode.job.options.accuracy, depth)
    peak = with_regressions(peak, seed)
    state: MockState = State(peak.data, peak.fit, pilot(peak.fit, cloud, seed.rng("pilot")))
    _require_mocks(state.sample, peak.mode.job.options)
    # Runs go to the mocks first, so that no call is spent on the error of a term.
    state = refitted(peak.fitter, goal, state, seed / "first")
    state = learn(peak.objective, peak.fitter, goal, state, seed)
    for tested in state.history:
        log.debug(
            "Mocks were off by %.3g sigma, and by %s in chi2.", tested.in_sigma, tested.errors
        )
    if state.history[-1].in_sigma > Mocks.LARGEST_ERROR:
        raise DALIError(
            "Exact calls do not bear out the surrogate at the mocks' best fits, so the model is no "
            "polynomial over their range: narrow the priors, or sample smoother parameters."
        )
    return replace(peak, data=state.data, fit=state.fit), state.sample, state.history[-1]


def with_regressions(peak: LocalMaxima, seed: Seed) -> LocalMaxima:
    """A Taylor series, or a fit in a chosen order or form, gives way to one that is free."""
    return peak.refitted(peak.mode.draws, seed) if peak.mode.job.options.is_fixed else peak


def share_of_flawed(minimiser: Minimiser, trials: Trials) -> float:
    """Of the information that parts the two models, that in pieces whose mocks are not exact."""
    experiment = minimiser.experiment
    moves = np.square(trials.larger.values - trials.simpler.values).sum(axis=0) * experiment.natural
    return float(moves @ experiment.flawed / (moves.sum() + 1e-300))


def flaws_in_words(minimiser: Minimiser) -> str:
    return "; ".join(f"{name} {flaw}" for name, flaw in minimiser.experiment.flaws.items())


def _require_mocks(pilot: Pilot, options: Options) -> None:
    is_unread = options.is_fixed or not options.read_residuals
    if (share := share_of_flawed(pilot.minimiser, pilot.trials)) > Mocks.FLAWED_SHARE:
        raise DALIError(
            f"No mocks can be drawn where {share:.0%} of the information lies, as "
            f"{flaws_in_words(pilot.minimiser)}. A likelihood that is Gaussian can be a "
            "`GaussianLikelihood` or get a `moments` method, with any covariance; a prior can be "
            "left out of `profile_priors`."
            + " These options may keep it from being read: `order`, `refine`, `read_residuals`."
            * is_unread
        )


def notes_on(peak: LocalMaxima, pilot: Pilot, tested: Tested) -> Iterator[str]:
    minimiser, trials, accuracy = pilot.minimiser, pilot.trials, peak.mode.job.options.accuracy
    stages = (terms.fitter.likelihoods.residuals for terms in peak.fit.stages)
    if read := [name for stage in stages for name, own in stage.items() if own.is_read]:
        yield f"Each square read from {', '.join(read)} scatters as a datum, even a penalty."
    if minimiser.experiment.flaws:
        yield (
            f"The mocks are approximate in {share_of_flawed(minimiser, trials):.0%} of the "
            f"information, as {flaws_in_words(minimiser)}: that part scatters like a Gaussian of "
            "the same curvature."
        )
    if tested.in_sigma > accuracy:
        yield f"Exact calls bear the mocks' best fits out only to {tested.in_sigma:.2f} sigma."
    if tested.is_open:
        yield "Some mocks stop short of where the model fails, so their delta chi2 is too low."
    if tested.failed:
        yield f"The model fails at the best fits of {tested.failed} tested mocks."
