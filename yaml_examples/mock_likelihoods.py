"""Likelihoods of mock data that no adapter knows, for the theory-route examples."""

import numpy as np
from cobaya.likelihood import Likelihood


class Chronometers(Likelihood):
    """H(z) in km/s/Mpc, with heavy-tailed (Student t) errors of 8 % and one outlier."""

    _z = np.array([0.1, 0.25, 0.4, 0.6, 0.8, 1.0, 1.25, 1.5, 1.75, 2.0])
    _measured = np.array([74.0, 72.0, 88.0, 92.0, 140.0, 117.0, 146.0, 151.0, 190.0, 199.0])

    def get_requirements(self):
        return {"Hubble": {"z": self._z}}

    @classmethod
    def of(cls, hubble):
        return -2.5 * np.log1p(((hubble / cls._measured - 1) / 0.08) ** 2 / 4).sum(axis=-1)

    def logp(self, **params):
        return self.of(self.provider.get_Hubble(self._z))


class Lenses(Likelihood):
    """Distances to lenses in Mpc, with skewed (Gumbel) errors in their logarithm."""

    _z = np.array([0.3, 0.45, 0.63, 0.75, 1.1])
    _measured = np.array([960.0, 1180.0, 1490.0, 1530.0, 1760.0])

    def get_requirements(self):
        return {"angular_diameter_distance": {"z": self._z}}

    @classmethod
    def of(cls, distances):
        offset = np.log(distances / cls._measured) / 0.05
        return -(offset + np.exp(-offset)).sum(axis=-1)

    def logp(self, **params):
        return self.of(self.provider.get_angular_diameter_distance(self._z))


class Bandpowers(Likelihood):
    """Binned TT power with a calibration, point sources and dust, and log-normal errors.

    The data are CAMB's spectrum at the example's `ref` values, with no noise drawn.
    """

    params = {  # noqa: RUF012
        "cal": {"prior": {"dist": "norm", "loc": 1, "scale": 0.003}, "proposal": 0.001},
        "a_ps": {"prior": {"min": 0, "max": 300}, "ref": 60, "proposal": 10, "latex": "A_{ps}"},
        "a_dust": {"prior": {"min": 0, "max": 100}, "ref": 20, "proposal": 5, "latex": "A_d"},
    }
    _ell = np.arange(50, 1500).reshape(-1, 50)
    _measured = np.array(
        [
            *(2068.2, 3569.4, 5112.0, 5699.1, 4883.6, 3299.1, 2069.5, 1808.2, 2222.6, 2575.5),
            *(2449.6, 2047.4, 1843.4, 2048.9, 2417.2, 2527.4, 2200.4, 1637.5, 1197.7, 1074.8),
            *(1173.1, 1253.4, 1168.0, 963.4, 792.0, 750.5, 803.1, 837.7, 777.0),
        ]
    )

    def get_requirements(self):
        return {"Cl": {"tt": 1500}}

    def logp(self, cal, a_ps, a_dust, **params):
        ell = self._ell
        cmb = self.provider.get_Cl(ell_factor=True)["tt"][ell]
        bands = (cmb + a_ps * (ell / 3000) ** 2 + a_dust * (ell / 500) ** -0.6).mean(
            axis=1
        ) / cal**2
        modes = 0.6 * (2 * ell + 1).sum(axis=1)
        return -(modes / 4 * np.log(bands / self._measured) ** 2).sum()
