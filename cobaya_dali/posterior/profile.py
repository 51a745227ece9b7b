"""The peak of a cheap likelihood, and its profile in one quantity."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.errors import DALIError
from cobaya_dali.posterior.population import Population, Target, peak_of
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.quantiles import shortest_width

# A profile ends past this Δχ², and aims at steps of this size in its root.
DEEPEST, STEP, MOST_STEPS = 9.0, 0.25, 40
# A longer step than this is halved, up to so many times.
LONGEST_STEP, HALVINGS = 0.33, 4
# A point that lies lower than the profile by this in χ² shows another minimum, of so many at most.
UNDERCUT, MOST_MINIMA = 1.0, 6
# Its branch ends where it comes within this of one that has been traced.
SAME_PATH = 0.05
SEPARATE = "It has separate minima, and an interval spans the gaps between them."
# The Δχ² of the usual intervals.
THRESHOLDS = {"68%": 1.0, "95%": 3.84}
# Walkers at this temperature show the surroundings of a peak, and lead on to the next.
WARM, WALKERS = 0.5, 120
# An unbounded prior ends at this tail probability, as in Cobaya's `minimize`.
TAIL = 2.5e-7
# A parameter within this share of its width from a bound sits on it.
ON_BOUND = 0.02


def box_of(prior: Prior) -> tuple[Array, Array]:
    low, high = (np.array([pdf.ppf(u) for pdf in prior.pdfs]) for u in (TAIL, 1 - TAIL))
    lower, upper = prior.lower, prior.upper
    return np.where(np.isfinite(lower), lower, low), np.where(np.isfinite(upper), upper, high)


def on_made_up_edge(point: Array, prior: Prior) -> list[str]:
    """The parameters in which `point` lies at the end of an unbounded prior."""
    ends = np.where(np.isinf([prior.lower, prior.upper]), box_of(prior), np.inf)
    touching = np.abs(ends - point).min(axis=0) < ON_BOUND * prior.widths
    return [name for name, on in zip(prior.names, touching, strict=True) if on]


def support_of(prior: Prior) -> Density:
    """A flat prior over what `prior` allows."""
    low, high = box_of(prior)
    return lambda x: np.where(
        prior.allows(x) & ((x >= low) & (x <= high)).all(axis=1), 0.0, -np.inf
    )


@dataclass(frozen=True, eq=False)
class Peak:
    """A highest `point`, and a `cloud` around it."""

    point: Array
    cloud: Array

    @classmethod
    def of(cls, density: Density, prior: Prior, start: Array, rng: np.random.Generator) -> "Peak":
        walkers = Population(Target.of_height(density, prior.natural), start, rng, WALKERS)
        walkers.settle(WARM, patience=6)
        cloud = walkers.points
        return cls(peak_of(density, cloud, rng), cloud)


def trace(
    loglike: Density, quantity: Density, prior: Prior, start: Array, rng: np.random.Generator
) -> list[Peak]:
    """Peaks of `loglike` at rising values of `quantity`, through every minimum near `start`."""
    top = Peak.of(loglike, prior, start, rng)
    height, points = loglike(top.point[None])[0], np.vstack([start, top.cloud])
    values, depths = quantity(points), 2 * (height - loglike(points))
    width, paths, curves = shortest_width(quantity(top.cloud)), [], list[tuple[Array, Array]]()

    def lowest(at: Array) -> Array:
        each = (np.interp(at, *curve, np.inf, np.inf) for curve in curves)
        return np.min([np.full(len(at), np.inf), *each], axis=0)

    for _ in range(MOST_MINIMA):
        paths.append(_branch(loglike, quantity, prior, top, height, width, lowest, rng))
        along = np.array([peak.point for peak in paths[-1]])
        curves.append((quantity(along), 2 * (height - loglike(along))))
        # No point lies below a whole profile, or beside it.
        beside = np.abs(values[:, None] - np.concatenate([c[0] for c in curves])).min(axis=1)
        missed = (depths < np.minimum(lowest(values), DEEPEST) - UNDERCUT) & (beside > width / 20)
        if not (missed.any() and width > 0):
            break
        aim = values[missed][depths[missed].argmin()]
        top = Peak.of(_pulled(loglike, quantity, aim, width / 20), prior, points, rng)
    kept = [
        (value, peak)
        for path, (own, heights) in zip(paths, curves, strict=True)
        for peak, value, is_lowest in zip(path, own, heights <= lowest(own) + 1e-6, strict=True)
        if is_lowest
    ]
    return [peak for _, peak in sorted(kept, key=lambda pair: pair[0])]


def _branch(
    loglike: Density,
    quantity: Density,
    prior: Prior,
    top: Peak,
    height: float,
    width: float,
    known: Density,
    rng: np.random.Generator,
) -> list[Peak]:
    """The peaks on both sides of `top`, until they lie far below `height`, or on the `known` Δχ².

    Each is found under a penalty that pulls the quantity. Whatever value that leaves it at, the
    point is the highest with this value.
    """

    def root_at(peak: Peak) -> float:
        return float(np.sqrt(max(2 * (height - loglike(peak.point[None])[0]), 0)))

    found = [top]
    for sign in (-1, 1) if width > 0 else ():
        last, step, root = top, STEP * width, root_at(top)
        aim = value = quantity(top.point[None])[0]
        for _ in range(MOST_STEPS):
            aim = value + sign * min(step + max(sign * (aim - value), 0), 3 * step)
            peak = Peak.of(_pulled(loglike, quantity, aim, step), prior, last.cloud, rng)
            moved = sign * (quantity(peak.point[None])[0] - value)
            if not moved > 0.02 * step:
                break
            before, root = root, root_at(peak)
            if root**2 > known(np.array([value + sign * moved]))[0] - SAME_PATH:
                break
            found.insert(0 if sign < 0 else len(found), last := peak)
            if root**2 > 1.05 * DEEPEST:
                break
            value += sign * moved
            step = np.clip(moved * STEP / max(abs(root - before), 1e-9), step / 2, 1.6 * step)
    return _filled(found, loglike, quantity, prior, rng)


def _filled(
    path: list[Peak], loglike: Density, quantity: Density, prior: Prior, rng: np.random.Generator
) -> list[Peak]:
    """`path`, with more peaks wherever it rises abruptly, as it does where it meets a bound."""
    for _ in range(HALVINGS):
        points = np.array([peak.point for peak in path])
        values, heights = quantity(points), loglike(points)
        roots = np.sqrt(np.minimum(2 * (heights.max() - heights), DEEPEST))
        for i in np.flatnonzero(np.abs(np.diff(roots)) > LONGEST_STEP)[::-1]:
            low, high = values[i : i + 2]
            pulled = _pulled(loglike, quantity, (low + high) / 2, (high - low) / 8)
            peak = Peak.of(pulled, prior, np.vstack([path[i].cloud, path[i + 1].cloud]), rng)
            if low < quantity(peak.point[None])[0] < high:
                path.insert(i + 1, peak)
    return path


def _pulled(loglike: Density, quantity: Density, aim: float, width: float) -> Density:
    def density(points: Array) -> Array:
        values = loglike(points)
        if (allowed := np.isfinite(values)).any():
            values[allowed] -= np.square((quantity(points[allowed]) - aim) / width) / 2
        return np.where(np.isnan(values), -np.inf, values)

    return density


@dataclass(frozen=True, eq=False)
class Profile:
    """`delta_chi2` from the best fit at rising `values` of `name`, and its `parts` by likelihood.

    `notes` say why it, or its intervals, may mislead.
    """

    name: str
    values: Array
    delta_chi2: Array
    parts: Mapping[str, Array]
    notes: tuple[str, ...] = ()

    @property
    def best(self) -> float:
        return float(self.values[self.delta_chi2.argmin()])

    def interval(self, delta_chi2: float = 1.0) -> tuple[float, float]:
        """The outermost values within `delta_chi2`, or the bounds that end the profile."""
        ends = self.delta_chi2[[0, -1]]
        if ((ends > DEEPEST - 1) & (ends < delta_chi2) & (delta_chi2 > DEEPEST)).any():
            raise DALIError(f"A profile ends at a delta chi2 of {DEEPEST:g}. Ask for no more.")
        roots, level = np.sqrt(np.maximum(self.delta_chi2, 0)), np.sqrt(delta_chi2)
        inside = np.flatnonzero(roots <= max(level, roots.min()))
        pairs = (
            [inside[0], max(inside[0] - 1, 0)],
            [inside[-1], min(inside[-1] + 1, len(roots) - 1)],
        )
        low, high = (float(np.interp(level, roots[pair], self.values[pair])) for pair in pairs)
        return low, high

    def __str__(self) -> str:
        intervals = ", ".join(
            "{} in [{:.6g}, {:.6g}]".format(label, *self.interval(level))
            for label, level in THRESHOLDS.items()
        )
        return " ".join(
            [f"Profile of {self.name}: best {self.best:.6g}; {intervals}.", *self.notes]
        )

    def as_table(self) -> str:
        names = [self.name, "delta_chi2", *(f"delta_chi2__{name}" for name in self.parts)]
        rows = np.column_stack([self.values, self.delta_chi2, *self.parts.values()])
        lines = [" ".join(f"{value:17.10g}" for value in row) for row in rows]
        return "\n".join([f"# {' '.join(names)}", *lines, f"# {self}", ""])


def notes_on(name: str, points: Array, delta_chi2: Array, prior: Prior) -> Iterator[str]:
    """What the prior does to the profile of `name`, which runs through `points`."""
    for side, i in (("lower", 0), ("upper", -1)):
        if delta_chi2[i] < DEEPEST - 1:
            made_up = " (5 sigma out in its prior)" * (name in on_made_up_edge(points[i], prior))
            yield (
                f"Its {side} end meets a bound{made_up}, near which the usual thresholds of chi2 "
                "do not give their stated coverage."
            )
    if np.diff(np.flatnonzero(delta_chi2 <= THRESHOLDS["95%"])).max(initial=1) > 1:
        yield SEPARATE
    near = points[delta_chi2 <= max(THRESHOLDS["95%"], delta_chi2.min())]
    gaps = np.minimum(*(np.abs(near - bound).min(axis=0) for bound in box_of(prior)))
    touching = gaps < ON_BOUND * np.ptp(points, axis=0) / 6 + 1e-5 * prior.widths
    if others := [n for n, on in zip(prior.names, touching, strict=True) if on and n != name]:
        yield f"A bound holds {', '.join(others)} along it, which also upsets the usual thresholds."
    if shaped := [n for n, f in zip(prior.names, prior.pdfs, strict=True) if f.dist.name == "norm"]:
        yield f"It ignores the Gaussian prior of {', '.join(shaped)}; a likelihood would count."


def envelope(profiles: Sequence[Profile]) -> Profile:
    """The lowest of several modes' profiles."""
    values, depths = (
        np.concatenate([getattr(one, field) for one in profiles])
        for field in ("values", "delta_chi2")
    )
    lowest = np.min(
        [np.interp(values, p.values, p.delta_chi2, np.inf, np.inf) for p in profiles], 0
    )
    kept = np.flatnonzero(depths <= lowest + 1e-9)
    kept = kept[np.argsort(values[kept], kind="stable")]
    parts = {n: np.concatenate([p.parts[n] for p in profiles])[kept] for n in profiles[0].parts}
    notes = tuple(dict.fromkeys(note for one in profiles for note in one.notes))
    if sum(one.delta_chi2.min() < THRESHOLDS["95%"] for one in profiles) > 1:
        notes += (SEPARATE,) * (SEPARATE not in notes)
    return Profile(profiles[0].name, values[kept], depths[kept], parts, notes)
