"""The test of a simpler model within the run's own: Δχ², its p-value and the Bayes factor."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, logsumexp

from cobaya_dali.arrays import Array
from cobaya_dali.core.significance import in_sigmas
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.objective import points_of
from cobaya_dali.mocks.goal import Pilot, Tested
from cobaya_dali.mocks.minimiser import Minimiser
from cobaya_dali.mocks.trials import Ratio, Tail, Trials
from cobaya_dali.posterior.evidence import Evidence, integral
from cobaya_dali.posterior.nested import Nested
from cobaya_dali.posterior.normalisation import external_mass
from cobaya_dali.posterior.peak import widths_at
from cobaya_dali.posterior.population import Target, scatter_about
from cobaya_dali.posterior.profile import ignored_priors
from cobaya_dali.posterior.sampling import sample
from cobaya_dali.progress import Progress
from cobaya_dali.results import mocking
from cobaya_dali.results.best_fit import Maxima
from cobaya_dali.results.local_maxima import SIMPLER, LocalMaxima, chi2_of
from cobaya_dali.seeds import Seed
from cobaya_dali.tuning import Maximisation, Mocks

# An entry of <output>.tests.json.
Entry = dict[str, Any]

SEVERAL_MODES = (
    "The likelihood has separate peaks, between which a mock's best fit may jump: narrow the "
    "priors to one of them."
)


def with_simpler(maxima: Maxima, values: Mapping[str, float]) -> tuple[Maxima, int]:
    """With the simpler model's best fit about each peak that reaches it; and which has the best."""
    found, refusals = dict[int, float](), []
    for index, peak in enumerate(maxima.peaks):
        try:
            peak = peak.with_nested(Nested(peak.data.prior, values), maxima.seed / SIMPLER / index)
        except DALIError as error:
            refusals.append(error)
        else:
            maxima, found[index] = maxima.with_peak(index, peak), chi2_of(peak.row(peak.simpler))
    if not found:
        raise refusals[0]
    return maxima, min(found, key=found.__getitem__)


def wilks(maxima: Maxima, peak: LocalMaxima, values: Mapping[str, float]) -> Entry:
    """What the two best fits alone give."""
    prior, best, simpler = peak.data.prior, maxima.best("likelihood"), peak.row(peak.simpler)
    names = [*peak.mode.job.plan.model.likelihood, *prior.counted_chi2(peak.mode.draws[:1])]
    delta = max(chi2_of(simpler) - chi2_of(best), 0.0)
    notes = list(ignored_priors(prior, peak.mode.draws))
    if SIMPLER in peak.unconfirmed:
        notes.append(
            "The simpler model's best fit is not confirmed, so delta chi2 may be too high."
        )
    steps = np.diag(Mocks.CUT_PROBE * peak.data.scales)
    sides = [prior.allows(prior.into_bounds(peak.simpler.point + s)) for s in (steps, -steps)]
    if bounded := [n for n in values if not np.all(sides, axis=0)[prior.names.index(n)]]:
        notes.append(f"Wilks' theorem does not hold, as {', '.join(bounded)} is on a bound or cut.")
    p_wilks = float(chdtrc(len(values), delta))
    return {
        "fixed": dict(values),
        "delta_chi2": delta,
        "delta_chi2_error": float(np.hypot(Maximisation.UNDERCUT_CHI2, np.sqrt(2) * peak.noise)),
        "by_likelihood": {n: simpler[f"chi2__{n}"] - best[f"chi2__{n}"] for n in names},
        "best_fit": {name: simpler[name] for name in prior.names},
        **dict.fromkeys(("p_value", "p_error", "sigma", "sigma_error")),
        "p_wilks": p_wilks,
        "sigma_wilks": in_sigmas(p_wilks),
        **dict.fromkeys(("log_bayes", "log_bayes_error")),
        "notes": notes,
    }


def calibrated(peak: LocalMaxima, entry: Entry, seed: Seed) -> tuple[LocalMaxima, Entry]:
    """The `entry` with the p-value from mocks, and the `peak` as those have refined it."""
    nested, level = Nested(peak.data.prior, entry["fixed"]), entry["delta_chi2"]
    truth, options = peak.simpler.point, peak.mode.job.options

    def ratio_of(minimiser: Minimiser, scouts: Array) -> Ratio:
        candidates = np.vstack(
            [minimiser.cloud[:: len(minimiser.cloud) // Mocks.PILOT + 1], scouts]
        )
        return Ratio(minimiser, ~nested.is_free, truth, candidates)

    def design(minimiser: Minimiser, rng: np.random.Generator) -> tuple[Trials, Array]:
        ratio = ratio_of(minimiser, scouts := _scouts(peak, minimiser, nested, rng))
        trials = ratio.towards(level, ratio.plain(Mocks.PILOT, rng), Mocks.PILOT, rng)
        # The many mocks below the real Δχ² count only as far as an error may lift them.
        shortfalls = np.maximum(level - trials.delta_chi2, 0)
        return replace(trials, weights=trials.weights * np.exp(-shortfalls / 2)), scouts

    peak, pilot, tested = mocking.refined(peak, design, truth[None], level, seed)
    tail = _tail(ratio_of(pilot.minimiser, pilot.scouts), pilot, level, options.mocks, seed)
    if tail.hits(level) < Mocks.FEWEST_HITS:
        raise DALIError(f"Too few of {len(tail.values)} mocks reach its delta chi2. Raise `mocks`.")
    p_value, error = _with_error(tail, level, entry["delta_chi2_error"], tested)
    notes = mocking.notes_on(peak, pilot, tested)
    edges = np.linspace(0, 1.5 * max(level, np.quantile(tail.values, 0.9), 1), Mocks.BINS + 1)
    shares = np.histogram(tail.values, edges, weights=tail.weights)[0] / len(tail.values)
    return peak, entry | {
        "p_value": p_value,
        "p_error": error,
        "sigma": in_sigmas(p_value),
        "sigma_error": in_sigmas(p_value) - in_sigmas(min(p_value + error, 1.0)),
        "mocks": len(tail.values),
        "checks": {"surrogate": tested.delta_chi2, "exact": tested.delta_chi2 + tested.errors},
        "histogram": {"edges": edges, "shares": shares},
        "notes": [*entry["notes"], *notes],
    }


def _scouts(
    peak: LocalMaxima, minimiser: Minimiser, nested: Nested, rng: np.random.Generator
) -> Array:
    """Posterior draws, but all over the prior in the parameters that the simpler model ignores.

    A line without amplitude has no place, so a mock may find one anywhere.
    """
    prior, real = peak.data.prior, minimiser.experiment.observed[None]
    points = np.vstack([peak.simpler.point, peak.mode.draws[: Mocks.TESTS]])
    slopes = minimiser.slopes(minimiser.at(points, real)) * minimiser.experiment.natural
    there, *usual = np.linalg.norm(slopes, axis=2)
    if not (is_idle := nested.is_free & (there < Mocks.IDLE * np.median(usual, axis=0))).any():
        return points[:0]
    draws = rng.permutation(peak.mode.draws)[: Mocks.PILOT]
    points = np.where(is_idle, prior.into_bounds(prior.draw(len(draws), rng)), draws)
    return points[prior.allows(points)]


def _tail(ratio: Ratio, pilot: Pilot, level: float, count: int | None, seed: Seed) -> Tail:
    """From so many mocks, or else from as many as the p-value at `level` needs."""
    tail, last = Tail(np.empty(0), np.empty(0)), pilot.trials
    with Progress("Mocks", most := count or Mocks.MOST, "mocks") as bar:
        while size := min(Mocks.BATCH, most - bar.done):
            last = ratio.towards(level, last, size, seed.rng(bar.done))
            tail = tail.plus(last)
            bar.update(size)
            p_value, error = tail.beyond(level)
            if not count and bar.done >= Mocks.FEWEST and error < Mocks.PRECISION * p_value:
                break
    return tail


def _with_error(tail: Tail, level: float, error: float, tested: Tested) -> tuple[float, float]:
    """The p-value. Its error is that of the count, of the real Δχ², and of the mocks' own."""
    p_value, counting = tail.beyond(level)
    if level < Mocks.SAME_CHI2:
        return p_value, counting
    changes = np.array([tail.beyond(level - miss)[0] for miss in tested.errors]) - p_value
    scouted, real = (tail.beyond(level + own)[0] - p_value for own in (tested.scouted, error))
    errors = [counting, changes.mean(), changes.std() / np.sqrt(len(changes)), scouted, real]
    return p_value, float(np.linalg.norm(errors))


def evidence_of(
    peak: LocalMaxima, values: Mapping[str, float], surrogate: Surrogate, seed: Seed
) -> Evidence:
    """ln Z of the simpler model. Exact calls in its posterior correct and test the fit's."""
    nested, rng, fit = Nested(peak.data.prior, values), seed.rng("evidence"), peak.fit
    if not nested.is_free.any():
        return Evidence(float(peak.simpler.loglikes.sum()), peak.noise / 2)
    prior, start = nested.prior, peak.simpler.point[nested.is_free]
    target = Target(prior.times(lambda free: fit.loglike(nested.whole(free))), prior.natural)
    near = scatter_about(start, widths_at(target.logpost, start, prior.widths), target.logpost, rng)
    # One fit may span two peaks, of which the larger model's posterior shows the other.
    guesses = nested.guesses(peak.mode.draws[: len(near)])[:, nested.is_free]
    near = np.vstack([near, guesses[target.logpost(guesses) > np.median(target.logpost(near))]])
    chain = sample(target, near, Mocks.EVIDENCE_ESS, rng, settled=True)
    found = integral(target, chain.points, rng)
    calls = peak.objective(nested.whole(rng.choice(chain.points, Mocks.TESTS, replace=False)))
    misses = np.array([-np.inf if call.failure else call.loglikes.sum() for call in calls])
    misses -= fit.loglike(points_of(calls))
    params = {**surrogate.params, **{name: {"value": value} for name, value in values.items()}}
    simpler = replace(
        surrogate, names=prior.names, params=params, draws=prior.wrapped(chain.points)
    )
    mass = external_mass(simpler, rng, trusted=True)
    if not (chain.converged and np.abs(misses).max() < Mocks.LARGEST_MISS):
        raise DALIError(
            "The fit does not hold over the simpler model's posterior. Run that model by itself, "
            "with `evidence` and `reuse`."
        )
    error = np.linalg.norm([found.error, mass.error, misses.std(ddof=1) / np.sqrt(len(misses))])
    correction = logsumexp(misses) - np.log(len(misses))
    return Evidence(float(found.log_z - mass.log_z + correction), float(error))
