"""The CMB forecast on two workers against one, and the time of a run outside its model calls.

Run it on an idle machine, after accuracy.py has filled the store of calls. About 4 minutes.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import shutil
import tempfile
import time
from pathlib import Path

import cobaya
import numpy as np
from independent import CACHE
from problems import example

import cobaya_dali

INFO = example("cmb_forecast") | {"debug": 40}


def two_workers():
    seconds, surrogates = [], []
    for workers in (1, 2):
        started = time.perf_counter()
        surrogates.append(
            cobaya_dali.build(INFO, order=2, form="paper", refine=False, workers=workers)
        )
        seconds.append(time.perf_counter() - started)
    same = np.array_equal(*(one.loglike(surrogates[0].draws) for one in surrogates))
    print(
        f"Taylor order 2 in {surrogates[0].n_calls} calls: {seconds[0]:.0f} s on one worker, {seconds[1]:.0f} s on two"
    )
    print(f"speed-up {seconds[0] / seconds[1]:.2f}; identical surrogates: {same}")


def from_stored_calls():
    with tempfile.TemporaryDirectory() as folder:
        info = INFO | {"sampler": {"cobaya_dali.DALISampler": None}, "output": f"{folder}/run"}
        # Cobaya resumes only an output that it has set up.
        cobaya.run(info, test=True)
        store = shutil.copytree(CACHE / "calls" / "cmb", Path(folder) / "run.dali_calls")
        stored, started = len(list(store.glob("*/*"))), time.perf_counter()
        cobaya.run(info, resume=True)
        seconds, new = time.perf_counter() - started, len(list(store.glob("*/*"))) - stored
    print(f"A default run from stored calls ({new} new ones) takes {seconds:.0f} s.")


if __name__ == "__main__":
    two_workers()
    from_stored_calls()
