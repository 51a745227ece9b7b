"""Generated surveys of 15 to 40 parameters, whose exact posterior can be drawn without a chain.

The residuals are linear in variables u, so those are Gaussian. The parameters follow from u by
shears, which bend the posterior and keep its volume. The scoreboard runs these as `surveys`.
"""

import time

import numpy as np
from cobaya import Likelihood, Theory
from independent import summarise

BINS = np.linspace(0, 1, 60)
# Smooth shapes of falling size. Random mixes of them resemble each other, as templates do.
SHAPES = np.cos(np.pi * np.outer(BINS, np.arange(24))) / (1 + np.arange(24))
# A theory must be slow enough to be told from the likelihood.
SECONDS = 0.05


class Survey:
    """A few slow parameters, and tracers whose first nuisance parameter bends the others."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 20])
        self.slow, self.tracers = int(rng.integers(3, 7)), int(rng.integers(1, 5))
        self.each = -(-(int(rng.integers(15, 37)) - self.slow) // self.tracers)
        self.size = self.slow + self.tracers * self.each
        self.names = [f"p{j}" for j in range(self.size)]
        self.is_read, self.bend = rng.random() < 0.75, rng.uniform(0, 0.4)
        self.own = np.arange(self.slow, self.size).reshape(self.tracers, self.each)
        self.spectra = 20 * SHAPES @ rng.normal(size=(self.tracers, 24, self.slow))
        self.templates = SHAPES @ rng.normal(size=(self.tracers, 24, self.each))
        self.templates *= 10 ** rng.uniform(-1, 0.5, (self.tracers, 1, self.each))
        self.data = rng.normal(size=(self.tracers, len(BINS)))
        design = np.zeros((self.tracers, len(BINS), self.size))
        design[..., : self.slow] = self.spectra
        for tracer, own in enumerate(self.own):
            design[tracer][:, own] = self.templates[tracer]
        design = design.reshape(-1, self.size)
        inner_prior = np.diag(np.arange(self.size) >= self.slow)
        self.covariance = np.linalg.inv(design.T @ design + inner_prior)
        self.mean = self.covariance @ design.T @ self.data.ravel()
        self.sigma = np.sqrt(np.diag(self.covariance))
        self.start = 2 * self.sigma * rng.normal(size=self.size)

    def shear(self, x):
        """u - x. It depends only on parameters that it leaves alone."""
        z, shift = x / self.sigma, np.zeros_like(x)
        shift[..., 1] = z[..., 0] ** 2 / 2
        shift[..., 2] = np.sin(z[..., 0] / 2)
        for first, *others in self.own:
            shift[..., others[::2]] = z[..., [first]] * np.tanh(z[..., [0]] / 4)
        return self.bend * self.sigma * shift

    def reference(self):
        u = np.random.default_rng(0).multivariate_normal(self.mean, self.covariance, 200_000)
        return summarise(u - self.shear(u))

    def info(self):
        survey, slow = self, self.slow

        class Code(Theory):
            params = dict.fromkeys(survey.names[:slow])

            def calculate(self, state, want_derived=True, **params):
                time.sleep(SECONDS)
                x = np.pad([params[n] for n in survey.names[:slow]], (0, survey.size - slow))
                state["spectra"] = survey.spectra @ (x + survey.shear(x))[:slow], x[:1]

            def get_spectra(self):
                return self.current_state["spectra"]

        class Tracers(Likelihood):
            params = dict.fromkeys(survey.names[slow:])

            def get_requirements(self):
                return {"spectra": None}

            def logp(self, **params):
                spectra, first = self.provider.get_spectra()
                x = np.r_[first, np.zeros(slow - 1), [params[n] for n in survey.names[slow:]]]
                u = (x + survey.shear(x))[survey.own]
                misses = spectra + (survey.templates @ u[..., None])[..., 0] - survey.data
                return -(np.sum(misses**2) + np.sum(u**2)) / 2

        rows = zip(self.names, self.sigma.tolist(), self.start.tolist(), strict=True)
        params = {n: {"prior": [-50 * s, 50 * s], "ref": x, "proposal": s / 3} for n, s, x in rows}
        return {"theory": {"code": Code}, "likelihood": {"tracers": Tracers}, "params": params}
