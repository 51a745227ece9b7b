"""The one estimate of a model's numerical noise: the scatter of calls in a short row."""

from collections.abc import Sequence

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.coverage import whitening
from cobaya_dali.evaluate.objective import Call, heights_of, points_of
from cobaya_dali.fit.fitter import Fit
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import Estimation


def replicates_of(
    point: Array, count: int, sample: Array, prior: Prior, rng: np.random.Generator
) -> Array:
    """Up to `count` points (count, p) in a row from `point`, towards one of the `sample`."""
    # A step towards another sample cannot leave a convex prior.
    towards = rng.choice(sample[(sample != point).any(axis=1)]) - point
    unit = towards / max(np.linalg.norm(towards @ whitening(sample).matrix), 1)
    length = Estimation.PAIR_DISTANCE * np.sqrt((count + 1) / 2)
    row = point + np.outer(np.linspace(0, length, count + 1)[1:], unit)
    return row[prior.allows(prior.into_bounds(row))]


def scatter(rows: Sequence[Sequence[Call]], fit: Fit, prior: Prior) -> float | None:
    """In χ²: the pooled scatter of each row about the `fit`; None if the rows are too few.

    The fit's own error is smooth, so a pair loses a constant, and a long row a parabola.
    """
    squares, degrees, weights = [], [], []
    for row in ([call for call in row if np.isfinite(call.height)] for row in rows):
        if len(row) < 2:
            continue
        points, heights = points_of(row), heights_of(row)
        errors = 2 * np.clip(heights - fit.height(points), -1e6, 1e6)
        offsets = prior.nearest_to(points[0], points) - points[0]
        along = offsets[:, np.abs(offsets[-1] / prior.widths).argmax()]
        design = np.vander(along / (along[-1] or 1), min(3, len(row) // 2))
        squares.append(np.square(errors - design @ np.linalg.lstsq(design, errors, None)[0]).sum())
        degrees.append(len(row) - design.shape[1])
        weights.append(fit.training.scale.relevance(heights[0]) ** 2)
    if sum(degrees) < Estimation.FEWEST_DEGREES:
        return None
    return float(np.sqrt(np.dot(weights, squares) / np.dot(weights, degrees)))


def smooth_part(rms: float, noise: float | None) -> float:
    """The part of an r.m.s. error that the model's own `noise` does not explain."""
    return float(np.sqrt(max(rms**2 - Estimation.NOISE_ALLOWANCE * (noise or 0.0) ** 2, 0)))
