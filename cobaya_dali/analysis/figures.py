"""The figures that forecasters quote: errors, figures of merit, bias and evidence."""

import logging
from dataclasses import dataclass

import numpy as np
from getdist import MCSamples
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from scipy.stats import chi2
from threadpoolctl import threadpool_limits

from cobaya_dali.analysis.draws import own_target, samples, warn_of_exact
from cobaya_dali.arrays import Array
from cobaya_dali.core import blocks
from cobaya_dali.core.surrogate import Response, Surrogate
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.expansion.steps import largest_scales
from cobaya_dali.expansion.verdict import OUTSIDE_WARNING
from cobaya_dali.posterior.peak import convex_part, curvature_at, maximise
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


@dataclass(frozen=True)
class Evidence:
    log_z: float
    error: float


def errors(surrogate: Surrogate, *, priors: bool = True) -> FisherErrors:
    """Errors from the Fisher matrix. With `priors`, those that are not flat count too."""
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
    steps = 0.1 * surrogate.draws.std(axis=0)
    curvature = curvature_at(
        lambda x: whole(x) - np.maximum(own(x), -1e300), surrogate.centre, steps
    )
    return convex_part(curvature, steps)


def in_words(direction: dict[str, float]) -> str:
    return " ".join(f"{weight:+.3g} {name}" for name, weight in direction.items())


def figure_of_merit(
    surrogate: Surrogate, first: str, second: str, *, posterior: MCSamples | None = None
) -> FigureOfMerit:
    """For a pair of parameters. Pass `posterior`, from `samples`, to reuse one sample for many."""
    for name in (first, second):
        require_known(name, surrogate.names, "parameter")
    if first == second:
        raise DALIError("A figure of merit needs two different parameters.")
    fisher, pair = errors(surrogate), [surrogate.names.index(name) for name in (first, second)]
    bounded = np.isfinite([fisher.marginal[first], fisher.marginal[second]]).all()
    ellipse = np.linalg.det(fisher.covariance[np.ix_(pair, pair)]) ** -0.5 if bounded else 0.0
    density = (posterior or samples(surrogate)).get2DDensity(first, second)
    (level,) = density.getContourLevels([CONTOUR])
    area = np.sum(level < density.P) * density.spacing
    return FigureOfMerit(float(ellipse), float(np.pi * chi2.ppf(CONTOUR, 2) / area))


def bias(
    surrogate: Surrogate,
    shift: ArrayLike | None = None,
    *,
    covariance_shift: ArrayLike | None = None,
    likelihood: str | None = None,
) -> dict[str, float]:
    """How far the posterior's peak moves when the data of one `likelihood` are off.

    `shift` is added to the data vector, and `covariance_shift` to the measured covariance (such
    as CMB spectra). Both enter the likelihood exactly, not to first order.
    """
    response, logpost = _response(surrogate, likelihood), own_target(surrogate).logpost
    count = response.pull.width
    offset = np.zeros(count) if shift is None else np.asarray(shift, dtype=float).ravel()
    if offset.size != count or (shift is None and covariance_shift is None):
        raise DALIError(
            f"Give a `shift` of {count} values, one for each datum, or a `covariance_shift`."
        )
    weights = _precision_weights(response, offset, covariance_shift)

    def shifted(points: Array) -> Array:
        change = response.pull(points) @ offset
        if response.precision is not None:
            change -= response.precision(points) @ weights / 2
        return logpost(points) + change

    prior = Prior.of(surrogate)
    box = prior.lower, prior.upper, largest_scales(prior)
    before = maximise(logpost, surrogate.centre, *box)
    after = maximise(shifted, before, *box)
    if surrogate.outside(after[None])[0]:
        log.warning("The shifted peak lies outside the region that the model calls cover.")
    elif surrogate.verdict != "reliable":
        log.warning("%s", surrogate.assessment)
    return dict(zip(surrogate.names, (after - before).tolist(), strict=True))


def _response(surrogate: Surrogate, name: str | None) -> Response:
    surrogate.loglike(surrogate.centre)
    known = {like.name: like.response for like in surrogate.likelihoods}
    if name is None and len(known) > 1:
        raise DALIError(f"Say which `likelihood` has the shifted data: {', '.join(known)}.")
    require_known(name := name or next(iter(known)), known, "likelihood")
    if (response := known[name]) is None:
        raise DALIError(
            f"The surrogate does not hold how '{name}' responds to its data, because they are too "
            "many or its adapter cannot tell. Rebuild it with the shifted data, and compare."
        )
    return response


def _precision_weights(
    response: Response, offset: Array, covariance_shift: ArrayLike | None
) -> Array:
    """w such that w · (packed ν C⁻¹) = Σ ν Tr C⁻¹ (δ δᵀ + δS)."""
    if response.precision is None:
        if covariance_shift is not None:
            raise DALIError("The covariance is constant, so a `covariance_shift` moves nothing.")
        return np.empty(0)
    size = 2 * response.precision.width // offset.size - 1
    column = offset.reshape(-1, size, 1)
    change = column * column.swapaxes(1, 2)
    if covariance_shift is not None:
        extra = blocks.as_blocks(np.asarray(covariance_shift, dtype=float), "covariance shift")
        if extra.shape != change.shape:
            raise DALIError(f"`covariance_shift` must hold {len(change)} blocks of size {size}.")
        change += extra
    return blocks.pack(change * (2 - np.eye(size))).ravel()


def evidence(surrogate: Surrogate, *, seed: int = 0) -> Evidence:
    """ln Z by nested sampling with nautilus, with external priors normalised.

    The error joins the sampler's and the surrogate's own.
    """
    # Imported here because it loads scikit-learn's neural networks.
    from nautilus import Sampler

    logpost, prior = own_target(surrogate).logpost, Prior.of(surrogate)
    own = Prior(surrogate.names, surrogate.params, {}, trusted=False)
    count = len(surrogate.names)

    def from_cube(cube: Array) -> Array:
        return np.transpose([pdf.ppf(cube[:, j]) for j, pdf in enumerate(prior.pdfs)])

    def loglike(cube: Array) -> Array:
        points = from_cube(cube)
        return np.maximum(logpost(points) - own(points), -1e100)

    # nautilus needs two dimensions; a spare one integrates to 1.
    sampler = Sampler(
        lambda cube: cube,
        loglike,
        max(count, 2),
        n_live=1000,
        n_networks=2,
        n_batch=1000,
        vectorized=True,
        seed=seed,
    )
    with threadpool_limits(1):
        sampler.run(n_eff=5000, discard_exploration=True)
    cube, log_weights, _ = sampler.posterior()
    outside = float(np.exp(log_weights) @ surrogate.outside(from_cube(cube)))
    if outside > OUTSIDE_WARNING:
        log.warning(
            "%.0f%% of the evidence lies beyond the model calls, where the surrogate extrapolates. "
            "That part is left out; rebuild with a higher `max_calls` if it may be real.",
            100 * outside,
        )
    if surrogate.verdict != "reliable":
        log.warning("%s", surrogate.assessment)
    trials = from_cube(np.random.default_rng(seed).random((100_000, count)))
    external = prior(trials) - own(trials)
    mass = logsumexp(external) - np.log(len(trials))
    variance = 1 / sampler.n_eff + np.exp(external - mass).var() / len(trials)
    variance += ((surrogate.assessment.misfit or 0.0) / 2) ** 2
    return Evidence(float(sampler.log_z + np.log1p(-outside) - mass), float(np.sqrt(variance)))
