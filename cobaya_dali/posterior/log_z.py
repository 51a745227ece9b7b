"""The ln Z that is reported: with external priors normalised, and with every known error."""

import logging

import numpy as np

from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.errors import DALIError
from cobaya_dali.posterior.evidence import Evidence
from cobaya_dali.posterior.normalisation import external_mass
from cobaya_dali.tuning import Integration

log = logging.getLogger("dali")


def evidence_from(
    integral: Evidence, surrogate: Surrogate, rng: np.random.Generator, *, trusted: bool
) -> Evidence:
    """ln Z from the `integral` of a surrogate's posterior; `trusted` is as for `Prior`.

    Where the error has no bound, a `DALIError` names the cause and the cure.
    """
    assessment = surrogate.of_terms
    if assessment.verdict == "unreliable":
        raise DALIError(
            "The surrogate is unreliable, so the error of ln Z has no bound: see its verdict for "
            "the cure."
        )
    # An error in χ² shifts ln Z by half of it, and a tail that is a σ off by a fraction of 1.
    of_fit = np.hypot(assessment.misfit or 0.0, assessment.error or 0.0) / 2
    mass = external_mass(surrogate, rng, trusted=trusted)
    error = float(np.linalg.norm([integral.error, of_fit, mass.error]))
    if not (error < Integration.LARGEST_ERROR and np.isfinite(integral.log_z)):
        raise DALIError(
            "The posterior's sample does not pin down its integral, so the error of ln Z has no "
            "bound: run a nested sampler on the surrogate's file."
        )
    if assessment.error is None:
        log.warning(
            "This is the surrogate's own ln Z. No exact call has tested it, so the stated error "
            "is only that of the sampling. %s",
            assessment,
        )
    elif assessment.verdict != "reliable":
        log.warning("ln Z may be off by more than its stated error. %s", assessment)
    return Evidence(integral.log_z - mass.log_z, error)
