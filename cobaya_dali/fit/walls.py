"""Where the model fails: linear classifiers, or walls, between its answers and its failures.

Many planes part the two sets. A committee drawn from them all (the version space) gives the error
by its disagreement, and says where to ask next (query by committee: Seung et al. 1992).
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import KDTree

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import standardising, whitening
from cobaya_dali.core.frames import Affine
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.quantiles import Marginals
from cobaya_dali.tuning import Feasibility


@dataclass(frozen=True, eq=False)
class Walls:
    """`planes` (COMMITTEE, walls, p + 1) in the coordinates `frame`, and failures left `inside`."""

    frame: Affine
    planes: Array
    inside: Array

    @classmethod
    def between(cls, good: Array, bad: Array, rng: np.random.Generator) -> "Walls":
        frame = standardising(good)
        ones = (
            np.column_stack([frame(x), np.ones(len(x))])
            for x in (good, bad.reshape(-1, good.shape[1]))
        )
        allowed, failed = ones
        planes, left, waiting = [], np.ones(len(bad), dtype=bool), [(np.arange(len(bad)), 0)]
        while waiting:
            rows, splits = waiting.pop(0)
            if not len(rows := rows[left[rows]]):
                continue
            if (normal := _separating(allowed, failed[rows])) is not None:
                planes.append(_committee(np.vstack([-allowed, failed[rows]]), normal, rng))
                left &= failed @ planes[-1].mean(axis=0) <= 0
            elif splits < Feasibility.SPLITS and len(rows) > 1:
                waiting += [(half, splits + 1) for half in _halves(rows, failed[rows, :-1])]
        stacked = np.reshape(
            planes, (len(planes), Feasibility.COMMITTEE, allowed.shape[1])
        ).swapaxes(0, 1)
        return cls(frame, stacked, bad[left])

    @property
    def maps(self) -> tuple[Affine, ...]:
        """As `Surrogate.walls`."""
        middle = self.planes.mean(axis=0).T
        return (Affine(middle[:-1], middle[-1]).after(self.frame),) if middle.size else ()

    def votes(self, points: Array) -> Array:
        """Shape (COMMITTEE, N): who excludes which points."""
        beyond = self.planes[..., :-1] @ self.frame(points).T + self.planes[..., -1:] > 0
        return beyond.any(axis=1)

    def excludes(self, points: Array) -> Array:
        """Which of the points (N, p) lie beyond a wall, by the majority."""
        return self.votes(points).mean(axis=0) > 0.5

    def error(self, sample: Marginals) -> float:
        """In σ. `sample` shows only walls that stand further in, so as much again is allowed."""
        if not self.planes.size:
            return 0.0
        votes = self.votes(sample.points)
        strict = votes[np.argsort(votes.sum(axis=1))[int(0.85 * Feasibility.COMMITTEE)]]
        return 1.5 * sample.shift(np.where(strict, -np.inf, 0.0))

    def crossings(
        self, sample: Array, prior: Prior, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Where short moves from `sample` end beyond a wall, and which of its points made them."""
        moved = short_moves(sample, Feasibility.CROSSING, rng)
        crossed = self.excludes(moved) & prior.allows(moved)
        return moved[crossed], crossed

    def near_failures(self, points: Array, good: Array) -> Array:
        """Which `points` have as their nearest call a failure that no wall explains."""
        if not len(self.inside):
            return np.zeros(len(points), dtype=bool)
        frame = whitening(points)
        return KDTree(frame(np.vstack([good, self.inside]))).query(frame(points))[1] >= len(good)


def prior_edges(prior: Prior, near: Array) -> Affine | None:
    """The planes at which an external prior ends, if it does so among the points `near`."""
    rng = np.random.default_rng(0)
    inside = rng.choice(near, Feasibility.EDGE_MOVES)
    outside = np.clip(short_moves(inside, 1.0, rng), prior.lower, prior.upper)
    if (crossed := ~prior.allows(outside)).sum() < 3 * near.shape[1]:
        return None
    inside, outside = inside[crossed], outside[crossed]
    for _ in range(Feasibility.EDGE_HALVINGS):
        allowed = prior.allows(middle := (inside + outside) / 2)[:, None]
        inside, outside = np.where(allowed, middle, inside), np.where(allowed, outside, middle)
    return next(iter(Walls.between(np.vstack([near, inside]), outside, rng).maps), None)


def short_moves(sample: Array, share: float, rng: np.random.Generator) -> Array:
    """Each point moved by a `share` of the difference between two others."""
    return sample + share * (rng.permutation(sample) - rng.permutation(sample))


def _separating(allowed: Array, failed: Array) -> Array | None:
    """A plane with `failed` on its positive side: along one axis, or else with few parameters."""
    above = failed.min(axis=0) - allowed.max(axis=0)
    below = allowed.min(axis=0) - failed.max(axis=0)
    count = allowed.shape[1]
    if (gap := max(above.max(), below.max())) > 0:
        sign, j = (1, above.argmax()) if above.max() == gap else (-1, below.argmax())
        normal = sign * np.eye(count)[j]
        normal[-1] = -(sign * allowed[:, j]).max() - gap / 2
        return normal
    rows = np.vstack([allowed, -failed])
    cost = np.tile(np.append(np.ones(count - 1), 1e-6), 2)
    best = linprog(cost, np.hstack([rows, -rows]), -np.ones(len(rows)), bounds=(0, 1e7))
    return best.x[:count] - best.x[count:] if best.status == 0 else None


def _committee(rows: Array, normal: Array, rng: np.random.Generator) -> Array:
    """Random planes w with rows @ w > 0 in the parameters that `normal` has, by hit-and-run."""
    used = np.append(np.abs(normal[:-1]) > 1e-9 * np.abs(normal).max(), True)
    rows, start = rows[:, used], normal[used] / np.linalg.norm(normal[:-1])
    # Only the offset and the tilt are free: a plane's scale means nothing.
    free = np.linalg.svd(np.append(start[:-1], 0)[None])[2][1:]
    planes = np.tile(start, (Feasibility.COMMITTEE, 1))
    for turn in range(Feasibility.TURNS):
        margins = np.maximum(planes @ rows.T, 1e-12)
        if turn % 15 == 0:
            stiff = rows @ free.T / margins.mean(axis=0)[:, None]
            _, sizes, axes = np.linalg.svd(np.vstack([stiff, np.eye(len(free))]), False)
        moves = rng.normal(size=(Feasibility.COMMITTEE, len(free))) @ (axes / sizes[:, None]) @ free
        rates = moves @ rows.T / margins
        least = np.linalg.norm(moves, axis=1) / 3
        low = -1 / np.maximum(rates.max(axis=1), least)
        high = 1 / np.maximum(-rates.min(axis=1), least)
        trials = planes + rng.uniform(low, high)[:, None] * moves
        planes = np.where(np.linalg.norm(trials[:, :-1], axis=1, keepdims=True) < 2, trials, planes)
    whole = np.zeros((Feasibility.COMMITTEE, len(normal)))
    whole[:, used] = planes / np.linalg.norm(planes[:, :-1], axis=1, keepdims=True)
    return whole


def _halves(rows: Array, points: Array) -> list[Array]:
    """`rows` in two groups, by the direction in which their `points` lie."""
    directions = points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-12)
    offsets = directions - directions.mean(axis=0)
    side = offsets @ np.linalg.svd(offsets, full_matrices=False)[2][0] > 0
    return [rows[side], rows[~side]]
