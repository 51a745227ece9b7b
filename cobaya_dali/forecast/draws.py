"""Samples of a surrogate's own posterior."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from getdist import MCSamples
from matplotlib.mathtext import MathTextParser

from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import Surrogate, load
from cobaya_dali.core.terms import COSTLY
from cobaya_dali.errors import DALIError
from cobaya_dali.files.text import parse_number
from cobaya_dali.forecast.periodic import unwrapped
from cobaya_dali.posterior.circle import middles_of
from cobaya_dali.posterior.derived import derived_at
from cobaya_dali.posterior.evidence import Evidence, integral, total
from cobaya_dali.posterior.guide import Guide
from cobaya_dali.posterior.modes import in_cell, mixed
from cobaya_dali.posterior.peak import widths_at
from cobaya_dali.posterior.population import Target, scatter_about
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.sampling import Chain, sample
from cobaya_dali.tuning import MCMC
from cobaya_dali.verdict.assess import assess
from cobaya_dali.verdict.extrapolation import extrapolation
from cobaya_dali.verdict.issues import Grounds

log = logging.getLogger("dali")


# A surrogate, or the path of its file.
Source = Surrogate | str | PathLike[str]


def loaded(source: Source) -> Surrogate:
    return source if isinstance(source, Surrogate) else load(source)


def warn_of_exact(surrogate: Surrogate) -> None:
    if surrogate.left_exact:
        names = ", ".join(surrogate.left_exact)
        log.warning("This leaves out the exact likelihoods %s, which no surrogate holds.", names)


def own_target(surrogate: Surrogate) -> Target:
    warn_of_exact(surrogate)
    return target_in(surrogate, Prior.of(surrogate))


def target_in(surrogate: Surrogate, prior: Prior) -> Target:
    """The posterior within the bounds of `prior`, whose periods may have been moved."""
    costly = sum(term.cost for term in surrogate.terms) > COSTLY
    logpost = prior.times(lambda points: surrogate.loglike(prior.wrapped(points)))
    return Target(logpost, prior.natural, costly, Guide.of(surrogate.terms, prior))


def mode_starts(surrogate: Surrogate, target: Target, rng: np.random.Generator) -> dict[int, Array]:
    """Starting points in each mode that `target` has not cut away."""
    if not surrogate.cells:
        return {0: surrogate.draws}
    prior, starts = Prior.of(surrogate), {}
    for index, mode in enumerate(surrogate.modes):
        logpost = in_cell(target, surrogate.cells, index).logpost
        pairs = zip(surrogate.names, surrogate.centre, strict=True)
        peak = np.clip([mode.peak.get(name, x) for name, x in pairs], prior.lower, prior.upper)
        if np.isfinite(logpost(peak[None])[0]):
            widths = widths_at(logpost, peak, prior.largest_scales)
            starts[index] = scatter_about(peak, widths / 2, logpost, rng)
    if not starts:
        raise DALIError("The priors exclude the peak of every mode. Widen them, or build anew.")
    return starts


def chains_by_mode(
    surrogate: Surrogate, ess: int, rng: np.random.Generator
) -> tuple[list[Chain], list[Evidence]]:
    """Each mode's chain, within the input's bounds, and its integral."""
    given, chains, integrals = Prior.of(surrogate), [], []
    settled = bool(surrogate.coverage) and not surrogate.cells
    for mode, start in mode_starts(surrogate, own_target(surrogate), rng).items():
        # Walkers do not cross the bounds of a periodic parameter, so those move out of the way.
        prior = given.centred_on(middles_of(given, start))
        target = target_in(surrogate, prior)
        target = in_cell(target, surrogate.cells, mode) if surrogate.cells else target
        chain = sample(target, prior.into_bounds(start), ess, rng, settled=settled)
        integrals.append(integral(target, chain.points, rng))
        chains.append(replace(chain, points=prior.wrapped(chain.points)))
    return chains, integrals


def own_chain(surrogate: Surrogate, ess: int, seed: int) -> Chain:
    """A chain, with a warning if there is any reason not to trust it."""
    rng = np.random.default_rng(seed)
    chains, integrals = chains_by_mode(surrogate, ess, rng)
    chain = mixed(chains, total(integrals)[1], rng) if surrogate.cells else chains[0]
    if surrogate.of_terms.verdict != "reliable":
        log.warning("%s", surrogate.of_terms)
    if issues := extrapolation(chain.points, surrogate.outside(chain.points)):
        log.warning("%s", assess(Grounds(tuple(issues))))
    if not chain.converged:
        log.warning("The chain has not converged; its effective size is %d.", chain.ess)
    return chain


def samples(
    surrogate: Source,
    *,
    ess: int = MCMC.DEFAULT_ESS,
    seed: int = 0,
    label: str | None = None,
    unwrap: bool = False,
) -> MCSamples:
    """getdist samples of the posterior, with the derived parameters.

    A periodic parameter stays within its bounds, as in a chain. With `unwrap` it lies in one piece
    about its mean, which getdist's means, widths and limits need.
    """
    surrogate = loaded(surrogate)
    points = own_chain(surrogate, ess, seed).points
    prior = Prior.of(surrogate)
    result = as_getdist(points, None, prior, surrogate.params, label)
    computed = derived_at(surrogate, points)
    for name, entry in surrogate.params.items():
        if entry.get("derived") and not name.startswith("chi2__"):
            try:
                values = prior.derived(name, points, computed)
            except DALIError:
                log.warning("The derived parameter %s cannot be had from the surrogate.", name)
            else:
                latex, bounds = plot_label(name, surrogate.params), range_of(name, entry)
                result.addDerived(values, name=name, label=latex, range=bounds)
    result.updateBaseStatistics()
    return unwrapped([result])[0] if unwrap else result


def as_getdist(
    points: Array, weights: Array | None, prior: Prior, params: Mapping[str, Any], label: str | None
) -> MCSamples:
    return MCSamples(
        samples=prior.wrapped(points),
        weights=weights,
        names=list(prior.names),
        labels=[plot_label(name, params) for name in prior.names],
        ranges={name: range_of(name, params[name]) for name in prior.names},
        label=label,
    )


def range_of(name: str, entry: Mapping[str, Any]) -> tuple[float | None, float | None, bool]:
    """For getdist: the bounds that an entry of `params` gives, and whether they are a period."""
    limits = [entry.get("min"), entry.get("max")]
    if entry.get("prior"):
        prior = Prior([name], {name: entry}, {}, trusted=False)
        limits = [*prior.lower, *prior.upper]
    numbers = (parse_number(str(limit)) for limit in limits)
    low, high = (x if x is not None and np.isfinite(x) else None for x in numbers)
    return low, high, bool(entry.get("periodic")) and None not in (low, high)


def plot_label(name: str, params: Mapping[str, Any]) -> str:
    """The parameter's LaTeX label if matplotlib can draw it, and else its name."""
    label = str(params.get(name, {}).get("latex") or "").strip().strip("$")
    try:
        # getdist gives ! and # meanings of its own.
        if label and not set(label) & set("$#\n") and "!" not in label.replace("\\!", ""):
            MathTextParser("path").parse(f"${label}$")
            return label
    except ValueError:
        log.warning("The label of %s is no LaTeX that matplotlib can draw; using its name.", name)
    return r"\mathrm{" + name.replace("_", r"\_") + "}"
