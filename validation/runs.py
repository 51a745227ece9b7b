"""One run of a study: `cobaya.run` with DALISampler, compared with the case's reference.

It uses the public interface alone, so another release can be put on PYTHONPATH. RUNS then names
a folder of its own in validation/cache.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import json
import time
from multiprocessing import get_context

import cobaya
import numpy as np
import outside
from cobaya.log import LoggedError
from generated import Problem
from independent import CACHE, error, load_reference, summarise
from problems import hollow, info_of

from cobaya_dali import DALISampler

RESULTS = CACHE / os.environ.get("RUNS", "runs")
PROCESSES = int(os.environ.get("PROCESSES", "2"))
# The options that keep a black box black. A release that cannot read residuals needs none.
UNREAD = dict.fromkeys({"read_residuals"} & set(DALISampler.get_defaults()), False)


def overlap(loglike, power):
    """The integral of the smaller of the exact ring or box and a surrogate of it."""
    axis = np.linspace(-2, 2, 600)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    densities = [np.exp(v - v.max()) for v in (hollow(power).logpost(points), loglike(points))]
    return float(np.minimum(*(density / density.sum() for density in densities)).sum())


def case_of(case):
    """The input and the reference of `NAME`, `black_box:NAME` or `generated:SEED`."""
    guise, _, name = case.rpartition(":")
    if guise == "generated":
        problem = Problem(int(name))
        return problem.info(), problem.reference()
    if name in outside.ALL:
        return outside.info(name, black_box=bool(guise)), outside.reference(name)
    return info_of(name), load_reference(name)


def sampled(info, **options):
    """The surrogate, the chain as a data frame, and the seconds that the run took."""
    started = time.perf_counter()
    sampler = {"cobaya_dali.DALISampler": options}
    products = cobaya.run({"debug": 50} | info | {"sampler": sampler})[1].products()
    return products["surrogate"], products["sample"].data, time.perf_counter() - started


def run(case, **options):
    """The figures of one run, from the cache if it has been made. Delete the cache to repeat it."""
    label = "-".join([case, *(f"{key}={value}" for key, value in sorted(options.items()))])
    path = RESULTS / f"{label}.json"
    if not path.exists():
        RESULTS.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"case": case, "options": options} | _measure(case, options)))
    return json.loads(path.read_text())


def _measure(case, options):
    info, reference = case_of(case)
    options = options | (UNREAD if case.startswith("black_box:") else {})
    try:
        surrogate, chain, seconds = sampled(info, **options)
    except LoggedError as refusal:
        return {"refused": str(refusal)}
    summary = summarise(chain[list(surrogate.names)].to_numpy(), chain["weight"].to_numpy())
    result = {
        "error": error(summary, reference),
        "calls": surrogate.n_calls,
        "verdict": surrogate.verdict,
        "estimate": surrogate.error,
        "words": str(surrogate.assessment),
        "seconds": seconds,
        "overhead": seconds - surrogate.n_calls * surrogate.provenance["seconds_per_call"],
    }
    if case in ("ring", "box"):
        result["overlap"] = overlap(surrogate.loglike, 2 if case == "ring" else 4)
    return result


def _one(job):
    return run(job[0], **job[1])


def run_all(jobs):
    """The runs of (case, options), in PROCESSES processes. Refusals are printed and left out."""
    with get_context("spawn").Pool(PROCESSES) as pool:
        results = pool.map(_one, list(jobs), 1)
    for result in (r for r in results if "refused" in r):
        print("refused:", result["case"], result["options"], result["refused"])
    return [result for result in results if "refused" not in result]
