"""A galaxy survey's multipoles, for full_shape.yaml. It knows nothing of cobaya_dali.

The model is Kaiser's, with two counterterms, shot noise and the Alcock-Paczynski effect. The data
in full_shape.txt are made up: this model at the `ref` of the input, with Gaussian noise.
"""

from pathlib import Path

import numpy as np
from cobaya import Likelihood

Z, VOLUMES = np.array([0.5, 0.9, 1.3]), np.array([3e9, 6e9, 8e9])
# Wavenumbers in h/Mpc, and the shot noise in (Mpc/h)³.
K, SHOT = np.arange(0.025, 0.2, 0.01), 3000.0
MU, WEIGHTS = (part[4:] for part in np.polynomial.legendre.leggauss(8))
PROJECTIONS = np.array([np.ones(4), 2.5 * (3 * MU**2 - 1)]) * WEIGHTS
# H / h in km/s/Mpc and h D_A in Mpc, with which the survey has turned redshifts into distances.
HUBBLE, DISTANCES = np.array([132.2, 168.7, 212.5]), np.array([876.0, 1112.0, 1195.0])


def nuisances(i):
    def normal(scale):
        return {"prior": {"dist": "norm", "loc": 0, "scale": scale}, "ref": 0}

    bias = {"prior": [0.5, 4], "ref": 2, "proposal": 0.02}
    return {f"b_{i}": bias, f"c0_{i}": normal(30), f"c2_{i}": normal(30), f"n_{i}": normal(0.5)}


class Multipoles(Likelihood):
    params = nuisances(0) | nuisances(1) | nuisances(2)

    def initialize(self):
        table = np.loadtxt(Path(__file__).with_suffix(".txt"))
        self.data, self.errors = table.T.reshape(2, len(Z), 2, len(K))

    def get_requirements(self):
        linear = {"z": Z, "k_max": 1, "nonlinear": False}
        return {"Pk_interpolator": linear, "H0": None} | {
            name: {"z": Z}
            for name in ("Hubble", "angular_diameter_distance", "fsigma8", "sigma8_z")
        }

    def spectra(self, **params):
        """P(k, μ) in each bin of redshift."""
        theory, h = self.provider, self.provider.get_param("H0") / 100
        power, growth = (
            theory.get_Pk_interpolator(nonlinear=False),
            theory.get_fsigma8(Z) / theory.get_sigma8_z(Z),
        )
        along, across = (
            HUBBLE * h / theory.get_Hubble(Z),
            theory.get_angular_diameter_distance(Z) * h / DISTANCES,
        )
        for i, z in enumerate(Z):
            b, c0, c2, n = (params[name] for name in nuisances(i))
            stretch = np.sqrt(MU**2 / along[i] ** 2 + (1 - MU**2) / across[i] ** 2)
            k, mu = np.outer(K, stretch), MU / along[i] / stretch
            linear = h**3 * power.P(z, h * k.ravel(), grid=False).reshape(k.shape)
            shape = (b + growth[i] * mu**2) ** 2 - 2 * k**2 * (c0 + c2 * mu**2)
            yield shape * linear / (along[i] * across[i] ** 2) + n * SHOT

    def logp(self, **params):
        multipoles = np.array([PROJECTIONS @ own.T for own in self.spectra(**params)])
        return -np.sum(((multipoles - self.data) / self.errors) ** 2) / 2
