"""Time and peak memory of large builds at order 2, and of refusals under a 2 GB cap.

Each measurement has a process of its own: python validation/scale.py
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
from cobaya.yaml import yaml_dump

import cobaya_dali

CASES = [("diagonal", 10**5, 6), ("diagonal", 10**6, 6), ("dense", 2000, 6), ("diagonal", 1000, 50)]


def large_input(kind, n, p):
    rng, names = np.random.default_rng(0), ", ".join(f"p{i}" for i in range(p))
    matrix = 0.3 * rng.normal(size=(n, p))
    lag = np.abs(np.subtract.outer(*[np.arange(n if kind == "dense" else 0)] * 2))

    def mean(theta):
        return np.exp(matrix @ (np.array(theta) - 1))

    def covariance(theta):
        return np.outer(*[mean(theta)] * 2) * np.exp(-lag / theta[0])

    option, function = ("covariance", covariance) if kind == "dense" else ("mean", mean)
    like = {
        "covariance": np.full(n, 0.01),
        option: eval(f"lambda {names}: f([{names}])", {"f": function}),
    }
    like["fiducial"] = dict.fromkeys(names.split(", "), 1)
    params = {name: {"prior": {"min": 0.1, "max": 2}} for name in like["fiducial"]}
    return {"likelihood": {"cobaya_dali.GaussianLikelihood": like}, "params": params, "debug": 40}


def measure(kind, n, p, refine):
    started = time.perf_counter()
    surrogate = cobaya_dali.build(large_input(kind, n, p), order=2, refine=refine)
    with tempfile.TemporaryDirectory() as folder:
        surrogate.save(f"{folder}/s.npz")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    cells = f"{surrogate.n_calls} | {time.perf_counter() - started:.1f} | {peak:.2f} | {surrogate.verdict}"
    print(f"| {n:,} {kind}, {p} parameters | {'on' if refine else 'off'} | {cells} |")


def refusals(folder):
    def input_with(count):
        names = [f"p{i}" for i in range(count)]
        like = {"mean": f"lambda {', '.join(names)}: [p0]", "covariance": [1], "data": [0]}
        info = {
            "likelihood": {"cobaya_dali.GaussianLikelihood": like},
            "params": dict.fromkeys(names, (0, 1)),
        }
        (folder / f"{count}.yaml").write_text(yaml_dump(info))
        return ["build", folder / f"{count}.yaml", "-o", folder / "out.npz"]

    sample = Path(__file__).parents[1] / "tests/files/format_1/paper.npz"
    (folder / "short.npz").write_bytes(sample.read_bytes()[:-500])
    header = json.dumps({"format": "cobaya_dali surrogate", "version": 99}).encode()
    np.savez(folder / "newer.npz", header=np.frombuffer(header, np.uint8))
    with zipfile.ZipFile(folder / "huge.npz", "w") as archive, archive.open("x.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        )
    yield "parameters", input_with(500)
    yield "order", [*input_with(2), "--order", "50"]
    yield "monomials", [*input_with(40), "--order", "5"]
    yield "no folder", [*input_with(2)[:-1], folder / "2.yaml/out.npz"]
    for name in ("short", "newer", "huge"):
        yield f"{name} file", ["info", folder / f"{name}.npz"]


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))


def main():
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        for label, arguments in refusals(Path(folder)):
            started = time.perf_counter()
            run = subprocess.run(
                ["cobaya-dali", *arguments], preexec_fn=capped, capture_output=True, text=True
            )
            clean = run.returncode == 1 and "Traceback" not in run.stdout + run.stderr
            print(
                f"{label}: {time.perf_counter() - started:.1f} s, {'clean' if clean else 'CRASH'}: {run.stderr[:110]}"
            )
    print(
        "| problem | refinement | calls | seconds | peak GB | verdict |\n|---|---|---|---|---|---|",
        flush=True,
    )
    for refine in (False, True):
        for case in CASES:
            subprocess.run([sys.executable, __file__, json.dumps([*case, refine])], check=True)


if __name__ == "__main__":
    measure(*json.loads(sys.argv[1])) if len(sys.argv) > 1 else main()
