"""Inputs and independent answers that several tests share."""

import json
import os
import runpy
import subprocess
import sys
from functools import cache
from pathlib import Path
from unittest import mock

import cobaya
import numpy as np
import pytest
from cobaya.yaml import yaml_dump

import cobaya_dali

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "yaml_examples"
LEVELS = (0.025, 0.16, 0.84, 0.975)
TAYLOR = {"form": "paper", "refine": False}
T = np.linspace(0, 1, 20)
# Added to every seed, the package's default too, to show that no test leans on a lucky one.
SHIFT = int(os.environ.get("SEED_SHIFT", "0"))

needs_data = pytest.mark.skipif(
    not (Path(os.environ.get("COBAYA_PACKAGES_PATH", "/")) / "data" / "bao_data").is_dir(),
    reason="needs the DESI and Union3 data: cobaya-install them and set COBAYA_PACKAGES_PATH",
)


def gaussian_input(bounds, name="like", **options):
    return {
        "likelihood": {name: {"class": "cobaya_dali.GaussianLikelihood", **options}},
        "params": {
            key: {"prior": {"min": low, "max": high}} for key, (low, high) in bounds.items()
        },
    }


def hollow(power, fiducial=(1, 0)):
    """The ring (power 2) or the box (power 4)."""
    return gaussian_input(
        {"p1": (-2, 2), "p2": (-2, 2)},
        covariance=f"lambda p1, p2: np.full(50, p1**{power} + p2**{power})",
        fiducial=dict(zip(("p1", "p2"), fiducial, strict=True)),
    )


def hollow_loglike(points, power):
    variance = (points**power).sum(axis=1)
    return -25 * (1 / variance + np.log(variance) - 1)


def decay(a, b):
    return a * np.exp(-b * T)


DECAY_BOUNDS = {"a": (0, 3), "b": (0, 8)}
DECAY_DATA = decay(1, 2) + 0.2 * np.random.default_rng(3).normal(size=len(T))


def decay_input(mean="lambda a, b: a * np.exp(-b * np.linspace(0, 1, 20))", **refs):
    info = gaussian_input(
        DECAY_BOUNDS, mean=mean, covariance=[0.04] * len(T), data=DECAY_DATA.tolist()
    )
    for name, bounds in DECAY_BOUNDS.items():
        info["params"][name]["ref"] = refs.get(name, sum(bounds) / 2)
    return info


def decay_loglike(points, data=DECAY_DATA):
    chi2 = ((decay(points[:, :1], points[:, 1:]) - data) ** 2).sum(axis=1) / 0.04
    return -(chi2 + len(T) * np.log(2 * np.pi * 0.04)) / 2


@cache
def decay_surrogate():
    return cobaya_dali.build(decay_input())


def rewritten(change):
    """Save `s.npz` after a `change` to its header or its arrays."""
    decay_surrogate().save("s.npz")
    arrays = dict(np.load("s.npz"))
    header = json.loads(arrays["header"].tobytes())
    change(header, arrays)
    np.savez("s.npz", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def grid(bounds, count=400):
    """The midpoints of a regular grid, and the volume of a cell."""
    edges = [np.linspace(low, high, count + 1) for low, high in bounds]
    axes = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    return points, np.prod([edge[1] - edge[0] for edge in edges])


def normalised(loglike):
    density = np.exp(loglike - loglike.max())
    return density / density.sum()


def overlap(surrogate, power):
    points, _ = grid([(-2, 2)] * 2)
    return np.minimum(
        *map(normalised, (hollow_loglike(points, power), surrogate.loglike(points)))
    ).sum()


def quantiles(points, weights):
    columns = []
    for column in points.T:
        values, places = np.unique(column, return_inverse=True)
        mass = np.bincount(places, weights) / weights.sum()
        columns.append(np.interp(LEVELS, np.cumsum(mass) - mass / 2, values))
    return np.transpose(columns)


def shift_from(loglike, bounds, points, weights):
    """The largest shift of a sample's quantiles from those of `loglike` on a grid, in σ."""
    cells, _ = grid(bounds)
    mass = normalised(loglike(cells))
    sigma = np.sqrt(mass @ (cells - mass @ cells) ** 2)
    return np.max(np.abs(quantiles(points, weights) - quantiles(cells, mass)) / sigma)


def surrogate_shift(surrogate, loglike, bounds):
    cells, _ = grid(bounds)
    return shift_from(loglike, bounds, cells, normalised(surrogate.loglike(cells)))


def with_sampler(info, **options):
    return {**info, "sampler": {"cobaya_dali.DALISampler": {"ess": 5000, "seed": SHIFT, **options}}}


def sampled(info, **options):
    """The surrogate and the chain, as a data frame, of a run with DALISampler."""
    products = cobaya.run(with_sampler(info, **options))[1].products()
    return products["surrogate"], products["sample"].data


def chain_shift(chain, loglike, bounds):
    points, weights = chain[list(bounds)].to_numpy(), chain["weight"].to_numpy()
    return shift_from(loglike, bounds.values(), points, weights)


def black_box(loglike, bounds, **refs):
    """An input that shows nothing but a vectorised `loglike`."""

    def at_point(**params):
        value = loglike(np.array([[params[name] for name in bounds]]))[0]
        return float(np.minimum(value, np.inf))  # reading stops at this

    params = {name: {"prior": list(pair)} for name, pair in bounds.items()}
    return {
        "likelihood": {"like": {"external": at_point, "input_params": list(bounds)}},
        "params": {n: p | ({"ref": refs[n]} if n in refs else {}) for n, p in params.items()},
    }


def written(info, name="run.yaml"):
    Path(name).write_text(yaml_dump(info))
    return name


def program(name):
    return str(Path(sys.executable).with_name(name))


def command(name, *arguments, env=os.environ, **keywords):
    """Run one of the environment's programs; both streams arrive in `stdout`.

    Cobaya's grid and `mpiexec` start further programs by name, so its folder leads the PATH.
    """
    folders = [str(Path(sys.executable).parent), *os.get_exec_path(env)]
    return subprocess.run(
        [program(name), *map(str, arguments)],
        env={**env, "PATH": os.pathsep.join(folders)},
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        timeout=400,
        **keywords,
    )


def run_here(name, *arguments):
    """As `command`, but in this process, which spares seconds of imports. Failures are raised."""
    with mock.patch.object(sys, "argv", [name, *map(str, arguments)]):
        try:
            runpy.run_path(arguments[0] if name == "python" else program(name), run_name="__main__")
        except SystemExit as end:
            assert not end.code
