"""The evidence of a density that has been sampled, by bridge sampling (Meng & Wong 1996)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp

from cobaya_dali.arrays import Array
from cobaya_dali.posterior.mixture import Mixture
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.transport import TransportMap
from cobaya_dali.tuning import MCMC, Integration


@dataclass(frozen=True)
class Evidence:
    log_z: float
    error: float


def integral(target: Target, sample: Array, rng: np.random.Generator) -> Evidence:
    """ln ∫ exp(logpost), over the region that `sample` has explored."""
    shaping, own = np.array_split(
        target.to_natural(sample[:: len(sample) // Integration.SAMPLED + 1]), 2
    )
    straight = TransportMap(shaping, thorough=shaping.shape[1] > MCMC.MOST_DRIVERS)
    mixture = Mixture.fitted(straight(shaping), MCMC.MOST_COMPONENTS, rng)
    dimension = own.shape[1]
    constant = straight.log_volume + dimension / 2 * np.log(2 * np.pi)
    with np.errstate(all="ignore"):
        of_sample, of_draws = (
            np.nan_to_num(target.in_natural(straight.back(z)), nan=-np.inf, neginf=-np.inf)
            - mixture.log_density(z)
            + constant
            for z in (straight(own), mixture.draw(Integration.PROPOSED, rng))
        )
    of_sample = of_sample[np.isfinite(of_sample)]
    log_z = float(np.median(of_sample))
    for _ in range(100):
        up, down = expit(of_draws - log_z), expit(log_z - of_sample)
        log_z += float(np.log((up.mean() + 1e-300) / down.mean()))
    variance = up.var() / (up.mean() ** 2 * len(up) + 1e-300)
    variance += down.var() / (down.mean() ** 2 * Integration.INDEPENDENCE * len(down))
    return Evidence(log_z, float(np.sqrt(variance)))


def total(parts: list[Evidence]) -> tuple[Evidence, Array]:
    """The sum of the modes' integrals, and each one's share."""
    logs, errors = np.transpose([(part.log_z, part.error) for part in parts])
    shares = np.exp(logs - logsumexp(logs))
    return Evidence(float(logsumexp(logs)), float(np.linalg.norm(shares * errors))), shares
