"""Calls a given step away from a centre, kept inside the prior."""

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.objective import Call, Objective
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.progress import fired


def inward(prior: Prior, point: Array) -> Array:
    """The sign of each parameter's roomier side."""
    return np.where(prior.upper - point >= 0.9 * (point - prior.lower), 1.0, -1.0)


def allowed_offset(prior: Prior, point: Array, offset: Array) -> Array:
    """`offset`, flipped or shrunk until the prior allows point + offset."""
    trials = offset * np.outer(0.5 ** np.arange(60), [1, -1]).reshape(-1, 1)
    allowed = prior.allows(point + trials)
    return trials[allowed.argmax()] if allowed.any() else 0 * offset


def neighbours(
    objective: Objective, centre: Call, steps: Array, both: bool = False, extra: Array | None = None
) -> list[Call]:
    """One call for each row of `steps`: inward, or on the other side if the model fails there.

    With `both`, those on the other side follow; beside a bound they lie further in. Any `extra`
    points are called in the same round.
    """
    prior, point = objective.prior, centre.point
    signs = np.sign((steps / prior.widths) @ inward(prior, point) + 1e-300)
    offsets = [allowed_offset(prior, point, row) for row in steps * signs[:, None]]
    if both:
        offsets += [-o if prior.allows((point - o)[None])[0] else o / 2 for o in offsets]
    points = point + np.array(offsets)
    fired("probes", "%d calls give the first slopes about %s.", len(points), point)
    answers = objective(points if extra is None else np.vstack([points, extra]))[: len(points)]
    return [
        objective(point[None] + allowed_offset(prior, point, -offset))[0]
        if call.failure and not both
        else call
        for offset, call in zip(offsets, answers, strict=True)
    ]
