"""The one optimiser of the slow model: a derivative-free trust region on a pluggable local model.

See Conn, Scheinberg & Vicente (2009), chapter 10. Every call joins the local model, that of a
failed step too, and later the fit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Self, TypeVar

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.objective import Call, Objective, highest
from cobaya_dali.optimize.quadratic import Quadratic
from cobaya_dali.progress import fired
from cobaya_dali.tuning import TrustRegion

Stop = Callable[[Call], bool]


def never(call: Call) -> bool:
    return False


@dataclass(frozen=True, eq=False)
class Step:
    """The best `point` (p,) within a radius, its predicted `gain` in χ², and its `length`.

    `quadratic` describes the posterior there, if the local model can.
    """

    point: Array
    gain: float
    length: float
    quadratic: Quadratic | None = None


class LocalModel(ABC):
    """A model of the objective about its `centre`. Lengths are in a norm of its own choosing."""

    centre: Call
    first_radius = np.inf

    @abstractmethod
    def step(self, radius: float) -> Step: ...

    @abstractmethod
    def about(self, centre: Call, last: Step) -> Self:
        """The model after a round of calls, of which `centre` is the best so far."""

    def gain_beyond(self, step: Step, radius: float) -> float:
        """What a larger radius may gain: a short one promises little, however far the peak is."""
        return 0.0

    def geometry(self, *, failing: bool) -> list[Array]:
        """Points that would mend its slopes, the most needed first; none if it is sure of them."""
        return []

    def next_radius(self, radius: float, step: Step, ratio: float, failures: int) -> float:
        if ratio > TrustRegion.GOOD_RATIO:
            return float(np.clip(radius, *step.length * np.array(TrustRegion.GOOD_GROWTH)))
        poor = TrustRegion.POOR_GROWTH if failures < 2 else TrustRegion.FAILED_GROWTH
        return step.length * (TrustRegion.FAIR_GROWTH if ratio > TrustRegion.FAIR_RATIO else poor)


M = TypeVar("M", bound=LocalModel)


def trust_region(
    objective: Objective,
    model: M,
    tolerance: float,
    *,
    reserve: float = 0,
    stop: Stop = never,
    most_steps: float = np.inf,
    fill: Callable[[Step, int], Array] | None = None,
) -> tuple[M, Step, bool]:
    """The last model and its step, and whether it has gone as high as it can.

    That is so where a step promises less than `tolerance` in χ², or where steps keep failing, as
    at a kink or in noise. It ends sooner where only `reserve` calls are left, or where the centre
    makes `stop` true. `fill` gives further points for a round of so many, to keep workers busy.
    """
    radius, failures, mended, size = model.first_radius, 0, 0, len(model.centre.point)
    for turn in count():
        step = model.step(radius)
        is_small = step.gain < tolerance
        has_arrived = is_small and model.gain_beyond(step, radius) < tolerance
        may_mend = (has_arrived or failures > 1) and mended < TrustRegion.GEOMETRY_CALLS * size
        geometry = model.geometry(failing=not has_arrived) if may_mend else []
        if (has_arrived and not geometry) or failures >= TrustRegion.MOST_FAILURES:
            return model, step, True
        if objective.remaining <= reserve + 1 or turn >= most_steps or stop(model.centre):
            break

        points = np.array(geometry if has_arrived else [step.point, *geometry[:1]])
        if extra := len(points) - (not has_arrived):
            fired("geometry", "%d calls go where the slopes are unsure.", extra)
        points = np.vstack([points, fill(step, len(points))]) if fill else points
        paid, mended = objective.cache.paid, mended + extra
        calls = objective(points[: int(min(objective.remaining - reserve, len(points)))])

        if not has_arrived:
            ratio = 2 * (calls[0].height - model.centre.height) / max(step.gain, 1e-300)
            failures = 0 if ratio > TrustRegion.FAILED_RATIO and not is_small else failures + 1
            radius = model.next_radius(radius, step, ratio, failures)
            fired("step", "It promised %.3g in chi2, and gained %.2g of that.", step.gain, ratio)
        failures += objective.cache.paid == paid
        best = highest([model.centre, *calls])
        if 2 * (best.height - model.centre.height) > TrustRegion.GEOMETRY_GAIN * size:
            mended = 0
        model = model.about(best, step)
    return model, step, False
