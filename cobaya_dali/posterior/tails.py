"""Tails that end abruptly: following a density past such an end, and what the end may hide."""

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.tuning import Covering


def outwards(sample: Array) -> Array:
    """Shape (p, 2p): for each end of each parameter, the column that measures towards it in σ."""
    units = np.diag(1 / np.maximum(sample.std(axis=0), 1e-300))
    return np.hstack([units, -units])


def hidden_shifts(sample: Array, beyond: Array | None = None) -> Array:
    """For each end: how far, in σ, its 2.5 % quantile moves if the tail goes on exponentially.

    It goes on as far as the points `beyond` do, or else for ever.
    """
    directions = outwards(sample)
    values = sample @ directions
    ends, marks = values.max(axis=0), np.quantile(values, Covering.TREND_LEVELS, axis=0)
    inner, outer = np.diff(Covering.TREND_LEVELS)[:, None] / np.maximum(
        np.diff(marks, axis=0), 1e-9
    )
    distance = np.maximum(marks[2] - marks[0], 1e-9) / 2
    rate = np.maximum(np.log(inner / outer) / distance, 1 / Covering.LONGEST_DECAY)
    furthest = np.inf if beyond is None else np.vstack([ends, beyond @ directions]).max(axis=0)
    # The mass between the end and the furthest point, as a share of all that is past the quantile.
    share = np.exp(-rate * (ends - np.quantile(values, 0.975, axis=0)))
    share *= -np.expm1(-rate * (furthest - ends))
    return -np.log1p(-0.975 * share) / rate


@np.errstate(all="ignore")
def past_ends(
    density: Density, sample: Array, lowest: float, least: float, rng: np.random.Generator
) -> Array:
    """Points past the ends of `sample` that may hide a shift of `least`, on paths above `lowest`.

    At each such end the outermost points evolve by their own differences (Storn & Price 1997), and
    those that get furthest survive.
    """
    along = outwards(sample).T[hidden_shifts(sample) > least, :, None]
    if (
        not len(along)
        or len(high := np.unique(sample[density(sample) > lowest], axis=0)) < Covering.GROUP
    ):
        return sample[:0]
    ends, each, found = (sample @ along).max(axis=1), np.arange(len(along))[:, None], []
    groups = high[np.argsort((high @ along)[..., 0])[:, -Covering.GROUP :]]
    for _ in range(Covering.STEPS):
        one, other = rng.integers(Covering.GROUP, size=(2, len(along), Covering.GROUP))
        moves = (
            groups[each, one]
            - groups[each, (one + 1 + other % (Covering.GROUP - 1)) % Covering.GROUP]
        )
        moves *= np.sign(moves @ along) * rng.uniform(
            *Covering.LENGTHS, (len(along), Covering.GROUP, 1)
        )
        trials = groups + moves
        above = density(trials.reshape(-1, sample.shape[1])).reshape(-1, Covering.GROUP) > lowest
        reach = np.where(above, (trials @ along)[..., 0], -np.inf)
        found.append(trials[reach > ends])
        best = np.argsort(np.hstack([(groups @ along)[..., 0], reach]))[:, -Covering.GROUP :]
        groups = np.hstack([groups, trials])[each, best]
    return np.vstack(found)
