"""Other people's problems: eleven of NIST's nonlinear regressions, and four of posteriordb.

They come from https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml and
https://github.com/stan-dev/posteriordb, and are not part of the project. Point OUTSIDE_PROBLEMS at
a folder with NAME.json for each, which holds:

- `model`: for NIST, as in "y ~ normal(b1 * x**b2, sigma)", with the certified residual scatter;
- `data`: the source's columns by name, and `sigma`;
- `params`: a Cobaya block, with priors and `ref`;
- `exact`: `sd`, and `quantiles` with rows for 2.5, 16, 84 and 97.5 %.
"""

import json
import os
import re
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.integrate import odeint

FOLDER = Path(os.environ.get("OUTSIDE_PROBLEMS", "."))
NIST = ["DanWood", "Misra1a", "BoxBOD", "MGH09", "Rat43", "MGH17", "Thurber"]
NIST += ["MGH10", "Bennett5", "Lanczos3", "Nelson"]
GAUSSIAN = [*NIST, "gp_regr", "lotka_volterra", "one_comp_mm_elim_abs"]
ALL = [*GAUSSIAN, "low_dim_gauss_mix"]


@cache
def read(case):
    return json.loads((FOLDER / f"{case}.json").read_text())


def reference(case):
    exact = read(case)["exact"]
    return {"quantiles": np.array(exact["quantiles"]), "sigma": np.array(exact["sd"])}


def _regression(problem):
    formula = re.fullmatch(r"y ~ normal\((.*), sigma\)", problem["model"])[1]
    data = problem["data"]
    known = {name: np.array(data[name]) for name in data if name.startswith("x")} | {"exp": np.exp}
    mean = eval(f"lambda {', '.join(problem['params'])}: {formula}", known)
    variances = np.full(len(data["y"]), data["sigma"] ** 2)
    return {"mean": mean, "covariance": variances, "data": np.array(data["y"])}


def _gp_regr(problem):
    x = np.array(problem["data"]["x"])
    lags = np.subtract.outer(x, x) ** 2

    def covariance(rho, alpha, sigma):
        return alpha**2 * np.exp(-lags / (2 * rho**2)) + sigma * np.eye(len(x))

    return {"covariance": covariance, "data": np.array(problem["data"]["y"])}


def _lotka_volterra(problem):
    data = problem["data"]
    times = [0, *data["ts"]]

    def mean(theta_1, theta_2, theta_3, theta_4, z_init_1, z_init_2):
        def rates(logs, _):
            prey, predators = np.exp(logs)
            return theta_1 - theta_2 * predators, theta_4 * prey - theta_3

        return odeint(rates, np.log([z_init_1, z_init_2]), times, rtol=1e-8, atol=1e-8).ravel()

    def covariance(sigma_1, sigma_2):
        return np.tile([sigma_1**2, sigma_2**2], len(times))

    measured = np.log(np.vstack([data["y_init"], data["y"]])).ravel()
    return {"mean": mean, "covariance": covariance, "data": measured}


def _one_comp_mm_elim_abs(problem):
    data = problem["data"]

    def mean(k_a, K_m, V_m):
        def rate(c, t):
            return (data["D"] * k_a * np.exp(-k_a * t) - V_m * c / (K_m + c)) / data["V"]

        with np.errstate(all="ignore"):
            return np.log(odeint(rate, 0.0, [0, *data["times"]], rtol=1e-9, atol=1e-10)[1:, 0])

    def covariance(sigma):
        return np.full(len(data["times"]), sigma**2)

    return {"mean": mean, "covariance": covariance, "data": np.log(data["C_hat"])}


def moments(case):
    """The options of the case's GaussianLikelihood."""
    return (_regression if case in NIST else globals()[f"_{case}"])(read(case))


def loglike(case):
    """The exact ln L as a function of keyword arguments, up to a constant."""
    if case == "low_dim_gauss_mix":
        y = np.array(read(case)["data"]["y"])
        return lambda mu_1, mu_2, sigma_1, sigma_2, theta: np.logaddexp(
            np.log(theta) + stats.norm.logpdf(y, mu_1, sigma_1),
            np.log1p(-theta) + stats.norm.logpdf(y, mu_2, sigma_2),
        ).sum()
    options = moments(case)

    def value(name, params):
        source = options.get(name, 0.0)
        if not callable(source):
            return source
        code = source.__code__
        return source(*(params[argument] for argument in code.co_varnames[: code.co_argcount]))

    def gaussian(**params):
        offset, covariance = value("mean", params) - options["data"], value("covariance", params)
        if covariance.ndim == 2:
            return stats.multivariate_normal.logpdf(offset, cov=covariance)
        return -(offset**2 / covariance + np.log(2 * np.pi * covariance)).sum() / 2

    return gaussian


def info(case, black_box=False):
    """The Cobaya input. A `black_box` shows nothing but its ln L."""
    params = read(case)["params"]
    if black_box or case not in GAUSSIAN:
        like = {"external": loglike(case), "input_params": list(params)}
    else:
        like = {"class": "cobaya_dali.GaussianLikelihood", **moments(case)}
    blocks = {"likelihood": {"like": like}, "params": params}
    if case == "low_dim_gauss_mix":
        blocks["prior"] = {"ordered": "lambda mu_1, mu_2: 0 if mu_1 < mu_2 else -np.inf"}
    return blocks
