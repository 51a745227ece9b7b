"""The integral of the external priors over the parameters' own, which normalises ln Z.

It is taken by nested sampling in large batches (Skilling 2006; Au & Beck 2001). That finds a
narrow prior from all over the box, and shows whether the integral is finite.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError
from cobaya_dali.posterior.evidence import Evidence
from cobaya_dali.posterior.population import Population, Target
from cobaya_dali.posterior.prior import Prior, draws_of
from cobaya_dali.tuning import Integration

NARROW = (
    "it is too narrow to be found from the parameters' own priors, so other such regions cannot "
    "be ruled out. Narrow those priors to the region that it allows"
)
IMPROPER = (
    "its integral does not converge. Bound the parameters' own priors away from where it grows"
)


class _Unbounded(Exception):
    """Its text is the cause and the cure."""


class _Reading(Prior):
    """A prior that notes which parameters its functions `read`."""

    @cached_property
    def read(self) -> set[str]:
        return set()

    def column(self, name: str, points: Array, known: Mapping[str, Array] | None = None) -> Array:
        self.read.add(name)
        return super().column(name, points, known)


@dataclass(frozen=True, eq=False)
class _Shell:
    """The draws between two levels, each by ln of its part of the integral.

    `variance` is that of ln of the volume, from the step to the next level.
    """

    log_weights: Array
    variance: float


def external_mass(surrogate: Surrogate, rng: np.random.Generator, *, trusted: bool) -> Evidence:
    """ln of the mean of the external priors under the parameters' own; 0 if there are none."""
    factors = []
    for names, external in _independent(surrogate, trusted):
        prior = Prior(names, surrogate.params, external, trusted=trusted)
        posterior = surrogate.draws[:, [surrogate.names.index(name) for name in names]]
        what = f"The external prior {' with '.join(external)} cannot be normalised"
        try:
            with np.errstate(all="ignore"):
                factors.append(_mass(prior, posterior, rng))
        except _Unbounded as cause:
            raise DALIError(f"{what}: {cause}.") from None
        except (ValueError, ArithmeticError) as error:
            raise DALIError(
                f"{what}: it fails within the parameters' own priors ({error}). Let it return "
                "-inf there."
            ) from error
    return Evidence(
        float(sum(factor.log_z for factor in factors)),
        float(np.linalg.norm([factor.error for factor in factors])),
    )


def _independent(surrogate: Surrogate, trusted: bool) -> list[tuple[list[str], dict[str, Any]]]:
    """The external priors in groups that share no sampled parameter, each with its parameters."""
    names, groups = surrogate.names, list[tuple[set[str], dict[str, Any]]]()
    for label, source in surrogate.priors.items():
        probe = _Reading(names, surrogate.params, {label: source}, trusted=trusted)
        probe.parts(surrogate.draws[:1])
        # A constant is integrated over any one parameter.
        own, external = probe.read & set(names) or {names[0]}, {label: source}
        for other in [group for group in groups if group[0] & own]:
            groups.remove(other)
            own, external = own | other[0], other[1] | external
        groups.append((own, external))
    return [([name for name in names if name in own], external) for own, external in groups]


def _mass(prior: Prior, posterior: Array, rng: np.random.Generator) -> Evidence:
    highest = _external(prior, posterior).max()
    runs = [_summed(_shells(prior, highest, rng))]
    while len(runs) < min((runs[0].error / Integration.GOOD_ERROR) ** 2, Integration.MOST_RUNS):
        runs.append(_summed(_shells(prior, highest, rng)))
    logs, errors = np.transpose([(run.log_z, run.error) for run in runs])
    # Slow walkers show in the scatter of the runs, and in no formula.
    scatter = logs.std(ddof=1) if len(runs) > 1 else 0.0
    return Evidence(float(logs.mean()), float(max(errors.mean(), scatter) / np.sqrt(len(runs))))


def _summed(shells: list[_Shell]) -> Evidence:
    log_z = logsumexp(np.concatenate([shell.log_weights for shell in shells]))
    weights = [np.exp(shell.log_weights - log_z) for shell in shells]
    # A step's error scales all that lies above it.
    above = 1 - np.cumsum([own.sum() for own in weights])
    variance = above**2 @ [shell.variance for shell in shells]
    variance += sum(
        own @ own / (Integration.INDEPENDENCE if k else 1) for k, own in enumerate(weights)
    )
    return Evidence(float(log_z), float(np.sqrt(variance)))


def _shells(prior: Prior, highest: float, rng: np.random.Generator) -> list[_Shell]:
    """From the whole box up to the top. The external priors are known to reach `highest`."""
    points, values = _box_draws(prior, highest, rng)
    shells, log_volume, log_z = list[_Shell](), 0.0, -np.inf
    while len(shells) < Integration.MOST_LEVELS and (top := values.max()) < np.inf:
        log_weights = values + log_volume - np.log(len(values))
        level = np.partition(values, -Integration.SURVIVORS - 1)[-Integration.SURVIVORS - 1]
        above = values > level
        is_slight = log_volume + np.log(above.mean()) + top < log_z + np.log(Integration.REMAINDER)
        if top > highest - Integration.MISSED and (
            is_slight or _are_many(points[values > top - Integration.FLAT])
        ):
            return [*shells, _Shell(log_weights, 0.0)]
        if not _are_many(points[above]):
            # Walkers that are still rising when the digits run out have met a pole.
            raise _Unbounded(IMPROPER if shells and top > highest else NARROW)
        variance = (1 - above.mean()) / above.sum() / (Integration.INDEPENDENCE if shells else 1)
        shells.append(_Shell(log_weights[~above], variance))
        log_z = np.logaddexp(log_z, logsumexp(log_weights[~above]))
        log_volume += np.log(above.mean())
        points = _draws_above(prior, level, points[above], rng)
        values = _external(prior, points)
    raise _Unbounded(IMPROPER if top > highest else NARROW)


def _are_many(points: Array) -> bool:
    return len(np.unique(points[: Integration.LEVEL_DRAWS], axis=0)) >= Integration.FEWEST_SURVIVORS


def _box_draws(prior: Prior, highest: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draws with their external priors; more of them where nearly all meet the same floor."""
    points, values = np.empty((0, len(prior.names))), np.empty(0)
    for _ in range(Integration.MOST_BATCHES):
        batch = np.transpose([draws_of(pdf, Integration.BOX_DRAWS, rng) for pdf in prior.pdfs])
        points, values = np.vstack([points, batch]), np.append(values, _external(prior, batch))
        if values.min() >= highest or (values > values.min()).sum() >= Integration.SURVIVORS:
            break
    return points, values


def _draws_above(prior: Prior, level: float, start: Array, rng: np.random.Generator) -> Array:
    def logpdf(points: Array) -> Array:
        inside = ((points > prior.lower) & (points < prior.upper)).all(axis=1)
        own, *external = prior.parts(points[inside])
        values = np.full(len(points), -np.inf)
        values[inside] = np.where(np.sum(external, axis=0) > level, own, -np.inf)
        return values

    walkers = Population(Target(logpdf, prior.natural), start, rng, Integration.SURVIVORS)
    walkers.settle(patience=3)
    spacing = int(
        np.ceil(
            Integration.MOVED
            / max(walkers.acceptance, Integration.MOVED / Integration.WIDEST_SPACING)
        )
    )
    # Proposals that were learnt from these very walkers draw them together at first.
    walkers.steps(spacing * Integration.BURN_IN)
    steps = walkers.steps(spacing * Integration.LEVEL_DRAWS // Integration.SURVIVORS)[0][
        spacing - 1 :: spacing
    ]
    return walkers.target.from_natural(np.concatenate(steps))


def _external(prior: Prior, points: Array) -> Array:
    values = np.sum(prior.parts(points)[1:], axis=0)
    return np.where(np.isnan(values), -np.inf, values)
