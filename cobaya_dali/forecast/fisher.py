"""Fisher errors and figures of merit."""

import logging
from dataclasses import dataclass

import numpy as np
from getdist import MCSamples
from scipy.stats import chi2

from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.forecast.draws import Source, loaded, samples, warn_of_exact
from cobaya_dali.forecast.periodic import unwrapped
from cobaya_dali.posterior.circle import in_one_piece
from cobaya_dali.posterior.peak import convex_part, curvature_at
from cobaya_dali.posterior.prior import Prior

log = logging.getLogger("dali")

# The probability inside the contour whose area gives a figure of merit.
CONTOUR = 0.95


@dataclass(frozen=True, eq=False)
class FisherErrors:
    """1 σ errors by parameter; infinite along the `unconstrained` directions.

    `covariance` is the inverse of the Fisher matrix in the other directions.
    """

    marginal: dict[str, float]
    conditional: dict[str, float]
    unconstrained: list[dict[str, float]]
    covariance: Array


@dataclass(frozen=True)
class FigureOfMerit:
    """1 / √det Cov from the Fisher `ellipse`, and the same from the area of the true `contour`."""

    ellipse: float
    contour: float


def errors(surrogate: Source, *, priors: bool = True) -> FisherErrors:
    """Errors from the Fisher matrix. With `priors`, those that are not flat count too."""
    surrogate = loaded(surrogate)
    names = surrogate.names
    prior = Prior(names, surrogate.params, {}, trusted=False)
    shaped = [priors and pdf.dist.name != "uniform" for pdf in prior.pdfs]
    extra = np.nan_to_num(
        [1 / pdf.var() if s else 0.0 for pdf, s in zip(prior.pdfs, shaped, strict=True)]
    )
    fisher = surrogate.fisher + np.diag(extra)
    if priors and surrogate.priors:
        fisher += _external_curvature(surrogate, prior)
    if surrogate.likelihoods:
        warn_of_exact(surrogate)
    # An error of 100 prior widths is no constraint, whatever rounding made of it.
    useless = 100 * prior.widths
    units = 1 / np.sqrt(np.maximum(np.diag(fisher), 1 / useless**2))
    values, vectors = np.linalg.eigh(fisher * np.outer(units, units))
    directions = vectors * units[:, None]
    null = values <= np.maximum(1e-11, np.square(directions / useless[:, None]).sum(axis=0))
    covariance = (directions[:, ~null] / values[~null]) @ directions[:, ~null].T
    involved = np.abs(vectors[:, null]) > 1e-3
    marginal = np.where(involved.any(axis=1), np.inf, np.sqrt(np.diag(covariance)))
    unconstrained = [
        {
            n: float(v / direction[np.abs(direction * mask).argmax()])
            for n, v, m in zip(names, direction, mask, strict=True)
            if m
        }
        for direction, mask in zip(directions[:, null].T, involved.T, strict=True)
    ]
    conditional = np.where(np.diag(fisher) > 1 / useless**2, units, np.inf)
    by_name = (dict(zip(names, one.tolist(), strict=True)) for one in (marginal, conditional))
    return FisherErrors(next(by_name), next(by_name), unconstrained, covariance)


def _external_curvature(surrogate: Surrogate, own: Prior) -> Array:
    """What the external priors add to the Fisher matrix, beyond the parameters' `own`."""
    try:
        whole = Prior.of(surrogate)
    except DALIError as refusal:
        log.warning("The Fisher errors leave out the external priors. %s", refusal)
        return np.zeros_like(surrogate.fisher)
    steps = 0.1 * in_one_piece(own, surrogate.draws).std(axis=0)
    whole, own = whole.centred_on(surrogate.centre), own.centred_on(surrogate.centre)
    curvature = curvature_at(
        lambda x: whole(x) - np.maximum(own(x), -1e300), surrogate.centre, steps
    )
    return convex_part(curvature, steps)


def in_words(direction: dict[str, float]) -> str:
    return " ".join(f"{weight:+.3g} {name}" for name, weight in direction.items())


def figure_of_merit(
    surrogate: Source, first: str, second: str, *, posterior: MCSamples | None = None
) -> FigureOfMerit:
    """For a pair of parameters. Pass `posterior`, from `samples`, to reuse one sample for many."""
    surrogate = loaded(surrogate)
    for name in (first, second):
        require_known(name, surrogate.names, "parameter")
    if first == second:
        raise DALIError("A figure of merit needs two different parameters.")
    fisher, pair = errors(surrogate), [surrogate.names.index(name) for name in (first, second)]
    bounded = np.isfinite([fisher.marginal[first], fisher.marginal[second]]).all()
    ellipse = np.linalg.det(fisher.covariance[np.ix_(pair, pair)]) ** -0.5 if bounded else 0.0
    density = unwrapped([posterior or samples(surrogate)])[0].get2DDensity(first, second)
    (level,) = density.getContourLevels([CONTOUR])
    area = np.sum(level < density.P) * density.spacing
    return FigureOfMerit(float(ellipse), float(np.pi * chi2.ppf(CONTOUR, 2) / area))
