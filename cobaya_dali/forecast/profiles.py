"""Profile likelihoods of a saved surrogate."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from cobaya.tools import str_to_list

from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.forecast.draws import Source, loaded, mode_starts, warn_of_exact
from cobaya_dali.posterior.derived import quantity_of, with_types
from cobaya_dali.posterior.modes import in_cell
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.profile import Branch, Profile, box_of, profile_from
from cobaya_dali.posterior.tracing import Box, Tracer, points_on
from cobaya_dali.tuning import Maximisation

log = logging.getLogger("dali")


def profile(surrogate: Source, name: str, *, seed: int = 0) -> Profile:
    """The profile likelihood of a sampled or derived parameter, with no exact call to test it."""
    saved, rng = loaded(surrogate), np.random.default_rng(seed)
    derived = [n for n, entry in saved.params.items() if entry.get("derived") and "chi2__" not in n]
    require_known(name, [*saved.names, *derived], "parameter")
    warn_of_exact(saved)
    prior = Prior.of(saved)
    box, quantity = Box(*box_of(prior)), quantity_of(saved, prior, name, partial(_by_label, saved))
    allowed = box.limit(lambda x: np.where(prior.allows(x), saved.loglike(x), -np.inf))
    whole, branches = Target(lambda points: allowed(prior.into_bounds(points))), []
    for mode, start in mode_starts(saved, whole, rng).items():
        loglike = (in_cell(whole, saved.cells, mode) if saved.cells else whole).logpost
        try:
            paths = Tracer(name, quantity, loglike, prior, rng).paths(box.reflected(start))
        except DALIError as error:
            raise DALIError(f"The profile of {name} is not given. {error}") from error
        branches += [Branch(x, quantity(x), _chi2(saved, x)) for x in map(points_on, paths)]
    found, warnings = profile_from(name, branches, prior), tuple(_warnings(saved, name, branches))
    for warning in warnings:
        log.warning("The profile of %s: %s", name, warning)
    if saved.of_terms.verdict != "reliable":
        log.warning("%s", saved.of_terms)
    return replace(found, notes=(*found.notes, *warnings))


def _chi2(saved: Surrogate, points: Array) -> dict[str, Array]:
    return {like.name: like.term.chi2(points) for like in saved.likelihoods}


def _by_label(saved: Surrogate, points: Array) -> dict[str, Array]:
    """χ² by likelihood, and by the types that the input of the build gave them."""
    blocks = saved.provenance.get("input", {}).get("likelihood", {})
    types = {name: str_to_list((block or {}).get("type") or []) for name, block in blocks.items()}
    return with_types(_chi2(saved, points), types)


def _warnings(saved: Surrogate, name: str, branches: list[Branch]) -> Iterator[str]:
    """Where the file alone does not hold the profile."""
    cure = f"run DALISampler with `profile: [{name}]`"
    points = np.vstack([branch.points for branch in branches])
    depths = np.concatenate([branch.total for branch in branches])
    depths -= depths.min()
    if (beyond := saved.outside(points) & (depths < Maximisation.DEEPEST)).any():
        yield (
            f"From a delta chi2 of {depths[beyond].min():.1f} on it runs beyond the model calls, "
            f"and extrapolates: {cure} to refine it there."
        )
    if (
        depth := saved.provenance.get("search", {}).get("delta_chi2_left_out", np.inf)
    ) < Maximisation.DEEPEST:
        yield (
            f"The file leaves out a peak of little mass, at a delta chi2 of {depth:.1f} or less: "
            f"{cure} to take that in."
        )
