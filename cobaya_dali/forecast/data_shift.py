"""The bias in the parameters from a systematic shift of the data."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from cobaya_dali.arrays import Array
from cobaya_dali.core import blocks
from cobaya_dali.core.surrogate import Response, Surrogate
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.forecast.draws import Source, loaded, target_in, warn_of_exact
from cobaya_dali.likelihoods.moments import real_array
from cobaya_dali.posterior.peak import maximise
from cobaya_dali.posterior.prior import Prior

log = logging.getLogger("dali")


def bias(
    surrogate: Source,
    shift: ArrayLike | None = None,
    *,
    covariance_shift: ArrayLike | None = None,
    likelihood: str | None = None,
) -> dict[str, float]:
    """How far the posterior's peak moves when the data of one `likelihood` are off.

    `shift` is added to the data vector, and `covariance_shift` to the measured covariance (such
    as CMB spectra). Both enter the likelihood exactly, not to first order.
    """
    surrogate = loaded(surrogate)
    response = _response(surrogate, likelihood)
    prior = Prior.of(surrogate).centred_on(surrogate.centre)
    logpost = target_in(surrogate, prior).logpost
    warn_of_exact(surrogate)
    count = response.pull.width
    offset = np.zeros(count) if shift is None else real_array(shift, "shift").ravel()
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

    box = prior.lower, prior.upper, prior.largest_scales
    before = maximise(logpost, surrogate.centre, *box)
    after = maximise(shifted, before, *box)
    if surrogate.outside(after[None])[0]:
        log.warning("The shifted peak lies outside the region that the model calls cover.")
    elif surrogate.of_terms.verdict != "reliable":
        log.warning("%s", surrogate.of_terms)
    return dict(zip(surrogate.names, (after - before).tolist(), strict=True))


def _response(surrogate: Surrogate, name: str | None) -> Response:
    surrogate.loglike(surrogate.centre)
    known = {like.name: like.response for like in surrogate.likelihoods}
    if name is None and len(known) > 1:
        raise DALIError(f"Say which `likelihood` has the shifted data: {', '.join(known)}.")
    require_known(name := name or next(iter(known)), known, "likelihood")
    if (response := known[name]) is None:
        raise DALIError(
            f"The surrogate does not hold how '{name}' responds to its data: it gives only ln L, "
            "hides its data or has too many. Rebuild it with the shifted data, and compare."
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
        extra = blocks.as_blocks(
            real_array(covariance_shift, "covariance shift"), "covariance shift"
        )
        if extra.shape != change.shape:
            raise DALIError(f"`covariance_shift` must hold {len(change)} blocks of size {size}.")
        change += extra
    return blocks.pack(change * (2 - np.eye(size))).ravel()
