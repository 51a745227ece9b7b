"""The problems of the accuracy study.

A `Problem` gives the product its Cobaya input, and gives the references a vectorised posterior
that is written out here. Its functions broadcast, so both use the same model.
"""

import inspect
import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from cobaya.yaml import yaml_load_file
from independent import EXAMPLES

DATA = Path(os.environ.get("COBAYA_PACKAGES_PATH", ".")) / "data"
NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)


@dataclass(frozen=True)
class Problem:
    """Independent Gaussian data. `priors` holds (min, max, fiducial or start) of each parameter."""

    priors: dict[str, tuple[float, float, float]]
    mean: Callable
    variance: Callable | np.ndarray
    data: np.ndarray | None = None
    # What the product calls, if that is not `mean`.
    called: Callable | None = None

    @property
    def start(self):
        return np.array([start for _, _, start in self.priors.values()])

    def info(self):
        like = {"class": "cobaya_dali.GaussianLikelihood", "covariance": self.variance}
        like["mean"] = self.called or self.mean
        if self.data is None:
            like["fiducial"] = dict(zip(self.priors, self.start.tolist(), strict=True))
        else:
            like["data"] = self.data
        params = {
            k: {"prior": {"min": a, "max": b}, "ref": c} for k, (a, b, c) in self.priors.items()
        }
        return {"likelihood": {"like": like}, "params": params}

    def _at(self, function, points):
        if not callable(function):
            return function
        columns = dict(zip(self.priors, points.T[..., None], strict=True))
        return function(**{name: columns[name] for name in inspect.signature(function).parameters})

    def logpost(self, points):
        low, high, _ = np.transpose(list(self.priors.values()))
        inside = ((points >= low) & (points <= high)).all(axis=1)
        points = np.where(inside[:, None], points, self.start)
        data, spread = self.data, 0.0
        if data is None:
            data, spread = (self._at(f, self.start[None]) for f in (self.mean, self.variance))
        mean, variance = self._at(self.mean, points), self._at(self.variance, points)
        chi2 = (((mean - data) ** 2 + spread) / variance + np.log(variance)).sum(axis=-1)
        return np.where(inside, -chi2 / 2, -np.inf)


def example(name):
    info = yaml_load_file(str(EXAMPLES / f"{name}.yaml"))
    for options in info["likelihood"].values():
        if options and "python_path" in options:
            options["python_path"] = str(EXAMPLES)
        for key, value in (options or {}).items():
            if str(value).startswith("desi_distances:"):
                options[key] = f"{EXAMPLES}/{value.replace(':', '.py:')}"
    return {key: info[key] for key in ("theory", "likelihood", "params", "prior") if key in info}


def expansion_rate(z, omegam, w, wa=0.0, radiation=0.0):
    dark = (1 + z) ** (3 * (1 + w + wa)) * np.exp(-3 * wa * z / (1 + z))
    return np.sqrt(
        omegam * (1 + z) ** 3 + radiation * (1 + z) ** 4 + (1 - omegam - radiation) * dark
    )


def distance(z, *cosmology):
    """The comoving distance in Hubble lengths, for parameters of shape (N, 1) or scalars."""
    grid = np.outer(z, (NODES + 1) / 2)
    rate = expansion_rate(grid, *(np.asarray(value)[..., None] for value in cosmology))
    return (1 / rate) @ WEIGHTS * z / 2


@cache
def jla():
    sn = np.genfromtxt(DATA / "sn_data/JLA/jla_lcparams.txt", names=True)
    # The smooth function D(z)/z is interpolated through Chebyshev points, to 1e-9.
    knots = np.cos(np.pi * (np.arange(14) + 0.5) / 14)
    chebyshev = np.polynomial.chebyshev.chebvander
    spread = np.linalg.solve(chebyshev(knots, 13).T, chebyshev(sn["zcmb"] / 0.65 - 1, 13).T)
    z = 0.65 * (knots + 1)

    def mean(omegam, w, alpha, beta, M):
        mpc = (distance(z, omegam, w) / z) @ spread * sn["zcmb"] * 299792.458 / 70
        return 5 * np.log10((1 + sn["zhel"]) * mpc) + 25 + M - alpha * sn["x1"] + beta * sn["color"]

    def variance(alpha, beta, sigma):
        own = sn["dmb"] ** 2 + (alpha * sn["dx1"]) ** 2 + (beta * sn["dcolor"]) ** 2 + sigma**2
        return own + 2 * (
            alpha * sn["cov_m_s"] - beta * sn["cov_m_c"] - alpha * beta * sn["cov_s_c"]
        )

    priors = {"omegam": (0.01, 0.9, 0.3), "w": (-3, 0, -1), "alpha": (0, 1, 0.14)}
    priors |= {"beta": (0, 6, 3.1), "M": (-21, -18, -19.05), "sigma": (0, 0.5, 0.1)}
    return Problem(priors, mean, variance, sn["mb"])


T = np.linspace(0, 1, 40)
NOISE = np.random.default_rng(0).normal(size=40)


def _decay(amplitude, rate, floor):
    return amplitude * np.exp(-rate * T) + floor


def _noisy_decay(amplitude, rate, floor):
    """Noise that is a fixed but erratic function of the point, as a Boltzmann code's is."""
    rng = np.random.default_rng(zlib.crc32(np.array([amplitude, rate, floor]).tobytes()))
    return _decay(amplitude, rate, floor) + 0.002 * rng.normal(size=40)


def _lines(a1, m1, s1, a2, m2, s2, a3, m3, s3, a4, m4, s4, level, slope):
    x = np.linspace(0, 1, 200)
    shapes = ((a1, m1, s1), (a2, m2, s2), (a3, m3, s3), (a4, m4, s4))
    return level + slope * x + sum(a * np.exp(-(((x - m) / s) ** 2) / 2) for a, m, s in shapes)


_DECAY = {"amplitude": (0, 3, 1), "rate": (0.2, 10, 2), "floor": (-1, 1, 0)}
_LINES = {
    f"{kind}{i}": prior
    for i, m in enumerate((0.15, 0.4, 0.55, 0.85), start=1)
    for kind, prior in zip(
        "ams", ((0, 3, 1), (m - 0.07, m + 0.07, m), (0.01, 0.15, 0.05)), strict=True
    )
} | {"level": (-1, 1, 0), "slope": (-1, 1, 0)}

OWN = {
    # A decay whose amplitude, rate and floor trade against each other along a curve.
    "banana": Problem(_DECAY, _decay, np.full(40, 0.1**2)),
    # The width of the mean's posterior changes with the variance, by a factor of about 10.
    "funnel": Problem(
        {"level": (-10, 10, 0), "tilt": (-10, 10, 0), "v": (-4, 5, 0)},
        lambda level, tilt: level + tilt * np.linspace(-1, 1, 6),
        lambda v: np.exp(v) * np.ones(6),
    ),
    # The data prefer a negative amplitude, so the peak lies on its bound.
    "bound": Problem(
        {"amplitude": (0, 2, 0.5), "power": (0.5, 4, 2), "level": (-2, 2, 0.5)},
        lambda amplitude, power, level: level + amplitude * T**power,
        np.full(40, 0.2**2),
        0.3 - 0.1 * T**2 + 0.2 * NOISE,
    ),
    # The sign of the phase is barely measured; a barrier of about 25 in χ² parts the modes.
    "two_modes": Problem(
        {"phase": (-2, 2, 0.7), "amplitude": (0, 3, 1)},
        lambda phase, amplitude: amplitude * np.cos(4 * T * phase) + 0.01 * phase * T,
        np.full(40, 1.0),
    ),
    # No polynomial holds a kink, a step or a cusp.
    "kink": Problem(
        {"x": (-3, 3, 0.2), "y": (-3, 3, 0.2)},
        lambda x, y: x * np.array([1, 0]) + (y - 1.5 * np.abs(x)) * np.array([0, 1]),
        np.array([0.5, 0.2]) ** 2,
    ),
    "step": Problem(
        {"x": (-3, 3, 0), "y": (-3, 3, 0)},
        lambda x, y: (x + 0.6 * (x > 0.3)) * np.array([1, 0]) + (y + x / 2) * np.array([0, 1]),
        np.array([0.5, 0.3]) ** 2,
    ),
    "cusp": Problem(
        {"x": (0, 4, 0.1), "y": (-3, 3, 0)},
        lambda x, y: np.sqrt(x) * np.array([1, 1]) + y * np.array([0, 1]),
        np.array([0.4, 0.1]) ** 2,
    ),
    "noisy": Problem(
        _DECAY, _decay, np.full(40, 0.04**2), _decay(1, 2, 0) + 0.04 * NOISE, _noisy_decay
    ),
    # Four spectral lines, two of them blended, on a sloping continuum.
    "14_parameters": Problem(_LINES, _lines, np.full(200, 0.1**2)),
}


def hollow(power):
    """The paper's ring (power 2) and box (power 4)."""
    priors = {"p1": (-2, 2, 1), "p2": (-2, 2, 0)}
    return Problem(priors, np.zeros(50), lambda p1, p2: (p1**power + p2**power) * np.ones(50))


def info_of(case):
    """The Cobaya input of a case."""
    if case in OWN or case == "jla":
        return (OWN.get(case) or jla()).info()
    return example({"cmb": "cmb_forecast"}.get(case, case))
