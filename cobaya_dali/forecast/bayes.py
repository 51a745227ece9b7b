"""The Bayesian evidence."""

import logging

import numpy as np

from cobaya_dali.errors import DALIError
from cobaya_dali.forecast.draws import Source, chains_by_mode, loaded
from cobaya_dali.posterior.evidence import Evidence, total
from cobaya_dali.posterior.log_z import evidence_from
from cobaya_dali.tuning import MCMC, Covering

log = logging.getLogger("dali")

# The share beyond the calls serves as the error of leaving it out, which holds up to about this.
MOST_OUTSIDE = 0.5


def evidence(surrogate: Source, *, seed: int = 0) -> Evidence:
    """ln Z, with external priors normalised. The error joins the sampler's and the surrogate's.

    Where that error has no bound, a `DALIError` says why.
    """
    surrogate, rng = loaded(surrogate), np.random.default_rng(seed)
    chains, integrals = chains_by_mode(surrogate, MCMC.DEFAULT_ESS // 2, rng)
    found, masses = total(integrals)
    outside = float(masses @ [surrogate.outside(chain.points).mean() for chain in chains])
    if outside > MOST_OUTSIDE:
        raise DALIError(
            f"{outside:.0%} of the evidence lies beyond the model calls, so its error has no "
            "bound: build anew, with these data and priors."
        )
    if outside > Covering.OUTSIDE_WARNING:
        log.warning(
            "%.0f%% of the evidence lies beyond the model calls, where the surrogate extrapolates. "
            "That part is left out; rebuild with a higher `max_calls` if it may be real.",
            100 * outside,
        )
        found = Evidence(
            found.log_z + float(np.log1p(-outside)), float(np.hypot(found.error, outside))
        )
    if not all(chain.converged for chain in chains):
        log.warning("The chain has not converged, so ln Z may be too low.")
    return evidence_from(found, surrogate, rng, trusted=False)
