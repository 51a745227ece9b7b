"""Inputs of a survey's size: python validation/large.py PART [NUMBER ...]

    tracers COUNT SEED ...       against the quantiles of tracers.json
    gaussian NUISANCES SEED ...  an exactly Gaussian posterior, with and without reading
    race                         beside mcmc with dragging, on two tracers
    full_shape                   both styles, against a long chain on a generous DALITheory file

All but `gaussian` need the folder SURVEYS, which is not part of the project. It holds tracers.py
with tracers.json, and fullshape.yaml with its classes, which need velocileptors.
"""

import runs  # isort: skip

import json
import os
import resource
import sys
import time
from types import SimpleNamespace

import cobaya
import numpy as np
from cobaya import Likelihood, Theory
from cobaya.yaml import yaml_load_file
from independent import CACHE, LEVELS, error, halves_error, long_chain, summarise
from scipy import stats

import cobaya_dali

SURVEYS = os.environ.get("SURVEYS", ".")
sys.path.append(SURVEYS)


def summary_of(chain, names):
    return summarise(chain[names].to_numpy(), chain["weight"].to_numpy())


def shifts(chain, names, reference):
    offsets = summary_of(chain, names)["quantiles"] - np.array(reference["quantiles"])
    return np.abs(offsets).max(axis=0) / reference.get("sigma", reference.get("sd"))


def tracers_of(count):
    import tracers

    with open(f"{SURVEYS}/tracers.json") as file:
        reference = json.load(file)[str(count)]
    names = [*tracers.COSMOLOGY, *(f"{b}_{i}" for i in range(count) for b in ("b1", "b2"))]
    return tracers, tracers.cobaya_input(tracers.survey(count)), names, reference


def tracers(count, *seeds):
    for seed in seeds:
        _, info, names, reference = tracers_of(count)
        started = time.process_time()
        surrogate, chain, _ = runs.sampled(info, seed=seed)
        off, memory = shifts(chain, names, reference), resource.getrusage(0).ru_maxrss / 1e6
        print(
            f"{count} tracers, seed {seed}: {surrogate.n_calls} calls, {surrogate.provenance['runs']} runs, {surrogate.verdict}; "
            f"cosmology {off[:5].max():.2f}, rest {off[5:].max():.2f}; {time.process_time() - started:.0f} s of CPU, {memory:.1f} GB",
            flush=True,
        )


def gaussian_problem(nuisances, seed, slow=6):
    """Templates that resemble each other, wide priors, and a start 2 σ off."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 200)
    shapes = np.cos(np.pi * np.outer(x, np.arange(30))) / (1 + np.arange(30)) ** 1.5
    spectra = shapes @ rng.normal(size=(30, slow))
    templates = shapes @ rng.normal(size=(30, nuisances)) * 10 ** rng.uniform(-2, 0, nuisances)
    design, is_fast = np.hstack([spectra, templates]), np.arange(slow + nuisances) >= slow
    sigma = np.sqrt(np.diag(np.linalg.inv(design.T @ design + np.diag(is_fast))))
    names = [f"p{j}" for j in range(len(sigma))]

    class Code(Theory):
        params = dict.fromkeys(names[:slow])

        def calculate(self, state, want_derived=True, **params):
            time.sleep(0.1)
            state["spectrum"] = spectra @ [params[name] for name in names[:slow]]

        def get_spectrum(self):
            return self.current_state["spectrum"]

    class Bands(Likelihood):
        params = dict.fromkeys(names[slow:])

        def get_requirements(self):
            return {"spectrum": None}

        def logp(self, **params):
            own = np.array([params[name] for name in names[slow:]])
            return -(np.sum((self.provider.get_spectrum() + templates @ own) ** 2) + own @ own) / 2

    start = np.pad(2 * sigma[:slow] * rng.normal(size=slow), (0, nuisances))
    rows = zip(
        names,
        np.where(is_fast, 10, 1000 * sigma).tolist(),
        start.tolist(),
        sigma.tolist(),
        strict=True,
    )
    params = {n: {"prior": [-w, w], "ref": x, "proposal": s / 3} for n, w, x, s in rows}
    reference = {"quantiles": np.outer(stats.norm.ppf(LEVELS), sigma), "sigma": sigma}
    return {"theory": {"code": Code}, "likelihood": {"bands": Bands}, "params": params}, reference


def gaussian(nuisances, *seeds):
    for seed in seeds:
        for read in (True, False):
            info, reference = gaussian_problem(nuisances, seed)
            surrogate, chain, seconds = runs.sampled(info, seed=seed, read_residuals=read)
            off = shifts(chain, list(info["params"]), reference).max()
            print(
                f"{nuisances} nuisances, seed {seed}, {read=}: {surrogate.n_calls} calls, {surrogate.verdict}, {off:.2f} sigma, {seconds:.0f} s",
                flush=True,
            )


def race(steps=4000, seconds_per_call=0.3):
    """The theory only counts its calls, and their time is added. mcmc is given our covariance."""
    module, info, names, reference = tracers_of(2)
    surrogate, chain, seconds = runs.sampled(info, seed=0, ess=1000)
    print(
        f"DALISampler: {surrogate.n_calls} calls, {seconds:.0f} s; error {shifts(chain, names, reference).max():.2f}"
    )

    module.time, module.COUNT["calls"] = SimpleNamespace(sleep=lambda seconds: None), 0
    every, rng = list(surrogate.names), np.random.default_rng(0)
    for name, value in zip(every, rng.choice(surrogate.draws).tolist(), strict=True):
        info["params"][name]["ref"] = value
    settings = {"covmat": np.cov(surrogate.draws.T), "covmat_params": every, "seed": 0}
    settings |= {"drag": True, "blocking": [[1, every[:5]], [6, every[5:]]], "max_samples": steps}
    started = time.perf_counter()
    sampler = cobaya.run(info | {"debug": 50, "sampler": {"mcmc": settings | {"Rminus1_stop": 0}}})[
        1
    ]
    samples, calls = sampler.samples(to_getdist=True), module.COUNT["calls"]
    seconds = time.perf_counter() - started + seconds_per_call * calls
    ess = min(samples.getEffectiveSamples(j) for j in range(len(every)))
    print(
        f"mcmc: effective size {ess:.0f}; for 1000, {1000 * calls / ess:.0f} calls and {1000 * seconds / ess:.0f} s"
    )


def full_shape(ess=4000):
    os.chdir(SURVEYS)
    info, file = yaml_load_file("fullshape.yaml"), CACHE / "full_shape.npz"
    info = {key: block for key, block in info.items() if key not in ("sampler", "output")}
    if not file.exists():
        CACHE.mkdir(exist_ok=True)
        cobaya_dali.build(info | {"debug": 50}, accuracy=0.015, seed=1).save(file)
    generous = cobaya_dali.load(file)
    print(f"The generous file has {generous.n_calls} calls. {generous.of_products}", flush=True)
    model = cobaya.get_model(
        info | {"theory": {"cobaya_dali.DALITheory": {"file": str(file)}}, "debug": 50}
    )
    names = list(model.parameterization.sampled_params())
    start = generous.draws[:48, [generous.names.index(name) for name in names]]
    exact = long_chain(lambda x: np.array(list(map(model.logpost, x))), start, ess=ess, seed=0)
    print(f"The long chain's own error is {halves_error(exact):.2f}.", flush=True)
    for style in ("table", "getter"):
        info["likelihood"]["fullshape.FullShape"]["style"] = style
        surrogate, chain, _ = runs.sampled(info)
        off = error(summary_of(chain, names), summarise(exact))
        print(
            f"{style}: {surrogate.n_calls} calls, {surrogate.verdict}, {off:.2f} sigma", flush=True
        )


if __name__ == "__main__":
    globals()[sys.argv[1]](*map(int, sys.argv[2:]))
