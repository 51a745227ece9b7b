"""Profile likelihoods of a saved surrogate."""

import logging
from dataclasses import replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.errors import require_known
from cobaya_dali.forecast.draws import Source, loaded, mode_starts, warn_of_exact
from cobaya_dali.posterior.derived import quantity_of
from cobaya_dali.posterior.modes import in_cell
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.posterior.profile import DEEPEST, Profile, envelope, notes_on, support_of, trace

log = logging.getLogger("dali")


def profile(surrogate: Source, name: str, *, seed: int = 0) -> Profile:
    """The profile likelihood of a sampled or derived parameter, with no exact call to test it."""
    saved, rng = loaded(surrogate), np.random.default_rng(seed)
    derived = [n for n, entry in saved.params.items() if entry.get("derived") and "chi2__" not in n]
    require_known(name, [*saved.names, *derived], "parameter")
    warn_of_exact(saved)
    prior = Prior.of(saved)
    support, quantity = support_of(prior), quantity_of(saved, prior, name)
    whole, paths = Target(lambda points: support(points) + saved.loglike(points)), []
    for mode, start in mode_starts(saved, whole, rng).items():
        loglike = (in_cell(whole, saved.cells, mode) if saved.cells else whole).logpost
        peaks = trace(loglike, quantity, prior, start, rng)
        paths.append(np.array([peak.point for peak in peaks]))
    best = max((point for path in paths for point in path), key=saved.loglike)

    def along(path: Array) -> Profile:
        terms = ((like.name, like.term) for like in saved.likelihoods)
        parts = {like: term.chi2(path) - term.chi2_at_point(best) for like, term in terms}
        depths = np.sum(list(parts.values()), axis=0)
        notes = tuple(notes_on(name, path, depths - depths.min(), prior))
        return Profile(name, quantity(path), depths, parts, notes)

    found, points = envelope([along(path) for path in paths]), np.vstack(paths)
    deep = 2 * (saved.loglike(best) - saved.loglike(points)) > DEEPEST
    if (beyond := saved.outside(points) & ~deep).any():
        nearest = 2 * (saved.loglike(best) - saved.loglike(points[beyond]).max())
        warning = (
            f"From a delta chi2 of {nearest:.1f} on it runs beyond the model calls, and "
            f"extrapolates: run DALISampler with `profile: [{name}]` to refine it there."
        )
        log.warning("The profile of %s: %s", name, warning)
        found = replace(found, notes=(*found.notes, warning))
    if saved.of_terms.verdict != "reliable":
        log.warning("%s", saved.of_terms)
    return found
