"""DESI + Union3 with Cobaya's mcmc and with DALISampler: times, calls and effective samples.

Both run as `cobaya-run` on one thread. The mcmc run takes over ten minutes and is kept in
validation/cache; delete it there to time it again. Also checks DESI's published flat ΛCDM.
"""

import json
import os
import subprocess
import time

import getdist
import numpy as np
from cobaya.yaml import yaml_dump
from independent import CACHE, error, load_reference, summarise
from problems import example

import cobaya_dali

FOLDER = CACHE / "against_mcmc"
PUBLISHED = {"omegam": (0.2975, 0.0086), "hrd": (101.54, 0.73)}


def timed_run(label, case, sampler):
    FOLDER.mkdir(parents=True, exist_ok=True)
    file = FOLDER / f"{label}.yaml"
    file.write_text(yaml_dump(example(case) | {"sampler": sampler, "output": str(FOLDER / label)}))
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    started = time.perf_counter()
    subprocess.run(
        ["cobaya-run", "-f", file], env=os.environ | threads, check=True, capture_output=True
    )
    return time.perf_counter() - started


def chain(label, burn_in=0.0):
    return getdist.loadMCSamples(str(FOLDER / label), settings={"ignore_rows": burn_in})


def main():
    record = FOLDER / "mcmc.json"
    if not record.exists():
        record.write_text(json.dumps(timed_run("mcmc", "desi_union3", {"mcmc": {"seed": 1}})))
    slow = json.loads(record.read_text())
    fast = timed_run("dali", "desi_union3", {"cobaya_dali.DALISampler": None})
    surrogate = cobaya_dali.load(FOLDER / "dali.dali.npz")
    rows = {
        "mcmc": (chain("mcmc", 0.3), chain("mcmc").norm, slow),
        "dali": (chain("dali"), surrogate.n_calls, fast),
    }
    cost = {}
    for label, (samples, calls, seconds) in rows.items():
        ess = min(samples.getEffectiveSamples(j) for j in range(5))
        shift = error(
            summarise(samples.samples[:, :5], samples.weights), load_reference("desi_union3")
        )
        cost[label] = calls / ess
        print(
            f"{label}: {seconds:.0f} s, {calls:.0f} calls, ESS {ess:.0f}, error {shift:.2f} sigma"
        )
    print(
        f"wall time ratio {slow / fast:.0f}; calls for one ESS, ratio {cost['mcmc'] / cost['dali']:.0f}"
    )
    calling = surrogate.n_calls * surrogate.provenance["seconds_per_call"]
    print(f"DALI spent {fast - calling:.0f} s outside model calls")

    timed_run("lcdm", "desi_lcdm", {"cobaya_dali.DALISampler": None})
    samples = chain("lcdm")
    for name, (mean, sigma) in PUBLISHED.items():
        ours, width = samples.mean(name), samples.std(name)
        print(
            f"{name} = {ours:.5g} +- {width:.3g}: {(ours - mean) / sigma:+.2f} sigma, width x {width / sigma:.3f}"
        )
    print("correlation", np.round(samples.corr(list(PUBLISHED))[0, 1], 2))


if __name__ == "__main__":
    main()
