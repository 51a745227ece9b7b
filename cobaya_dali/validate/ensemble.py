"""emcee on an exact likelihood, with emcee's own moves.

It shares no proposal and no stopping rule with the sampler that it judges, so that the two do not
miss the same tail. Keep it so: import nothing from `posterior/` here.
"""

from dataclasses import dataclass

import emcee
import numpy as np
from emcee.moves import DEMove, KDEMove, Move, StretchMove

from cobaya_dali.arrays import Array, Density
from cobaya_dali.errors import DALIError
from cobaya_dali.progress import Progress

# Half of them must outline a ring or a banana for the other half's `KDEMove`.
WALKERS = 256
# emcee trusts an autocorrelation time only from a chain this many times longer.
TRUSTED_LENGTH = 50
# Each temperature, and the most rounds spent at it. The first widens a Gaussian four times.
SCHEDULE = ((16.0, 2), (4.0, 2), (1.0, 15))
# Kernel widths in units of the walkers' spread: for a single peak, a banana and a thin ring.
BANDWIDTHS = (0.5, 0.2, 0.08)
# The steps that each move takes in a round of the burn-in, to show how far it carries walkers.
TRIAL_STEPS = 4
# The least share of the steps for each of the stretch and DE moves, which alone reach new ground.
LOCAL_SHARE = 0.15
# What the burn-in usually takes.
BURN_IN_STEPS = 140


@dataclass(frozen=True, eq=False)
class ExactChain:
    """Equally weighted points, walker after walker. `history`: (steps, autocorrelation time)."""

    points: Array
    logpost: Array
    ess: float
    history: list[tuple[int, float]]
    converged: bool


def expected_calls(dimension: int, ess: int) -> int:
    """Roughly, from Gaussians: the autocorrelation time grows once the kernels stop helping."""
    return WALKERS * BURN_IN_STEPS + max(5, 4 * (dimension - 3)) * max(
        ess, WALKERS * TRUSTED_LENGTH
    )


class Ensemble:
    """Walkers on `logpost`, spread from the points `start`."""

    def __init__(self, logpost: Density, start: Array, rng: np.random.Generator) -> None:
        self._logpost, self._rng = logpost, rng
        self.size = max(WALKERS, 8 * start.shape[1])
        points = rng.permutation(start)[: self.size]
        values = logpost(points)
        if len(alive := np.flatnonzero(np.isfinite(values))) <= start.shape[1]:
            raise DALIError(
                "The exact model fails wherever the surrogate has its posterior. Check the input."
            )
        chosen = np.resize(alive, self.size)
        self._points, self._values, self._temperature = points[chosen], values[chosen], 1.0
        # emcee's `DESnookerMove` is left out, since it gets the variance of a Gaussian wrong.
        self._moves: list[Move] = [StretchMove(), DEMove(), *map(KDEMove, BANDWIDTHS)]
        self._shares = np.ones(len(self._moves))

    def anneal(self) -> None:
        """Heat the walkers, cool them until their spread stops changing, and weigh the moves."""
        for temperature, rounds in SCHEDULE:
            self._set_temperature(temperature)
            previous = np.array(np.inf)
            for _ in range(rounds):
                reach = np.array([self._reach_of(move) for move in self._moves])
                replaced = self._replace_strays()
                both = np.column_stack([self._points, self._values])
                now = np.array([both.mean(axis=0), both.std(axis=0) + 1e-300])
                # The means of two independent ensembles differ by √(2 / size) σ, by chance.
                change = (np.abs(now - previous) / now[1]).max() * np.sqrt(self.size / 2)
                if change < 3 and not replaced:
                    break
                previous = now
        # The fourth power gives nearly all to the best move, unless another is about as good.
        self._shares = (1 - 2 * LOCAL_SHARE) * reach**4 / max((reach**4).sum(), 1e-300)
        self._shares[:2] += LOCAL_SHARE

    def run(self, ess: int, max_steps: int) -> ExactChain:
        """Run until the effective sample size is `ess`, or for `max_steps` steps."""
        chain, values = np.empty((0, *self._points.shape)), np.empty((0, self.size))
        history, tau, moves = [], 1.0, list(zip(self._moves, self._shares.tolist(), strict=True))
        with Progress("Exact chain", ess, "samples") as bar:
            while True:
                more = self._steps(moves, min(max(50, len(chain) // 8), max_steps - len(chain)))
                chain, values = np.vstack([chain, more[0]]), np.vstack([values, more[1]])
                # A few points in each autocorrelation time are enough to measure it.
                stride = max(int(tau / 5), 1)
                history.append((len(chain), tau := stride * _autocorrelation_time(chain[::stride])))
                reached = self.size * len(chain) / tau
                bar.update(max(min(int(reached), ess) - bar.done, 0))
                converged = reached >= ess and len(chain) >= TRUSTED_LENGTH * tau
                if converged or len(chain) >= max_steps:
                    break
        thin = max(int(tau / 2), 1)
        points = chain[::thin].swapaxes(0, 1).reshape(-1, chain.shape[-1])
        return ExactChain(points, values[::thin].T.ravel(), reached, history, converged)

    def _reach_of(self, move: Move) -> float:
        """The mean square jump of a move, in σ², in the parameter in which that is least."""
        before = self._points
        chain = np.vstack([before[None], self._steps([(move, 1.0)], TRIAL_STEPS)[0]])
        jumps = np.square(np.diff(chain, axis=0)).mean(axis=(0, 1))
        return float((jumps / (chain.var(axis=(0, 1)) + 1e-300)).min())

    def _steps(self, moves: list[tuple[Move, float]], steps: int) -> tuple[Array, Array]:
        temperature = self._temperature
        sampler = emcee.EnsembleSampler(
            *self._points.shape,
            lambda points: self._logpost(points) / temperature,
            moves=moves,
            vectorize=True,
        )
        sampler.random_state = np.random.RandomState(self._rng.integers(2**31)).get_state()
        start = emcee.State(self._points, log_prob=self._values / temperature)
        try:
            sampler.run_mcmc(start, steps, skip_initial_state_check=True)
        except np.linalg.LinAlgError:
            if not any(isinstance(move, KDEMove) for move, _ in moves):
                raise
            # Walkers on a very thin ridge give the kernels no covariance.
            return self._steps([(DEMove(), 1.0), (StretchMove(), 1.0)], steps)
        chain, values = sampler.get_chain(), sampler.get_log_prob() * temperature
        self._points, self._values = chain[-1], values[-1]
        return chain, values

    def _set_temperature(self, temperature: float) -> None:
        """On cooling, the lower half of the walkers is thinned out as its density falls.

        Otherwise those that the heat has carried far into a heavy tail would linger there.
        """
        gain = max(1 / temperature - 1 / self._temperature, 0)
        falls = gain * (np.median(self._values) - self._values)
        self._replace(falls > self._rng.standard_exponential(self.size))
        self._temperature = temperature

    def _replace_strays(self) -> bool:
        """Walkers in a worthless local peak would never come back."""
        heights, dimension = self._values / self._temperature, self._points.shape[1]
        # A Gaussian has less than 1e-8 of its mass so far below its highest tenth.
        self._replace(stray := heights < np.quantile(heights, 0.9) - (20 + dimension))
        return bool(stray.any())

    def _replace(self, dropped: Array) -> None:
        source = np.arange(self.size)
        source[dropped] = self._rng.choice(source[~dropped], dropped.sum())
        self._points, self._values = self._points[source], self._values[source]


def _autocorrelation_time(chain: Array) -> float:
    """emcee's estimate, or that from the scatter between walkers if it is longer.

    emcee centres each walker on its own mean, so it is blind to walkers in separate modes. Ranks
    stand for the values, so that a heavy tail needs no variance (Vehtari et al. 2021).
    """
    flat = chain.reshape(-1, chain.shape[-1])
    ranks = flat.argsort(axis=0).argsort(axis=0).reshape(chain.shape) / len(flat)
    # The distance from the median shows how fast the widths mix.
    traits = np.dstack([ranks, np.abs(ranks - 0.5)])
    with np.errstate(invalid="ignore", divide="ignore"):
        within = emcee.autocorr.integrated_time(traits, tol=0)
    between = len(chain) * traits.mean(axis=0).var(axis=0) / traits.var(axis=(0, 1))
    return float(max(np.nan_to_num(within, nan=len(chain)).max(), between.max(), 1))
