"""Many Metropolis walkers on a vectorised density, with proposals learnt from all of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.errors import DALIError
from cobaya_dali.posterior.guide import Guide
from cobaya_dali.posterior.mixture import Mixture
from cobaya_dali.posterior.natural import Natural
from cobaya_dali.posterior.tails import hidden_shifts, past_ends
from cobaya_dali.posterior.transport import TransportMap
from cobaya_dali.tuning import MCMC

# A bend overflows far from where it was learnt. Such a proposal is simply rejected.
QUIET: Any = {"all": "ignore"}


@dataclass(frozen=True)
class Target:
    """A log-posterior, and its prior's `natural` coordinates. A `costly` one gets fewer walkers.

    One that has a `guide` is sampled with its gradient. A height above its `ceiling` is not to be
    believed, and ends a chain.
    """

    logpost: Density
    natural: Natural | None = None
    costly: bool = False
    guide: Guide | None = None
    ceiling: float = np.inf

    @classmethod
    def of_height(cls, height: Density, natural: Natural) -> "Target":
        return cls(lambda points: height(points) - natural.volume(points), natural)

    def in_natural(self, y: Array) -> Array:
        if self.natural is None:
            return self.logpost(y)
        points, volume = self.natural.back(y)
        return self.logpost(points) + volume

    def height(self, points: Array) -> Array:
        """The density in natural coordinates, which says better where the mass is."""
        return self.logpost(points) + (self.natural.volume(points) if self.natural else 0.0)

    def to_natural(self, points: Array) -> Array:
        return self.natural(points) if self.natural else points

    def from_natural(self, y: Array) -> Array:
        flat = y.reshape(-1, y.shape[-1])
        return self.natural.back(flat)[0].reshape(y.shape) if self.natural else y


class Walkers(ABC):
    """`size` walkers on `target`, spread from the points `start`."""

    # The autocorrelation time past which they adapt again, and the steps that are many.
    slow, long_steps = MCMC.SLOW, MCMC.LONG_STEPS

    def __init__(self, target: Target, start: Array, rng: np.random.Generator, size: int) -> None:
        self.target, self._rng = target, rng
        y = target.to_natural(rng.permutation(start)[: 2 * size])
        values = target.in_natural(y)
        if 0 < len(np.unique(y[np.isfinite(values)], axis=0)) <= start.shape[1]:
            # So few points span no volume for the walkers to spread from.
            best = y[np.nanargmax(values)]
            y = scatter_about(best, 1e-3 * y.std(axis=0) + 1e-9 * abs(best), target.in_natural, rng)
            values = target.in_natural(y)
        alive = np.flatnonzero(np.isfinite(values))
        if len(np.unique(values[alive])) <= start.shape[1] >= len(np.unique(y[alive], axis=0)):
            raise DALIError(
                "The posterior is zero at nearly every starting point. Check that the priors "
                "include the region where the surrogate was built."
            )
        chosen = np.resize(alive, size)
        self._y, self._values = y[chosen], values[chosen]
        self._temperature, self.acceptance = 1.0, 1.0

    @property
    def points(self) -> Array:
        return self.target.from_natural(self._y)

    @abstractmethod
    def settle(self, temperature: float = 1.0, patience: int = 30) -> None:
        """Burn in and adapt the proposals, until the walkers' spread stops changing."""

    @abstractmethod
    def adapt(self, y: Array, values: Array, *, patch: bool = False) -> None:
        """Learn from steps of the walkers. To `patch` is to cover thin tails too, at a cost."""

    @abstractmethod
    def steps(self, count: int) -> tuple[Array, Array]:
        """The walkers' natural coordinates (count, N, p) and log-densities after each step."""

    def log_density(self, points: Array) -> Array:
        """That which they sample at their temperature, up to a constant."""
        heights = self.target.height(points)
        return heights / self._temperature - (heights - self.target.logpost(points))

    def spread(self) -> None:
        """Settle for a long chain."""
        self.settle()

    def ends_early(self, y: Array, values: Array) -> bool:
        """Whether the steps stop short of where the density goes."""
        return False

    def beyond(self, y: Array, least: float) -> Array:
        """Where the density is still high, past ends of `y` that may hide a shift of `least`."""
        lowest = float(np.quantile(self._values, MCMC.CONTOUR))
        return past_ends(self.target.in_natural, y, lowest, least, self._rng)

    def draw(self, count: int) -> Array:
        """About `count` points. Successive ones are correlated."""
        y, _ = self.steps(-(-count // len(self._y)))
        return self.target.from_natural(y).reshape(-1, y.shape[-1])


class Population(Walkers):
    def __init__(self, target: Target, start: Array, rng: np.random.Generator, size: int) -> None:
        super().__init__(target, start, rng, max(size, 12 * start.shape[1]))
        self._components, self._share, self._is_thin = 1, 0.5, False
        self._seen = np.empty((0, start.shape[1] + 1))

    def settle(self, temperature: float = 1.0, patience: int = 30) -> None:
        if temperature < self._temperature:
            self._cool(temperature)
        self._temperature = temperature
        self._drop_strays()
        self.adapt(self._y[None], self._values[None])
        previous = summary_of(self._y[None], self._values[None])
        growths = 0
        while patience > 0:
            y, values = (part[MCMC.STRETCH // 3 :] for part in self.steps(MCMC.STRETCH))
            strays = self._drop_strays()
            self.adapt(*((self._y[None], self._values[None]) if strays else (y, values)))
            now = summary_of(y, values)
            change = (np.abs(now - previous) / now[1]).max() * np.sqrt(len(self._y))
            if growths < MCMC.MOST_GROWTHS * (temperature >= 1) and self.ends_early(y, values):
                # The two ways to straighten suit different ridges, so they take turns.
                growths += 1
                self._is_thin = growths % (2 * MCMC.GROWTH_TURN) < MCMC.GROWTH_TURN
            elif change < MCMC.SETTLED and self.acceptance > MCMC.POOR_ACCEPTANCE and not strays:
                return
            else:
                patience -= 1
            previous = now

    def spread(self) -> None:
        """Settle; and again, with walkers moved out, if the density goes on past an abrupt end.

        A bend that is learnt from the walkers goes wrong just past the last of them, so their own
        moves can halt on a curved ridge while it is still high. It is not for tempered walkers,
        which it would lead far down, and from there into a fit's false modes.
        """
        self.settle()
        beyond = self.beyond(self._y, MCMC.HALTED)
        if len(beyond) and hidden_shifts(self._y, beyond).max() > MCMC.HALTED:
            beyond = self._rng.permutation(beyond)[: int(MCMC.MOVED_OUT * len(self._y))]
            rows = self._rng.permutation(len(self._y))[: len(beyond)]
            self._y[rows], self._values[rows] = beyond, self.target.in_natural(beyond)
            self.settle()

    @np.errstate(**QUIET)
    def ends_early(self, y: Array, values: Array) -> bool:
        """Whether the steps stop short on a thin ridge, which goes on beyond the learnt bend.

        There they end abruptly and high, no bound is near, and a straight step inwards falls off.
        """
        y, values = y.reshape(-1, y.shape[-1]), values.ravel() / self._temperature
        y, values = y[:: len(y) // 4000 + 1], values[:: len(y) // 4000 + 1]
        count, typical = max(len(y) // 50, 8), np.median(values)
        # In the parameters themselves, the vertex of a bend would look like such an end.
        for along in self._map(y).T:
            order = np.argsort(along)
            for rows in (order[:count], order[-count:]):
                if np.ptp(along[rows]) > 0.3 * along.std() or np.median(values[rows]) < typical - 2:
                    continue
                step = 0.2 * (y[rows].mean(axis=0) - y.mean(axis=0))
                out, back = (self.target.in_natural(y[rows] + s) for s in (step, -step))
                if (
                    np.isfinite(out).mean() > 0.9
                    and np.median(back) / self._temperature < typical - MCMC.THIN
                ):
                    return True
        return False

    def _cool(self, temperature: float) -> None:
        """Resample towards a lower temperature, as far as that leaves many different walkers."""
        log_weights = (self._values - self._values.max()) * (
            1 / temperature - 1 / self._temperature
        )
        while (weights := np.exp(log_weights)).sum() ** 2 < len(weights) / 5 * (weights @ weights):
            log_weights *= 0.7
        marks = (np.arange(len(weights)) + self._rng.random()) / len(weights)
        chosen = np.searchsorted(np.cumsum(weights[:-1]) / weights.sum(), marks)
        self._y, self._values = self._y[chosen], self._values[chosen]

    @np.errstate(**QUIET)
    def adapt(self, y: Array, values: Array, *, patch: bool = False) -> None:
        dimension = y.shape[-1]
        rows = np.dstack([y, values]).reshape(-1, dimension + 1)
        rows = rows[self._rng.permutation(len(rows))[: max(MCMC.REMEMBERED, 40 * dimension**2)]]
        if not np.ptp(rows[:, :-1], axis=0).all():
            # Walkers that a steep slope has herded onto one point give the proposals no size.
            sizes = MCMC.SMALLEST_SPREAD * (np.abs(rows[:, :-1]) + MCMC.SMALLEST_SPREAD)
            rows[:, :-1] += sizes * self._rng.normal(size=sizes.shape)
        recent = rows[: max(MCMC.LEARNT, 40 * dimension**2)]
        self._seen = np.vstack([rows, self._seen[: 2 * MCMC.REMEMBERED]])
        many = patch and dimension > MCMC.MOST_DRIVERS and self.acceptance < MCMC.GOOD_ACCEPTANCE
        self._map = TransportMap(recent[:, :-1], many or self._is_thin)
        self._cloud = self._map(recent[:, :-1])
        if self.acceptance < MCMC.GOOD_ACCEPTANCE:
            self._components = min(2 * self._components + 1, MCMC.MOST_COMPONENTS)
        self._mixture = Mixture.fitted(self._cloud, self._components, self._rng)
        if patch:
            heights = recent[:, -1] / self._temperature
            typical = float(np.median(heights - self._mixture.log_density(self._cloud)))
            seen = np.vstack([self._seen, np.column_stack([self._y, self._values])])
            mapped = self._map(seen[:, :-1])
            near = (np.abs(mapped) < 1e6).all(axis=1)
            if not near.any():
                return
            self._mixture = self._mixture.patched(
                mapped[near], seen[near, -1] / self._temperature, typical
            )

    @np.errstate(**QUIET)
    def steps(self, count: int) -> tuple[Array, Array]:
        rng, mixture, size = self._rng, self._mixture, len(self._y)
        chain, heights = np.empty((count, *self._y.shape)), np.empty((count, size))
        z = self._map(self._y)
        proposal, accepted, nudged = mixture.log_density(z), 0.0, 0.0
        # Jumps anywhere in the mixture cross rings and gaps; short moves reach what it lacks.
        # Where most jumps fail, as in many dimensions, partial ones keep the walkers moving.
        jumping = int(size * MCMC.JUMPING[0 if self.acceptance > MCMC.POOR_ACCEPTANCE else 1])
        whole = jumping if self.acceptance > MCMC.FAIR_ACCEPTANCE else jumping // 4 + 1
        for step in range(count):
            jumpers, others = np.split(rng.permutation(size), [jumping])
            trial = np.empty_like(z)
            trial[jumpers[:whole]] = mixture.draw(whole, rng)
            if len(part := jumpers[whole:]):
                shares = np.minimum(self._share * np.exp(0.4 * rng.normal(size=len(part))), 1)
                trial[part] = mixture.nudged(z[part], shares, rng)
            trial[others] = z[others] + self._short_moves(len(others))
            y, proposed = self._map.back(trial), mixture.log_density(trial)
            values = self.target.in_natural(y)
            odds = (values - self._values) / self._temperature
            odds[jumpers] += proposal[jumpers] - proposed[jumpers]
            moved = -rng.standard_exponential(size) < odds
            self._y[moved], self._values[moved] = y[moved], values[moved]
            z[moved], proposal[moved] = trial[moved], proposed[moved]
            chain[step], heights[step] = self._y, self._values
            accepted += moved[jumpers[:whole]].mean() / count
            nudged += moved[part].mean() / count if len(part) else MCMC.NUDGE_ACCEPTANCE / count
        self.acceptance = accepted
        self._share = float(
            np.clip(self._share * np.exp(nudged - MCMC.NUDGE_ACCEPTANCE), 0.02, 0.9)
        )
        return chain, heights

    def _short_moves(self, count: int) -> Array:
        """Differences of two learnt points, at lengths down to a thirtieth of the usual one."""
        rng, dimension = self._rng, self._cloud.shape[1]
        one, other = self._cloud[rng.integers(len(self._cloud), size=(2, count))]
        lengths = (
            MCMC.SHORT_MOVE
            / np.sqrt(dimension)
            * MCMC.SHORTEST_MOVE ** -(rng.random((count, 1)) ** 2)
        )
        return lengths * (one - other + 0.1 * rng.standard_normal((count, dimension)))

    def _drop_strays(self) -> bool:
        source = without_strays(self._values / self._temperature, self._y.shape[1], self._rng)
        self._y, self._values = self._y[source], self._values[source]
        return bool(np.mean(source != np.arange(len(source))) > 0.01)


def without_strays(heights: Array, dimension: int, rng: np.random.Generator) -> Array:
    """Each walker's own index, or another's if it is stuck far below any typical point."""
    # Measuring from this rank leaves enough walkers to span every direction.
    high = np.sort(heights)[-max(min(4 * dimension, len(heights) // 2), len(heights) // 20)]
    stray = high - heights > MCMC.STRAY_DEPTH + MCMC.STRAY_DEPTH_EACH * dimension
    source = np.arange(len(heights))
    source[stray] = rng.choice(source[~stray], stray.sum())
    return source


def summary_of(y: Array, values: Array) -> Array:
    both = np.dstack([y, values])
    return np.array([both.mean(axis=(0, 1)), both.std(axis=(0, 1)) + 1e-300])


def scatter_about(
    centre: Array, widths: Array, logpost: Density, rng: np.random.Generator, count: int = 512
) -> Array:
    """Starting points near `centre` at which `logpost` is finite."""
    points = np.tile(centre, (count, 1))
    waiting = np.arange(count)
    for attempt in range(100):
        trial = centre + 0.9**attempt * widths * rng.normal(size=(len(waiting), len(centre)))
        found = np.isfinite(logpost(trial))
        points[waiting[found]] = trial[found]
        waiting = waiting[~found]
        if not len(waiting):
            break
    return points
