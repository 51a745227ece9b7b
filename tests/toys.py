"""Cheap theories and likelihoods, written as users write theirs."""

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.theory import Theory
from scipy import stats

from cobaya_dali import Moments

T = np.linspace(0, 1, 20)
COUNTS = np.random.default_rng(1).poisson(8 * np.exp(-2 * T))


class Universe(Theory):
    """Distances and spectra of about the right size, from two parameters."""

    params = {"x": None, "y": None, "H0": {"derived": True}, "rdrag": {"derived": True}}  # noqa: RUF012

    def calculate(self, state, want_derived=True, **params):
        self.x, self.y = params["x"], params["y"]
        state["derived"] = {"H0": 70 + 5 * self.x, "rdrag": 147 + self.y}

    def get_angular_diameter_distance(self, z):
        z = np.atleast_1d(z)
        return (
            4300
            * z
            / (1 + z)
            * (1 - 0.2 * z + 0.02 * self.x * z + 0.01 * self.y * z**2 + 0.01 * self.x)
        )

    def get_Hubble(self, z, units="km/s/Mpc"):
        rate = 70 * np.sqrt(0.7 + (0.3 + 0.02 * self.x) * (1 + np.atleast_1d(z)) ** 3)
        return rate if units == "km/s/Mpc" else rate / 299792.458

    def get_Cl(self, ell_factor=True, units="FIRASmuK2"):
        ell = np.arange(200)
        shape = 10 + self.x * np.cos(ell / 9) + self.y**2 + self.y * ell / 50
        return {"ell": ell, "tt": shape, "te": shape / 3, "ee": shape / 2}


class Decay(Theory):
    """A curve, a dict of products, and a derived parameter. It counts its calls."""

    params = {"a": None, "b": None, "area": {"derived": True}}  # noqa: RUF012
    jump = 0.0
    _calls = 0

    def calculate(self, state, want_derived=True, a=0, b=0):
        Decay._calls += 1
        state["curve"] = a * np.exp(-b * T) * (1 + self.jump * (np.sin(40 * b) > 0))
        state["derived"] = {"area": a * -np.expm1(-b) / b}

    def get_curve(self, power=1):
        return self.current_state["curve"] ** power

    def get_bundle(self):
        curve = self.current_state["curve"]
        return {"ends": (float(curve[0]), curve[-1:] - 1), ("n", "t"): len(T), "unit": "counts"}

    def get_solver(self):
        return object()


class Counts(Likelihood):
    """Poisson counts of the curve, with any number of nuisance parameters n0, n1, ..."""

    input_params_prefix = "n"

    def get_requirements(self):
        return {"curve": None}

    def logp(self, _derived=None, **nuisance):
        wobble = sum(
            value * np.cos((i + 1) * T * np.pi) for i, value in enumerate(nuisance.values())
        )
        rate = 8 * self.provider.get_curve() * np.exp(wobble)
        return (COUNTS * np.log(rate) - rate).sum()


def counts_loglike(points):
    return stats.poisson.logpmf(COUNTS, 8 * points[:, :1] * np.exp(-points[:, 1:2] * T)).sum(axis=1)


class OwnGaussian(Likelihood):
    """Offers its moments; with a `slip` they disagree with its `logp`."""

    slip = 0.0

    def get_requirements(self):
        return {"curve": None}

    def moments(self, **params):
        rate = 8 * self.provider.get_curve()
        return Moments(mean=rate * (1 + self.slip), covariance=rate + 1, data=COUNTS)

    def logp(self, **params):
        rate = 8 * self.provider.get_curve()
        return stats.norm.logpdf(COUNTS, rate, np.sqrt(rate + 1)).sum()


def on_decay(likelihood, **theory):
    return {
        "theory": {"decay": {"external": Decay, **theory}},
        "likelihood": {"like": likelihood},
        "params": {"a": {"prior": [0.2, 3], "ref": 1}, "b": {"prior": [0.1, 8], "ref": 1}},
    }
