"""Finite-difference steps, chosen from the likelihood and never from a parameter's value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import comb, factorial

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.objective import Call, Objective
from cobaya_dali.optimize.probes import allowed_offset, inward
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import Taylor

# A call's whitened residuals, in a frame fixed at the expansion point.
ResidualsOf = Callable[[Call], Array]


@dataclass(frozen=True, eq=False)
class Axes:
    """`scales`: each parameter's step for Δχ² = 1. `slopes`: the residuals' change over it."""

    scales: Array
    slopes: Array


def probe_axes(
    objective: Objective, centre: Call, residuals: ResidualsOf, guess: Array, given: Array
) -> Axes:
    """Find the scales, by one or two calls for each parameter that has no `given` step."""
    prior, origin = objective.prior, residuals(centre)
    caps, unit = prior.largest_scales, np.eye(len(guess))
    steps = np.minimum(guess, caps) * inward(prior, centre.point)
    scales = np.where(np.isnan(given), np.abs(steps), given)
    slopes = np.zeros((len(guess), len(origin)))
    waiting = np.flatnonzero(np.isnan(given)).tolist()
    earlier: dict[int, tuple[float, float]] = {}
    for _ in range(8):
        offsets = np.array([allowed_offset(prior, centre.point, steps * unit[j]) for j in waiting])
        answers = objective(centre.point + offsets) if waiting else []
        for j, offset, call in zip(list(waiting), offsets, answers, strict=True):
            step = offset[j]
            if call.failure or step == 0:
                steps[j] = -step / 3
                continue
            change = residuals(call) - origin
            size = max(float(np.linalg.norm(change)), 1e-12)
            # Where the first derivative vanishes, the change grows as a higher power.
            power = 1.0
            if j in earlier and abs(earlier[j][0] / step) != 1:
                rise = np.log(size / earlier[j][1]) / np.log(abs(step / earlier[j][0]))
                power = float(np.clip(rise, 1, 6))
            earlier[j] = step, size
            scales[j] = min(abs(step) / size ** (1 / power), caps[j])
            slopes[j] = change * scales[j] / step
            walled_in = abs(step) < abs(steps[j]) or abs(step) >= caps[j]
            if size <= 4 * Taylor.AIM and (size >= Taylor.AIM / 4 or walled_in):
                waiting.remove(j)
            growth = np.clip((Taylor.AIM / size) ** (1 / power), 1e-3, 100)
            steps[j] = np.sign(step) * min(abs(step) * growth, caps[j])
    return Axes(scales, slopes)


def measure_noise(
    objective: Objective, centre: Call, residuals: ResidualsOf, scales: Array
) -> float:
    """The roughness of the residuals, from a fifth difference too short to see their shape."""
    noise = 0.0
    # A code's noise may be smooth at the first spacing, so a rough model is asked twice.
    for spacing in (1e-3, 3e-2):
        line = _line(objective, centre, residuals, np.diag(scales), spacing, 5)
        if line is None:
            return max(noise, Taylor.NOISY / 10)
        noise = max(noise, _difference(line[0], 5) / np.sqrt(comb(10, 5)))
        if noise < Taylor.NOISY:
            break
    return max(noise, 1e-16)


def choose_directions(
    prior: Prior, centre: Call, axes: Axes, noise: float, given: Array, slow_first: Sequence[int]
) -> Array:
    """Rows that each change χ² by about 1.

    They follow the axes, unless the model is noisy: then short steps would see nothing of a
    degenerate direction, and the rows are made independent under the Fisher matrix.
    """
    directions = np.diag(axes.scales)
    if noise < Taylor.NOISY:
        return directions
    floor = np.maximum(axes.scales / prior.largest_scales, max(0.01, min(noise, 0.3)))
    covariance = np.linalg.inv(axes.slopes @ axes.slopes.T + np.diag(floor**2))
    room = np.minimum(prior.upper - centre.point, centre.point - prior.lower)
    cramped = room < 2.5 * np.sqrt(np.diag(covariance)) * axes.scales
    # In a triangular basis a cramped parameter moves in one row alone, and so do the slow ones.
    order = sorted((j for j in slow_first if np.isnan(given[j])), key=lambda j: ~cramped[j])
    block = np.ix_(order, order)
    directions[block] = np.linalg.cholesky(covariance[block]).T * axes.scales[order]
    directions[~np.eye(len(room), dtype=bool) & cramped] = 0
    return directions


def choose_length(
    objective: Objective,
    centre: Call,
    residuals: ResidualsOf,
    directions: Array,
    noise: float,
    order: int,
) -> float:
    """The multiple of `directions` at which higher terms and noise together hurt least."""
    line = _line(objective, centre, residuals, directions, 0.25, order + 2)
    if line is None:
        return min(10 * noise ** (1 / (order + 2)), 1.0)
    values, spacing = line
    higher = sum(
        max(_difference(values, n) - 4 * noise * np.sqrt(comb(2 * n, n)), 0) / spacing**n
        for n in (order + 1, order + 2)
    )
    lengths = 0.5 ** np.arange(18)
    harm = higher * lengths**2 / 6 + noise * (2 / lengths) ** order / factorial(order)
    return float(lengths[harm.argmin()])


def _line(
    objective: Objective,
    centre: Call,
    residuals: ResidualsOf,
    directions: Array,
    spacing: float,
    count: int,
) -> tuple[Array, float] | None:
    """Residuals at equal spacings along a mix of all directions; None if the model fails there."""
    signs = inward(objective.prior, centre.point)
    mix = 1 + 0.5 * np.sin(1 + 2.4 * np.arange(len(signs)))
    heading = (signs * mix / np.linalg.norm(mix)) @ directions
    for sign in (1, -1):
        reach = allowed_offset(objective.prior, centre.point, sign * spacing * count * heading)
        points = centre.point + np.outer(np.arange(1, count + 1) / count, reach)
        if not (reach.any() and objective.prior.allows(points).all()):
            continue
        answers = objective(points)
        if not any(call.failure for call in answers):
            values = np.array([residuals(call) for call in (centre, *answers)])
            return values, float(np.linalg.norm(reach) / np.linalg.norm(heading) / count)
    return None


def _difference(values: Array, order: int) -> float:
    return float(np.linalg.norm(np.diff(values[: order + 1], order, axis=0)))
