"""The peak of a cheap likelihood, and the paths of its peaks as one quantity is moved."""

from dataclasses import dataclass, replace

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.errors import DALIError
from cobaya_dali.posterior.hamiltonian import peak_of
from cobaya_dali.posterior.peak import curvature_at, maximise, slope_at, widths_at
from cobaya_dali.posterior.population import Population, Target
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.quantiles import shortest_width
from cobaya_dali.tuning import Maximisation


@dataclass(frozen=True, eq=False)
class Box:
    lower: Array
    upper: Array

    def holds(self, points: Array) -> Array:
        return np.asarray(((points >= self.lower) & (points <= self.upper)).all(axis=1))

    def limit(self, density: Density) -> Density:
        return lambda points: np.where(self.holds(points), density(points), -np.inf)

    def reflected(self, points: Array) -> Array:
        """Starting points within it, even for a posterior that lies beyond."""
        return 2 * np.clip(points, self.lower, self.upper) - points


@dataclass(frozen=True, eq=False)
class Maximum:
    """A highest `point`, and a `cloud` around it. A periodic parameter may have any value."""

    point: Array
    cloud: Array

    @classmethod
    def of(
        cls, density: Density, prior: Prior, start: Array, rng: np.random.Generator
    ) -> "Maximum":
        """`density` repeats with any period. The walkers see the one about the best `start`."""
        centre = start[density(start).argmax()]
        if prior.periods.any():
            half = np.where(prior.periods, prior.periods / 2, np.inf)
            start = prior.nearest_to(centre, start)
            density = Box(centre - half, centre + half).limit(density)
        # Walkers never leave the subspace that they start in, so it must be the whole space.
        start = np.resize(start, (max(len(start), Maximisation.WALKERS), len(centre)))
        widths = Maximisation.JITTER * widths_at(density, centre, prior.widths)
        moved = start + widths * rng.normal(size=start.shape)
        start = np.where(np.isfinite(density(moved))[:, None], moved, start)
        measure = prior.natural.measure_near(start)
        target = Target(lambda x: density(x) + Maximisation.WARM * measure(x), prior.natural)
        walkers = Population(target, start, rng, Maximisation.WALKERS)
        walkers.settle(Maximisation.WARM, patience=6)
        cloud = walkers.points
        point = _by_newton(density, cloud)
        return cls(peak_of(Target(density), cloud, rng) if point is None else point, cloud)


def _by_newton(density: Density, cloud: Array) -> Array | None:
    """The peak within a warm `cloud`, if smooth and off every wall. Cooling costs far more."""
    point, units = cloud[density(cloud).argmax()], cloud.std(axis=0)
    origin, steps = np.zeros(len(point)), np.full(len(point), Maximisation.DIFFERENCE)
    if not units.all():
        return None
    _, sizes, axes = np.linalg.svd((cloud - cloud.mean(axis=0)) / units, full_matrices=False)
    axes = sizes[:, None] * axes * units / np.sqrt(len(cloud))

    def moved(u: Array) -> Array:
        return density(point + u @ axes)

    for _ in range(Maximisation.NEWTON_STEPS):
        here, slope = slope_at(moved, origin, steps)
        curvature = curvature_at(moved, origin, steps)
        ratios = np.linalg.eigvalsh(curvature) / Maximisation.WARM
        if not 1 / Maximisation.SMOOTH < ratios[0] <= ratios[-1] < Maximisation.SMOOTH:
            return None
        move = np.linalg.solve(curvature, slope / steps)
        if move @ curvature @ move < Maximisation.CONVERGED:
            return point
        trials = np.outer([1, 0.5, 0.25], move)
        if not (values := moved(trials)).max() > here:
            return None
        point = point + trials[values.argmax()] @ axes
    return None


def peaks_near(
    density: Density, prior: Prior, start: Array, rng: np.random.Generator
) -> list[Maximum]:
    """The peaks that the `start` points lie on, highest first.

    Walkers gather where the mass is, so each point that a valley parts from them is climbed alone.
    """
    peaks, heights = [Maximum.of(density, prior, start, rng)], density(start)
    waiting = np.argsort(-heights)[: np.isfinite(heights).sum()]
    while len(peaks) < Maximisation.MOST_MINIMA:
        top = peaks[-1].point
        moves = prior.nearest_to(top, start[waiting]) - top
        between = np.min([density(top + share * moves) for share in Maximisation.ALONG], axis=0)
        if not len(waiting := waiting[between < heights[waiting] - Maximisation.VALLEY]):
            break
        peaks.append(Maximum.of(density, prior, start[waiting[:1]], rng))
        if not len(waiting := waiting[1:]):
            break
    # Few walkers of a cloud that spans two peaks reach the narrower one, and they end short of it.
    ends = np.full(len(prior.names), np.inf)
    for index, peak in enumerate(peaks):
        points = np.array([peak.point, maximise(density, peak.point, -ends, ends, prior.widths)])
        peaks[index] = Maximum(points[density(points).argmax()], peak.cloud)
    return sorted(peaks, key=lambda peak: -density(peak.point[None])[0])


Path = list[Maximum]


def points_on(path: Path) -> Array:
    return np.array([peak.point for peak in path])


@dataclass(frozen=True, eq=False)
class Tracer:
    """Peaks of `loglike` at given values of `quantity`, which is the parameter `name`.

    Each is found under a penalty that pulls the quantity. Whatever value that leaves it at, the
    point is the highest with this value.
    """

    name: str
    quantity: Density
    loglike: Density
    prior: Prior
    rng: np.random.Generator

    def paths(self, start: Array) -> list[Path]:
        """One through each minimum near `start`, by rising values of the quantity."""
        prior, (top, *others) = self.prior, peaks_near(self.loglike, self.prior, start, self.rng)
        if not np.isfinite(self.quantity(top.point[None])[0]):
            raise DALIError(
                "It is not finite at the best fit, or the surrogate does not hold it: profile a "
                "parameter that it follows from."
            )
        # A periodic quantity goes half a turn each way.
        is_circle = (np.array(prior.names) == self.name) & (prior.periods > 0)
        half = np.where(is_circle, prior.periods / 2, np.inf)
        tracer = replace(self, loglike=Box(top.point - half, top.point + half).limit(self.loglike))
        points = np.vstack([start, top.cloud, *(peak.point for peak in others)])
        return tracer._paths(top, prior.nearest_to(top.point, points))

    def _paths(self, top: Maximum, points: Array) -> list[Path]:
        paths, curves = [], list[tuple[Array, Array]]()
        values, chi2 = self.quantity(points), -2 * self.loglike(points)
        width, least = shortest_width(self.quantity(top.cloud)), self._chi2_at(top)

        def lowest(at: Array) -> Array:
            each = (np.interp(at, *curve, np.inf, np.inf) for curve in curves)
            return np.min([np.full(len(at), np.inf), *each], axis=0)

        for _ in range(Maximisation.MOST_MINIMA):
            sides = (
                self._side(top, sign * Maximisation.STEP * width, least, lowest) for sign in (-1, 1)
            )
            paths.append(self._filled([*next(sides)[::-1], top, *next(sides)]))
            along = points_on(paths[-1])
            curves.append((self.quantity(along), -2 * self.loglike(along)))
            least = min(least, curves[-1][1].min())
            # No point lies below a whole profile, or beside it.
            depths = chi2 - least
            allowed = np.minimum(lowest(values) - least, Maximisation.DEEPEST - 1)
            missed = depths + Maximisation.UNDERCUT * (1 + np.abs(depths) / 2) < allowed
            ends = np.concatenate([curve[0][[0, -1]] for curve in curves])
            missed &= np.abs(values[:, None] - ends).min(axis=1) > width / 20
            if not (missed.any() and width > 0):
                break
            first = np.flatnonzero(missed)[depths[missed].argmin()]
            top = self._pulled(values[first], width / 20, points[[first]])
            # A start is tried once, wherever its walkers end up.
            chi2 = np.where(values == values[first], np.inf, chi2)
        return paths

    def _chi2_at(self, peak: Maximum) -> float:
        return float(-2 * self.loglike(peak.point[None])[0])

    def _side(self, top: Maximum, step: float, least: float, known: Density) -> Path:
        """The peaks on one side of `top`, until far above the `least` χ², or on the `known` one."""
        found, sign, step = [top], np.sign(step), abs(step)
        aim = value = self.quantity(top.point[None])[0]
        for _ in range(Maximisation.MOST_STEPS if step > 0 else 0):
            aim = value + sign * min(step + max(sign * (aim - value), 0), 3 * step)
            peak = self._pulled(aim, step, found[-1].cloud)
            moved = sign * (self.quantity(peak.point[None])[0] - value)
            if not moved > 0.02 * step:
                break
            before, chi2 = self._chi2_at(found[-1]), self._chi2_at(peak)
            found.append(peak)
            value, least = value + sign * moved, min(least, before, chi2)
            if chi2 > min(
                known(np.array([value]))[0] - Maximisation.SAME_PATH,
                least + 1.05 * Maximisation.DEEPEST,
            ):
                break
            rise = abs(np.sqrt(chi2 - least) - np.sqrt(before - least))
            step = np.clip(moved * Maximisation.STEP / max(rise, 1e-9), step / 2, 1.6 * step)
        return found[1:]

    def _filled(self, path: Path) -> Path:
        """`path`, with more peaks wherever it bends or rises abruptly, as at a bound."""
        for _ in range(Maximisation.HALVINGS if len(path) > 1 else 0):
            values, heights = self.quantity(points_on(path)), self.loglike(points_on(path))
            for i in np.flatnonzero(_too_coarse(values, 2 * (heights.max() - heights)))[::-1]:
                low, high = values[i : i + 2]
                start = np.vstack([path[i].cloud, path[i + 1].cloud])
                peak = self._pulled((low + high) / 2, (high - low) / 8, start)
                if low < self.quantity(peak.point[None])[0] < high:
                    path.insert(i + 1, peak)
            if len(path) == len(values):
                break
        return path

    def _pulled(self, aim: float, width: float, start: Array) -> Maximum:
        def density(points: Array) -> Array:
            values = self.loglike(points)
            if (allowed := np.isfinite(values)).any():
                values[allowed] -= np.square((self.quantity(points[allowed]) - aim) / width) / 2
            return np.where(np.isnan(values), -np.inf, values)

        return Maximum.of(density, self.prior, start, self.rng)


def _too_coarse(values: Array, depths: Array) -> Array:
    """Which steps of a profile a straight line cannot stand for."""
    steps, rises = np.diff(values), np.diff(depths)
    bends = np.pad(np.abs(np.diff(rises / steps)) / (steps[1:] + steps[:-1]), 1)
    sags = np.maximum(bends[1:], bends[:-1]) * steps**2 / 4
    # An error matters less the further up the profile it lies.
    allowed = Maximisation.SAG * (1 + np.minimum(depths[1:], depths[:-1]) / 4)
    long = (
        np.abs(np.diff(np.sqrt(np.minimum(depths, Maximisation.DEEPEST))))
        > Maximisation.LONGEST_STEP
    )
    return long | ((sags > allowed) & (np.minimum(depths[1:], depths[:-1]) < Maximisation.DEEPEST))
