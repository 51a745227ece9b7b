"""Sampling and error measures for the references. Nothing here uses the product."""

import json
from pathlib import Path

import emcee
import numpy as np

HERE = Path(__file__).parent
CACHE = HERE / "cache"
EXAMPLES = HERE.parent / "yaml_examples"
REFERENCES = HERE / "references"
FIGURES = HERE.parent / "docs" / "figures"
LEVELS = (0.025, 0.16, 0.84, 0.975)


def long_chain(logpost, start, *, ess, seed, block=2000):
    """Run emcee on a vectorised density from the walkers `start` to an effective size `ess`."""
    walkers, dim = start.shape
    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.StretchMove(), 0.2)]
    moves.append((emcee.moves.DEMove(gamma0=1.0), 0.1))
    sampler = emcee.EnsembleSampler(walkers, dim, logpost, vectorize=True, moves=moves)
    sampler.random_state = np.random.RandomState(seed).get_state()
    state = sampler.run_mcmc(start, block)
    sampler.reset()
    thin = 10
    while True:
        state = sampler.run_mcmc(state, block // thin, thin_by=thin)
        tau = max(1.0, sampler.get_autocorr_time(tol=0).max())
        if sampler.iteration > 50 * tau and sampler.iteration * walkers / tau > ess:
            return sampler.get_chain(flat=True)


def summarise(points, weights=None):
    """The quantiles, shape (4, p), and standard deviations of a sample."""
    weights = np.ones(len(points)) if weights is None else weights
    quantiles = []
    for column in points.T:
        order = np.argsort(column)
        cumulative = np.cumsum(weights[order]) - weights[order] / 2
        quantiles.append(np.interp(np.array(LEVELS) * weights.sum(), cumulative, column[order]))
    mean = np.average(points, axis=0, weights=weights)
    sigma = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    return {"quantiles": np.transpose(quantiles), "sigma": sigma, "mean": mean}


def error(summary, reference):
    """The largest shift of any quantile, in the reference's standard deviations."""
    shift = np.asarray(summary["quantiles"]) - np.asarray(reference["quantiles"])
    return float(np.max(np.abs(shift) / np.asarray(reference["sigma"])))


def halves_error(points, weights=None):
    """A sample's own error: half the distance between its two halves."""
    weights = np.ones(len(points)) if weights is None else weights
    first, second = (
        summarise(points[part], weights[part]) for part in np.array_split(np.arange(len(points)), 2)
    )
    return error(first, second) / 2


def save_reference(name, summary, own_error, method):
    """Write `references/<name>.json`."""
    record = {key: np.round(value, 8).tolist() for key, value in summary.items()}
    record.update(own_error=round(own_error, 3), method=method)
    REFERENCES.mkdir(exist_ok=True)
    (REFERENCES / f"{name}.json").write_text(json.dumps(record) + "\n")
    print(name, "sigma", np.round(summary["sigma"], 5), "own error", record["own_error"])


def load_reference(name):
    return json.loads((REFERENCES / f"{name}.json").read_text())
