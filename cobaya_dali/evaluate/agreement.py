"""Whether a model still gives the answers that it once gave, to within its own noise."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.tuning import Repeats

# The numbers that a call gave, by name; none if it failed.
Answers = Mapping[str, Array]
# Calls the model at one of the points, after so many nudges to the point's last digits.
Repeat = Callable[[int, int], Answers]

LOGLIKES, RESIDUALS = "ln L", "residuals"


def well_apart(points: Array, loglikes: Array, count: int, given: Sequence[int] = ()) -> list[int]:
    """Up to `count` rows: those `given` or else the best, then each the farthest from the rest."""
    depths = loglikes.max() - loglikes
    rows = np.flatnonzero(
        depths <= max(Repeats.REPEATED_DEPTH + points.shape[1], np.median(depths))
    )
    z = points / np.maximum(points[rows].std(axis=0), 1e-9 * np.ptp(points, axis=0) + 1e-300)
    chosen = list(given[:count]) or [int(depths.argmin())]
    while len(chosen) < count:
        distances = np.linalg.norm(z[rows, None] - z[chosen], axis=2).min(axis=1)
        if not distances.any():
            break
        chosen.append(int(rows[distances.argmax()]))
    return chosen


def change_in(
    known: Sequence[Answers], repeat: Repeat, shares: Mapping[str, float] | None = None
) -> str | None:
    """How the model now differs from the `known` answers, in words; None if it does not.

    Where an answer differs, the call is made again with the point's last digits nudged. That
    shows the model's noise, whether it comes from random numbers or from rounding. `shares`
    gives some answers a wider tolerance, as a share of their size.
    """
    noise, made = dict[str, float](), 0
    for index, old in enumerate(known):
        if made >= Repeats.MOST_REPEATS:
            break
        units = {key: _tolerance(key, old, known, (shares or {}).get(key)) for key in old}
        new = repeat(index, 0)
        for nudges in range(Repeats.MOST_NUDGES + 1):
            made += 1
            gaps = _gaps(old, new, units)
            beyond = [
                key for key in gaps if gaps[key] > 1 + Repeats.NOISE_MARGIN * noise.get(key, 0.0)
            ]
            if new and not beyond:
                break
            hopeless = not new or any(
                gaps[key] > Repeats.HOPELESS * noise.get(key, 0.0) for key in beyond
            )
            if nudges == Repeats.MOST_NUDGES or (nudges and hopeless):
                return _in_words(beyond[0], old, new) if new else "fails where it answered"
            again = repeat(index, nudges + 1)
            for key, gap in _gaps(new, again, units).items():
                noise[key] = max(noise.get(key, 0.0), gap if np.isfinite(gap) else 0.0)
            new = new or again
    return None


def _tolerance(key: str, own: Answers, known: Sequence[Answers], share: float | None) -> Array:
    """For each number of the answer `key`."""
    values = own[key]
    alike = np.array([one[key] for one in known if key in one and one[key].shape == values.shape])
    alike = np.where(np.isfinite(alike), alike, 0.0)
    if key == LOGLIKES:
        return Repeats.SAME_LOGLIKE * (
            1 + alike.max(axis=0) - values
        ) + 1e3 * Repeats.ROUNDING * np.abs(values)
    if key.endswith(RESIDUALS):
        return Repeats.SAME_LOGLIKE * (1 + np.abs(values))
    sizes = np.abs(alike).max(axis=0) + 1e-300
    if share is None:
        varies = _rms(np.ptp(alike, axis=0) / sizes)
        share = (
            min(Repeats.SAME_SHARE, Repeats.SAME_RANGE * varies)
            if varies > 100 * Repeats.ROUNDING
            else Repeats.SAME_SHARE
        )
    return share * sizes


def _gaps(one: Answers, other: Answers, units: Mapping[str, Array]) -> dict[str, float]:
    """The r.m.s. differences of the answers that both have, in their `units`."""
    gaps = {}
    for key in (key for key in units if key in one and key in other):
        if not one[key].shape == other[key].shape == np.shape(units[key]):
            gaps[key] = np.inf
            continue
        same = (one[key] == other[key]) | (np.isnan(one[key]) & np.isnan(other[key]))
        with np.errstate(all="ignore"):
            gap = _rms(np.where(same, 0.0, (one[key] - other[key]) / units[key]))
        gaps[key] = np.inf if np.isnan(gap) else gap
    return gaps


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if np.size(values) else 0.0


def _in_words(key: str, old: Answers, new: Answers) -> str:
    if key == LOGLIKES and old[key].shape == new[key].shape:
        return f"gives another chi2 at the same point, by {2 * abs(new[key] - old[key]).max():.3g}"
    return f"gives other values of {key} at the same point"
