"""A chain of a vectorised density: its stopping rule, and its own error."""

from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from cobaya_dali.arrays import Array
from cobaya_dali.core.assessment import DEFAULT_ACCURACY, MEASURED_ERROR
from cobaya_dali.posterior.hamiltonian import walkers_on
from cobaya_dali.posterior.population import Target, Walkers
from cobaya_dali.posterior.quantiles import LEVELS
from cobaya_dali.posterior.tails import hidden_shifts
from cobaya_dali.progress import Progress
from cobaya_dali.tuning import MCMC


@dataclass(frozen=True, eq=False)
class Chain:
    """Equally weighted points, walker after walker, with no burn-in.

    `error` is what the chain itself may be off by, in σ. If it has met `summits` (k, p) above its
    target's ceiling, it was given up there.
    """

    points: Array
    ess: float
    converged: bool
    error: float
    summits: Array | None = None


@dataclass(frozen=True)
class ChainLength:
    """An effective size `ess`; or without one, as much as the `accuracy` in σ needs."""

    ess: int | None
    accuracy: float

    def chain(
        self, target: Target, start: Array, rng: np.random.Generator, *, settled: bool
    ) -> Chain:
        finer = float(np.clip(DEFAULT_ACCURACY / self.accuracy, 1, MCMC.FINEST)) ** 2
        usual = int((1 if target.costly or target.guide else 2) * MCMC.DEFAULT_ESS * finer)
        chain = sample(target, start, self.ess or usual, rng, settled=settled)
        excess = chain.error / max(self.accuracy, DEFAULT_ACCURACY / MCMC.FINEST)
        # A chain that fell short of its size is slow, and a second one would fall short too.
        if self.ess or excess < 1 or not chain.converged or chain.ess < 0.9 * usual:
            return chain
        longer = int(usual * min(2 * excess**2, MCMC.LONGEST_CHAIN))
        return sample(target, chain.points, longer, rng, settled=True)


def wide_temperature(dimension: int) -> float:
    """A temperature at which a sample reaches about 2 σ further than the posterior."""
    return 1 + 4 / np.sqrt(dimension)


def sample(
    target: Target, start: Array, ess: int, rng: np.random.Generator, *, settled: bool
) -> Chain:
    """A chain of `target`. Unless `start` is a `settled` sample of it, walkers are heated first."""
    with threadpool_limits(1):
        size = int(
            np.clip(
                ess // MCMC.SAMPLES_EACH,
                MCMC.FEWEST_WALKERS,
                MCMC.MOST_WALKERS[0 if target.costly else 1],
            )
        )
        walkers = walkers_on(target, start, rng, size)
        for temperature in (wide_temperature(start.shape[1]),) if settled else MCMC.HOT:
            walkers.settle(temperature, patience=3 if settled else 15)
        walkers.spread()
        chain = run(walkers, ess)
    if chain.converged or chain.summits is not None or not target.guide:
        return chain
    # No trajectory crosses the gap between two modes, and the population's jumps do.
    other = sample(replace(target, guide=None), chain.points, ess, rng, settled=True)
    return min(chain, other, key=lambda one: one.error)


def run(walkers: Walkers, ess: int) -> Chain:
    """Run settled walkers until the effective sample size is `ess`, or they are found too slow."""
    y, values = walkers.steps(4)
    with Progress("Sampling", ess, "samples") as bar:
        for restart in range(MCMC.RESTARTS + 1):
            walkers.adapt(y, values, patch=True)
            y, values = walkers.steps(2 * MCMC.TRUSTED_LENGTH)
            while True:
                if (is_high := values > walkers.target.ceiling).any():
                    points = walkers.target.from_natural(y.swapaxes(0, 1)).reshape(-1, y.shape[-1])
                    summits = walkers.target.from_natural(y[is_high][np.argsort(-values[is_high])])
                    return Chain(points, values.shape[1], False, MEASURED_ERROR, summits)
                tau, (steps, size) = time_between_walkers(y), values.shape
                bar.update(max(min(int(steps * size / tau), ess) - bar.done, 0))
                needed = tau * max(ess / size, MCMC.TRUSTED_LENGTH)
                slow = tau > walkers.slow * 2**restart and restart < MCMC.RESTARTS
                longest = max(
                    walkers.long_steps * max(1, ess / size / 100), MCMC.TRUSTED_LENGTH * tau
                )
                needed = min(needed, longest, MCMC.MOST_STEPS * max(1, ess / size / 100))
                if steps >= needed or slow:
                    break
                more = walkers.steps(int(np.clip(1.05 * needed - steps, 4, steps)))
                y, values = np.vstack([y, more[0]]), np.vstack([values, more[1]])
            if steps >= needed or not slow:
                break
    points = walkers.target.from_natural(y[:: max(int(tau / 1.5), 1)])
    converged, error = steps >= MCMC.TRUSTED_LENGTH * tau, _own_error(points)
    error = max(error, _missing_tail(walkers, y))
    if walkers.ends_early(y, values):
        converged, error = False, max(error, MCMC.SHORT_RIDGE_ERROR / 3)
    if not converged:
        # Walkers that have not crossed the posterior may not have reached all of it either.
        error = max(3 * error, 3 * tau / steps)
    kept = points.swapaxes(0, 1).reshape(-1, y.shape[-1])
    return Chain(kept, steps * size / tau, converged, error)


def _missing_tail(walkers: Walkers, y: Array) -> float:
    """The shift, in σ, from tails in which the steps `y` stop while the density is still high."""
    y = y[:: y[..., 0].size // MCMC.TAIL_POINTS + 1].reshape(-1, y.shape[-1])
    if not len(beyond := walkers.beyond(y, MCMC.LEAST_TAIL)):
        return 0.0
    return float(hidden_shifts(*map(walkers.target.from_natural, (y, beyond))).max())


def without_excursions(chain: Array) -> Array:
    """One rare excursion far out would set the variance, and say little about any contour."""
    return np.clip(
        chain, *np.percentile(chain[:: chain[..., 0].size // 4000 + 1], [1, 99], axis=(0, 1))
    )


def time_between_walkers(chain: Array) -> float:
    """The autocorrelation time from the scatter of walkers' means, which sees separate modes.

    A trajectory that swings a walker from x to -x moves no quantile, so that of |x| counts too.
    """
    chain, times = without_excursions(chain), [1.0]
    for _ in ("as it is", "folded"):
        chain -= chain.mean(axis=(0, 1))
        spread = np.maximum(np.square(chain).mean(axis=(0, 1)), 1e-300)
        times.append(len(chain) * (np.square(chain.mean(axis=0)).mean(axis=0) / spread).max())
        np.abs(chain, out=chain)
    return float(max(times))


def _own_error(points: Array) -> float:
    """The largest standard error of a quantile, or its drift if that is more, in σ."""
    points = points[
        :: len(points) // max(MCMC.ERROR_STEPS, MCMC.ERROR_POINTS // points.shape[1]) + 1
    ]

    def quantiles(parts: list[Array]) -> Array:
        flat = (part.reshape(-1, part.shape[-1]) for part in parts)
        return np.array([np.quantile(part, LEVELS, axis=0) for part in flat])

    # A heavy tail's variance is mostly chance, and would hide the error of its quantiles.
    ends = np.percentile(points, [0.05, 99.95], axis=(0, 1))
    width = np.maximum(np.clip(points, *ends).std(axis=(0, 1)), 1e-300)
    noise = quantiles(np.array_split(points, MCMC.GROUPS, axis=1)).std(axis=0, ddof=1) / np.sqrt(
        MCMC.GROUPS
    )
    early, late = quantiles(np.array_split(points, 2))
    return float((np.maximum(noise, np.abs(late - early) - 6 * noise) / width).max())
