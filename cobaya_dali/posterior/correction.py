"""Correcting the chain of a cheap density with values of the real one."""

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.posterior.hamiltonian import walkers_on
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.quantiles import Marginals, effective_size
from cobaya_dali.posterior.sampling import Chain, run
from cobaya_dali.tuning import MCMC, Importance


def widened_draws(
    target: Target, start: Array, count: int, rng: np.random.Generator, widening: float = 1.0
) -> tuple[Array, Array]:
    """Points from `target` at a mild temperature, times `widening`; and their log-density."""
    temperature = 1 + 0.6 * widening / np.sqrt(start.shape[1])
    walkers = walkers_on(target, start, rng, Importance.WALKERS)
    walkers.settle(temperature)
    # Weights need the true density of the draws, which walkers that still adapt do not have.
    points = run(walkers, max(2 * count, Importance.LEAST_ESS)).points
    points = rng.permutation(points[np.linspace(0, len(points) - 1, count).astype(int)])
    return points, walkers.log_density(points)


def pareto_k(weights: Array) -> float:
    """The shape of the weights' upper tail, by Zhang & Stephens's (2009) estimate."""
    size = int(min(0.2 * len(weights), 3 * np.sqrt(len(weights))))
    ordered = np.sort(weights)
    tail = ordered[-size:] - ordered[-size - 1]
    if size < 5 or tail[size // 4] <= 0:
        return np.inf if effective_size(weights) < len(weights) / 2 else 0.0
    nodes = 30 + int(np.sqrt(size))
    rates = 1 / tail[-1] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * tail[size // 4])
    shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
    fits = size * (np.log(-rates / shapes) - shapes - 1)
    odds = np.exp(fits - fits.max())
    return float(np.log1p(-(odds @ rates) / odds.sum() * tail).mean())


def has_light_tail(weights: Array) -> bool:
    """Weights that are all nearly equal are harmless, whatever the shape of their tail."""
    return (
        effective_size(weights) > 0.7 * len(weights) or pareto_k(weights) < Importance.PARETO_LIMIT
    )


def weighted_error(points: Array, weights: Array) -> float:
    """The largest standard error of a quantile of independent weighted points, in σ."""
    parts = np.array_split(np.arange(len(points)), MCMC.GROUPS)
    quantiles = [Marginals(points[part]).quantiles(weights[part] + 1e-300) for part in parts]
    mean = np.average(points, axis=0, weights=weights)
    width = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights)) + 1e-300
    return float((np.std(quantiles, axis=0, ddof=1) / np.sqrt(MCMC.GROUPS) / width).max())


def reweighted(
    target: Target, logpost: Density, start: Array, count: int, rng: np.random.Generator
) -> Chain:
    """A chain of `logpost` from `count` of its values, at draws from `target` near `start`."""
    points, proposal = widened_draws(target, start, count, rng)
    log_weights = logpost(points) - proposal
    weights = np.exp(log_weights - log_weights.max()) + 1e-300
    # Whole-number weights keep the chain fit for thinning.
    marks = (np.arange(4 * count) + rng.random()) / (4 * count)
    chosen = np.searchsorted(np.cumsum(weights[:-1]) / weights.sum(), marks)
    trusted = has_light_tail(weights)
    error = weighted_error(points, weights) * (1 if trusted else 3)
    return Chain(points[chosen], effective_size(weights), trusted, error)
