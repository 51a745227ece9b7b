"""Many walkers of Hamiltonian Monte Carlo (Neal 2011), which move together as arrays.

A guide gives the force, in the parameters that it has not integrated out. The others are drawn
anew at the end of each trajectory, and Metropolis's test on the whole target takes or leaves both.
"""

from dataclasses import replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.posterior.guide import Field, Guide, Landscape
from cobaya_dali.posterior.population import (
    QUIET,
    Population,
    Target,
    Walkers,
    summary_of,
    without_strays,
)
from cobaya_dali.tuning import HMC, MCMC


class Hamiltonian(Walkers):
    """Walkers on `target`, spread from the points `start`."""

    slow, long_steps = HMC.SLOW, HMC.LONG_STEPS

    def __init__(
        self, target: Target, guide: Guide, start: Array, rng: np.random.Generator
    ) -> None:
        size = max(HMC.WALKERS, HMC.WALKERS_EACH * (start.shape[1] - len(guide.integrable(start))))
        super().__init__(target, start, rng, size)
        self._guide, self._step = guide, HMC.FIRST_STEP
        self._seen: tuple[list[Array], list[Array]] = ([], [])

    def settle(self, temperature: float = 1.0, patience: int = 30) -> None:
        self._temperature, previous = temperature, None
        for _ in range(patience):
            self._begin()
            self._learn([self._position], [self._field.gradient])
            y, values = self.steps(HMC.STRETCH, tuning=True)
            now = summary_of(y[1:], values[1:])
            source = without_strays(self._values / temperature, y.shape[-1], self._rng)
            # One that has not moved at all may be where the step is far too long.
            if 0 < (stuck := (y[0] == y[-1]).all(axis=1)).mean() < HMC.STUCK_SHARE:
                source[stuck] = self._rng.choice(source[~stuck], stuck.sum())
            self._y, self._values = self._y[source], self._values[source]
            change = np.inf if previous is None else (np.abs(now - previous) / now[1]).max()
            if (
                change * np.sqrt(len(self._y)) < MCMC.SETTLED
                and self.acceptance > MCMC.FAIR_ACCEPTANCE
            ):
                break
            previous = now
        self._begin()
        self._learn([self._position], [self._field.gradient])

    def log_density(self, points: Array) -> Array:
        return self._heated(points, self.target.logpost(points))

    def adapt(self, y: Array, values: Array, *, patch: bool = False) -> None:
        """From the positions and forces of the last steps, which it has kept."""
        self._learn(*self._seen)
        self.steps(HMC.STRETCH, tuning=True)

    @np.errstate(**QUIET)
    def steps(self, count: int, *, tuning: bool = False) -> tuple[Array, Array]:
        """Each is a trajectory. While `tuning`, the step of the leapfrog follows its error."""
        chain, heights = np.empty((count, *self._y.shape)), np.empty((count, len(self._y)))
        self._seen, self.acceptance, rng = ([], []), 0.0, self._rng
        for turn in range(count):
            position, field, gained = self._trajectory()
            points, log_density = self._completed(field)
            y = self.target.to_natural(points)
            logpost = self.target.logpost(points)
            weights = self._weights(points, logpost, field, log_density)
            moved = -rng.standard_exponential(len(y)) < weights - self._log_weights - gained
            if tuning:
                error = np.nan_to_num(field.energy - self._field.energy + gained, nan=np.inf)
                accepted = np.exp(-np.maximum(error, 0)).mean()
                self._step *= np.exp(HMC.LEARNING * (accepted - HMC.ACCEPTANCE))
            values = logpost + (self.target.natural.volume(points) if self.target.natural else 0.0)
            self._y[moved], self._values[moved] = y[moved], values[moved]
            self._position[moved], self._log_weights[moved] = position[moved], weights[moved]
            self._field.energy[moved] = field.energy[moved]
            self._field.gradient[moved] = field.gradient[moved]
            chain[turn], heights[turn] = self._y, self._values
            self.acceptance += moved.mean() / count
            if count - turn <= HMC.REMEMBERED:
                self._seen[0].append(self._position.copy())
                self._seen[1].append(self._field.gradient.copy())
        return chain, heights

    @np.errstate(**QUIET)
    def _begin(self) -> None:
        """With coordinates that suit the walkers as they are now."""
        points = self.points
        self._landscape = Landscape(self._guide, points, self._temperature)
        self._position = self._landscape.position(points)
        self._field = field = self._landscape.at(self._position)
        log_density = np.zeros(len(points))
        for columns, precision in field.conditionals:
            root = np.linalg.cholesky(precision / self._temperature)
            z = ((points - field.points)[:, None, columns] @ root)[:, 0]
            log_density += _log_density(z, root)
        self._log_weights = self._weights(points, self.target.logpost(points), field, log_density)
        self._field = replace(field, gradient=np.nan_to_num(field.gradient))

    def _learn(self, positions: list[Array], gradients: list[Array]) -> None:
        """The metric M with M C_g M = C_y, for the covariances of positions and of gradients.

        For a Gaussian that is its covariance, however narrow the sample (Seyboldt et al., nutpie).
        """
        y, g = np.vstack(positions), np.vstack(gradients)
        units = np.sqrt(
            (y.std(axis=0) + 1e-300) / (g.std(axis=0) + 1e-6 / (y.std(axis=0) + 1e-150))
        )
        spread, steepness = (_covariance(part) for part in (y / units, g * units))
        half, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
        root = _power(inverse @ _power(half @ spread @ half, 0.5) @ inverse, 0.5)
        self._root = root * units
        whitened = np.linalg.solve(root, (y / units).T).T
        # The largest variance of so few points is mostly chance, which this takes out.
        chance = (1 + np.sqrt(y.shape[1] / len(y))) ** 2
        self._longest = max(np.linalg.eigvalsh(_covariance(whitened))[-1] / chance, 1.0) ** 0.5

    def _trajectory(self) -> tuple[Array, Field, Array]:
        """The leapfrog's end, the field there, and the kinetic energy that it has gained."""
        rng, position, field = self._rng, self._position, self._field
        momentum = rng.standard_normal(position.shape)
        before = np.square(momentum).sum(axis=1) / 2
        # Steps of many sizes avoid resonances, and a few short ones free a walker in a steep place.
        steps = self._step * rng.uniform(*HMC.JITTER, (len(position), 1))
        steps *= HMC.SHORTEST ** np.maximum(1 - rng.random(steps.shape) / HMC.SHORT_SHARE, 0)
        count = int(np.clip(np.ceil(HMC.LENGTH * self._longest / self._step), 1, HMC.MOST_LEAPS))
        for leap in range(count):
            momentum -= steps * (field.gradient @ self._root.T) * (1 if leap else 0.5)
            position = np.nan_to_num(position + steps * (momentum @ self._root))
            field = self._landscape.at(position)
        momentum -= steps * (field.gradient @ self._root.T) / 2
        return position, field, np.square(momentum).sum(axis=1) / 2 - before

    def _completed(self, field: Field) -> tuple[Array, Array]:
        """Points with the integrated parameters drawn, and the log-density of those draws."""
        points, log_density = field.points.copy(), np.zeros(len(field.points))
        for columns, precision in field.conditionals:
            # Far out, rounding can leave a matrix indefinite. The test then rejects the point.
            is_sound = np.linalg.eigvalsh(precision)[:, 0] > 1e-13 * np.trace(
                precision, axis1=1, axis2=2
            )
            sound = np.where(is_sound[:, None, None], precision, np.eye(len(columns)))
            root = np.linalg.cholesky(sound / self._temperature)
            z = self._rng.standard_normal((len(points), len(columns)))
            points[:, columns] += np.linalg.solve(root.swapaxes(1, 2), z[..., None])[..., 0]
            log_density += np.where(is_sound, _log_density(z, root), np.inf)
        return points, log_density

    def _weights(self, points: Array, logpost: Array, field: Field, log_density: Array) -> Array:
        """ln of the heated target in the walkers' coordinates, over the density of the draws."""
        weights = self._heated(points, logpost) + field.log_volume - log_density
        return np.where(np.isnan(weights), -np.inf, weights)

    def _heated(self, points: Array, logpost: Array) -> Array:
        cold = self._landscape.cold_prior(points)
        return (logpost - cold) / self._temperature + cold


def _log_density(z: Array, root: Array) -> Array:
    return np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1) - np.square(z).sum(axis=1) / 2


def _covariance(rows: Array) -> Array:
    matrix = np.atleast_2d(np.cov(rows.T))
    return matrix + HMC.REGULAR * np.diag(np.diag(matrix)) + 1e-300 * np.eye(len(matrix))


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-15 * values[-1]) ** power) @ vectors.T


def walkers_on(target: Target, start: Array, rng: np.random.Generator, size: int) -> Walkers:
    """Hamiltonian ones if the target has a guide, and else a population of that `size`."""
    if target.guide:
        return Hamiltonian(target, target.guide, start, rng)
    return Population(target, start, rng, size)


def peak_of(target: Target, sample: Array, rng: np.random.Generator) -> Array:
    """The highest point, by cooling walkers from `sample`. Walls and ridges are no obstacle."""
    walkers = walkers_on(replace(target, natural=None), sample, rng, 100)
    for temperature in MCMC.COOLING:
        walkers.settle(temperature, patience=4)
    points = np.vstack([walkers.points, walkers.points.mean(axis=0)])
    return points[target.logpost(points).argmax()]
