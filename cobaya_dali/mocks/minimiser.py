"""The best fits of many data sets at once, by Levenberg-Marquardt within bounds and cuts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.mocks.experiment import Experiment
from cobaya_dali.tuning import Mocks, Resources


@dataclass(frozen=True, eq=False)
class Fits:
    """The best `points` (N, p) of N data sets, and the `values` and `chi2` there."""

    points: Array
    values: Array
    chi2: Array

    def lower_of(self, others: "Fits", rows: Array) -> "Fits":
        """With the `others`, which are of these `rows`, wherever they are better."""
        is_better, own = others.chi2 < self.chi2[rows], [a.copy() for a in vars(self).values()]
        for ours, theirs in zip(own, vars(others).values(), strict=True):
            ours[rows[is_better]] = theirs[is_better]
        return Fits(*own)

    def __getitem__(self, rows: Array) -> "Fits":
        return Fits(*(array[rows] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Minimiser:
    """Fits of an `experiment` between `lower` and `upper` (p,), where it `allows` them.

    `cloud` (N, p) has the posterior's shape, and `scales` (p,) are the steps that change χ² by 1.
    `into_bounds` undoes whole periods. Only the parameters that are `free` (p,) are moved.
    """

    experiment: Experiment
    lower: Array
    upper: Array
    allows: Callable[[Array], Array] | None
    into_bounds: Callable[[Array], Array]
    cloud: Array
    scales: Array
    free: Array

    def holding(self, fixed: Array) -> "Minimiser":
        return replace(self, free=~fixed)

    @cached_property
    def units(self) -> Array:
        return np.maximum(self.cloud.std(axis=0), self.scales)[self.free]

    @np.errstate(all="ignore")
    def at(self, points: Array, xi: Array) -> Fits:
        values = self.experiment.values(self.into_bounds(points))
        return Fits(points, values, self.experiment.chi2(values, xi))

    def __call__(self, xi: Array, starts: Array) -> Fits:
        """For the data sets `xi` (N, w), from allowed `starts` that share their fixed values."""
        starts = np.array(np.broadcast_to(starts, (len(xi), len(self.free))))
        if not (self.free.any() and len(xi)):
            return self.at(starts, xi)
        count = -(-xi.size * len(self.units) // Resources.CHUNK_NUMBERS)
        parts = np.array_split(np.arange(len(xi)), min(count, len(xi)))
        found = [vars(self._descend(xi[rows], starts[rows])).values() for rows in parts]
        return Fits(*map(np.concatenate, zip(*found, strict=True)))

    def slopes(self, fits: Fits) -> Array:
        """Of the values by the free parameters in their `units`, shape (N, q, w)."""
        slopes = np.empty((len(fits.points), len(self.units), fits.values.shape[1]))
        for place, j in enumerate(np.flatnonzero(self.free)):
            moved, x = fits.points.copy(), fits.points[:, j]
            step = np.maximum(Mocks.DIFFERENCE * self.scales[j], 100 * np.abs(np.spacing(x)))
            moved[:, j] += np.where(x + step > self.upper[j], -step, step)
            steps = moved[:, j] - x
            change = self.experiment.values(self.into_bounds(moved)) - fits.values
            np.multiply(change, (self.units[place] / steps)[:, None], out=slopes[:, place])
        return np.nan_to_num(slopes, copy=False, posinf=0, neginf=0)

    @np.errstate(all="ignore")
    def _descend(self, xi: Array, starts: Array) -> Fits:
        fits, rows = self.at(starts, xi), np.arange(len(xi))
        damping, unit = np.full(len(xi), Mocks.FIRST_DAMPING), np.eye(len(self.units))
        # Each fit's last cut, as a plane n · x ≤ b in the units: n, and then b.
        planes = np.zeros((len(xi), len(unit) + 1))
        last = None
        for turn in range(Mocks.MOST_STEPS):
            now = fits[rows]
            gradient, curvature = self.experiment.parabola(now.values, self.slopes(now), xi[rows])
            if last and turn >= Mocks.GAUSS_NEWTON_STEPS:
                # Those that are still on their way are where that curvature is wrong.
                moved = (now.points - last[0])[:, self.free] / self.units
                curvature = _secant(last[2], moved, gradient - last[1])
            matrix = curvature + damping[rows, None, None] * unit
            moves, is_held = self._step(now.points, gradient, matrix, planes[rows])
            fall = -2 * np.einsum("ij,ij->i", gradient, moves)
            promised = fall - np.einsum("ij,ijk,ik->i", moves, curvature, moves)

            new, is_cut = self._tried(now.points, moves, xi[rows], is_held)
            gained = now.chi2 - new.chi2
            # The noise bends χ² too, so a parabola along the step may find a better length.
            lengths = np.clip(fall / np.maximum(2 * (fall - gained), 1e-300), *Mocks.LENGTHS)
            again = np.abs(lengths - 1) > Mocks.OTHER_LENGTH
            again = np.flatnonzero(again & (promised * lengths > Mocks.CONVERGED))
            parts = now.points, lengths[:, None] * moves, xi[rows], is_held
            other, is_other_cut = self._tried(*(part[again] for part in parts))
            is_cut[again] = np.where(other.chi2 < new.chi2[again], is_other_cut, is_cut[again])
            new = new.lower_of(other, again)
            fits = fits.lower_of(new, rows)
            # A fit that slides keeps the plane of the point that it stays at.
            is_cut &= ~is_held | (new.chi2 < now.chi2)
            planes[rows[is_cut]] = self._planes(new.points[is_cut])
            has_failed = ~(gained > 0) & ~is_cut
            damping[rows] *= np.where(has_failed, Mocks.DAMPING_FACTOR, 1 / Mocks.DAMPING_FACTOR)
            damping[rows] = np.maximum(damping[rows], Mocks.LEAST_DAMPING)

            is_done = ~(np.fmax(np.abs(promised), now.chi2 - new.chi2) > Mocks.CONVERGED)
            if (ask := is_done & is_held).any():
                # A curved cut may have turned away from its plane.
                beyond = 2 * Mocks.ON_PLANE * planes[rows[ask], :-1]
                is_done[ask] = ~self.allowed(self._moved(now.points[ask], beyond))
                planes[rows[ask & ~is_done]] = 0
            last = [part[~is_done] for part in (now.points, gradient, curvature)]
            if not len(rows := rows[~is_done]):
                break
        return fits

    def _step(
        self, points: Array, gradient: Array, matrix: Array, planes: Array
    ) -> tuple[Array, Array]:
        """The least of each parabola within the bounds and a plane; and whether that holds it.

        Newton's method on a stiff penalty finds which of them are active.
        """
        moves = np.linalg.solve(matrix, -gradient[..., None])[..., 0]
        low, high = ((end - points)[:, self.free] / self.units for end in (self.lower, self.upper))
        normals = planes[:, :-1]
        room = planes[:, -1] - np.einsum("ij,ij->i", normals, points[:, self.free] / self.units)
        stiff = Mocks.STIFFNESS * np.trace(matrix, axis1=1, axis2=2)[:, None]
        active = np.zeros((len(moves), moves.shape[1] + 1))
        for _ in range(Mocks.ACTIVE_SETS):
            past = moves - np.clip(moves, low, high)
            past = np.column_stack(
                [past, np.maximum(np.einsum("ij,ij->i", normals, moves) - room, 0)]
            )
            # Only the worst new one is taken on, since several at once may go round in circles.
            is_worst = np.abs(past) >= np.abs(past * (active == 0)).max(axis=1, keepdims=True)
            now = np.sign(past) * (is_worst | (active != 0))
            if not (rows := (now != active).any(axis=1)).any():
                break
            active, sides, cut = now, now[:, :-1], normals * now[:, -1:]
            ends = np.where(sides > 0, high, np.where(sides < 0, low, 0))
            pull = stiff * (ends + cut * room[:, None]) - gradient
            outer = (
                cut[rows, :, None] * cut[rows, None]
                + np.eye(len(self.units)) * sides[rows, None] ** 2
            )
            penalised = matrix[rows] + stiff[rows, None] * outer
            moves[rows] = np.linalg.solve(penalised, pull[rows, :, None])[..., 0]
        # A move onto a bound goes a little past it, so that no rounding leaves it short.
        return np.clip(moves, low - 1e-12, high + 1e-12), active[:, -1] > 0

    def _moved(self, points: Array, moves: Array) -> Array:
        points = points.copy()
        points[:, self.free] += moves * self.units
        return np.clip(points, self.lower, self.upper)

    def allowed(self, points: Array) -> Array:
        if self.allows is None or not len(points):
            return np.ones(len(points), dtype=bool)
        return self.allows(self.into_bounds(points))

    def _tried(self, points: Array, moves: Array, xi: Array, is_held: Array) -> tuple[Fits, Array]:
        """After the `moves`, or else on the cut that they cross; and which cross one.

        One that `is_held` by a plane slides along a cut that curves, so it is pulled inwards.
        """
        trials = self._moved(points, moves)
        if (is_cut := ~self.allowed(trials)).any():
            own, ends = points[is_cut], trials[is_cut]
            inside = np.where((ends == self.lower) | (ends == self.upper), ends, self._inside(own))
            inside = np.where(self.allowed(inside)[:, None], inside, self._inside(own))
            trials[is_cut] = self._edge(np.where(is_held[is_cut, None], inside, own), ends)
        return self.at(trials, xi), is_cut

    def _inside(self, points: Array) -> Array:
        """For each of these, a point well within the cuts that has the same fixed values."""
        inner = np.where(self.free, self.cloud[: Mocks.INNER_POINTS], points[0])
        if not len(inner := inner[self.allowed(inner)]):
            return points
        # Their mean is allowed unless a cut curves inwards. Any one of them may be beside a cut.
        middle = np.where(self.free, inner.mean(axis=0), points[:1])
        inner = np.vstack([middle[self.allowed(middle)], inner])
        offsets = (inner - middle)[:, self.free] / self.units
        return np.tile(inner[np.square(offsets).sum(axis=1).argmin()], (len(points), 1))

    def _edge(self, inside: Array, outside: Array) -> Array:
        """The last allowed point between each pair, by bisection."""
        for _ in range(Mocks.HALVINGS):
            allowed = self.allowed(middle := (inside + outside) / 2)[:, None]
            inside, outside = np.where(allowed, middle, inside), np.where(allowed, outside, middle)
        return inside

    def _planes(self, points: Array) -> Array:
        """The tangents of the cuts at these `points`, from where parallel rays meet them."""
        if not len(points):
            return np.empty((0, len(self.units) + 1))
        rays = (points - self._inside(points))[:, self.free] / self.units
        # No ray may meet a bound.
        low, high = ((end - points)[:, self.free] / self.units for end in (self.lower, self.upper))
        rays *= np.minimum(-low, high) > (reach := Mocks.RAY * Mocks.CUT_PROBE)
        rays /= np.linalg.norm(rays, axis=1, keepdims=True) + 1e-300
        sides, size = np.where(high > reach, 1, -1), rays.shape[1]
        planes, waiting = np.zeros((len(rays), size + 1)), np.arange(len(points))
        at = points[:, self.free] / self.units
        # Most cuts are flat, so a few planes are tried for all before each gets its own.
        for count in (1, 1, 1, len(points)):
            own = waiting[:count]
            starts, along = (np.repeat(part[own], size, axis=0) for part in (points, rays))
            shifts = Mocks.CUT_PROBE * (sides[own, None] * np.eye(size)).reshape(-1, size)
            met = self._edge(*(self._moved(starts, shifts + s * reach * along) for s in (-1, 1)))
            depths = ((met - starts)[:, self.free] / self.units - shifts) * along
            normals = -depths.sum(axis=1).reshape(-1, size) * sides[own]
            normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
            planes[own] = np.column_stack([normals, np.einsum("ij,ij->i", normals, at[own])])
            waiting = waiting[count:]
            is_on = np.abs(at[waiting] @ normals[0] - planes[own[0], -1]) < Mocks.ON_PLANE
            planes[waiting[is_on]], waiting = planes[own[0]], waiting[~is_on]
            if not len(waiting):
                break
        return planes


def _secant(matrices: Array, moves: Array, changes: Array) -> Array:
    """BFGS's update for `changes` of the gradients over `moves`, with Powell's (1978) damping."""
    expected = (matrices @ moves[..., None])[..., 0]
    old, new = (np.einsum("ij,ij->i", moves, own)[:, None] for own in (expected, changes))
    changes = np.where(
        new < 0.2 * old, expected + 0.8 * old / (old - new) * (changes - expected), changes
    )
    up, down = changes / np.sqrt(np.maximum(new, 0.2 * old)), expected / np.sqrt(old)
    updates = up[:, :, None] * up[:, None] - down[:, :, None] * down[:, None]
    return matrices + np.where(np.isfinite(updates).all(axis=(1, 2), keepdims=True), updates, 0)
