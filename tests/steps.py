"""Objectives and states made from plain functions, to test one step without a Cobaya model."""

from dataclasses import replace

import numpy as np
from scipy import stats
from support import SHIFT

from cobaya_dali.active.coverage import Cover
from cobaya_dali.active.posterior_goal import PosteriorGoal, first_state
from cobaya_dali.active.stopping import Aim
from cobaya_dali.evaluate.cache import Cache
from cobaya_dali.evaluate.objective import Objective
from cobaya_dali.evaluate.plan import Spec
from cobaya_dali.fit.data import Data
from cobaya_dali.fit.expansion import FitOptions
from cobaya_dali.fit.fitter import DirectFitter
from cobaya_dali.fit.likelihoods import Likelihoods
from cobaya_dali.fit.terms import TermFitter
from cobaya_dali.loop import refitted
from cobaya_dali.posterior.draws import Draws
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.sampling import ChainLength
from cobaya_dali.seeds import Seed

SEED = Seed(SHIFT)
GAUSSIAN = stats.norm.ppf(np.linspace(0.0005, 0.9995, 4000))[:, None]


def flat_prior(*bounds):
    params = {f"p{j}": {"prior": list(pair)} for j, pair in enumerate(bounds)}
    return Prior(list(params), params, {}, trusted=True)


def objective_of(residuals, prior, limit=np.inf):
    """ln L = -|residuals(point)|² / 2. The model fails where they are not finite."""

    def source(points, first):
        for index, point in enumerate(points):
            own = np.asarray(residuals(point), dtype=float)
            record = {"loglikes": np.array([-own @ own / 2]), "like/residuals": own}
            failure = {"failure": np.array("no answer")}
            yield index, (record if np.isfinite(own).all() else failure) | {"seconds": np.array(0)}

    return Objective(Cache(source), prior, limit=limit)


def likelihoods_about(centre, *, black_box=False):
    spec = Spec("like", 0, np.arange(len(centre.point)), not black_box)
    return Likelihoods([spec]).anchored(centre.record(), centre)


def fitter_for(objective, *, black_box=False):
    columns = np.arange(len(objective.prior.names))
    likelihoods = likelihoods_about(objective.best, black_box=black_box)
    options = FitOptions(columns, objective.prior.lower >= 0)
    return DirectFitter(TermFitter(likelihoods, options, "auto", (), columns), objective.prior)


def goal_for(objective, accuracy=0.05):
    return PosteriorGoal(Aim(accuracy, len(objective.prior.names)), ChainLength(2000, accuracy))


def guessed_state(objective, centre, width=1.0):
    """Before any fit: the guess is a round Gaussian."""
    prior, points = (
        objective.prior,
        centre + width * SEED.rng("guess").normal(size=(2000, len(centre))),
    )
    guess = Target(prior.times(lambda x: -np.square((x - centre) / width).sum(axis=1) / 2))
    points, data = (
        points[prior.allows(points)],
        Data(objective.calls, prior, np.full(len(centre), width)),
    )
    return first_state(
        data, guess, Draws(points, points, points), fitter_for(objective).terms.unfitted(), SEED
    )


def fitted_state(objective, points, *, black_box=False):
    """After a fit to calls at `points`, which count as drawn.

    It has no round in its history, so it is like a fit to another run's calls: see `is_primed`.
    """
    calls = objective(points)
    state = guessed_state(objective, objective.best.point)
    data = Data(objective.calls, objective.prior, state.data.scales, frozenset(calls))
    state = type(state)(data, state.fit, state.sample)
    return refitted(fitter_for(objective, black_box=black_box), goal_for(objective), state, SEED)


def on_a_line(*places):
    """A standard normal, with calls at `places`, and a sample without noise."""
    state = fitted_state(objective_of(lambda x: x, flat_prior((-9, 9))), np.array(places)[:, None])
    draws = replace(state.sample.draws, core=GAUSSIAN, wide=GAUSSIAN)
    return replace(
        state, sample=replace(state.sample, draws=draws, cover=Cover.of(state.fit, GAUSSIAN))
    )
