"""getdist samples with their periodic parameters in one piece.

getdist smooths round the circle, but takes means, widths and limits along the line.
"""

from collections.abc import Sequence

import numpy as np
from getdist import MCSamples

from cobaya_dali.posterior.circle import middle_of, turned


def unwrapped(posteriors: Sequence[MCSamples]) -> list[MCSamples]:
    """Copies in which each circle is cut at the same place for all, where none has much mass."""
    copies = [one.copy() if one.ranges.periodic else one for one in posteriors]
    for name in {name for one in copies for name in one.ranges.periodic}:
        having = [one for one in copies if name in one.ranges.periodic and name in one.index]
        for period in {_period(one, name) for one in having}:
            _unwrap([one for one in having if _period(one, name) == period], name, period)
    return copies


def beside(posterior: MCSamples, name: str, value: float) -> float:
    """`value`, in the period that `posterior` covers."""
    if name not in posterior.ranges.periodic:
        return value
    period = _period(posterior, name)
    return float(turned(np.array(value), posterior.ranges.getLower(name) + period / 2, period))


def centre_on(posterior: MCSamples, name: str, middle: float) -> None:
    """Move the period of the parameter `name`, in place."""
    period, samples = _period(posterior, name), posterior.samples.copy()
    samples[:, posterior.index[name]] = turned(posterior[name], middle, period)
    posterior.setSamples(samples, posterior.weights, posterior.loglikes)
    posterior.setRanges({name: (middle - period / 2, middle + period / 2, True)})
    posterior.updateBaseStatistics()


def _unwrap(posteriors: Sequence[MCSamples], name: str, period: float) -> None:
    values = np.concatenate([one[name] for one in posteriors])
    weights = np.concatenate([one.weights / one.weights.sum() for one in posteriors])
    middle = middle_of(values, weights, posteriors[0].ranges.getLower(name), period)
    for one in posteriors:
        centre_on(one, name, middle)


def _period(posterior: MCSamples, name: str) -> float:
    # Rounded, so that [0, 2π] and [-π, π] count as one circle.
    return float(f"{posterior.ranges.getUpper(name) - posterior.ranges.getLower(name):.12g}")
