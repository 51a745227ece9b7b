"""`cobaya-dali tension` against the closed form for Gaussians, and a grid for two bananas."""

import json
from pathlib import Path

import cobaya
import numpy as np
import pytest
from scipy import signal, stats
from support import gaussian_input, grid, normalised, with_sampler

from cobaya_dali.cli import main

pytestmark = pytest.mark.slow

BOUNDS = {"x": (-9, 9), "y": (-9, 9)}
SHARED = gaussian_input({}, mean="lambda x: [x]", covariance=[4], data=[1])["likelihood"]["like"]


def run(name, mean, data, covariance=(1, 1), ess=3000, **params):
    info = gaussian_input(BOUNDS, mean=mean, covariance=list(covariance), data=list(data))
    info["params"] = {n: p | {"ref": 0.1} for n, p in info["params"].items()} | params
    info["params"] = {n: p for n, p in info["params"].items() if p is not None}
    cobaya.run(with_sampler(info, ess=ess) | {"output": name})


def sigmas(*flags):
    assert main(["tension", "one", "other", "-o", "found", *flags]) == 0
    found = json.loads(Path("found.json").read_text())
    return found, [found[kind]["sigma"] for kind in ("parameter_shift", "suspiciousness")]


def test_gaussians_meet_the_closed_form_and_derived_parameters_are_matched(capsys):
    total = {"total": {"derived": "lambda x, y: x + y**3"}}
    run("one", "lambda x, y: [x, x + y]", (0, 0), ess=10_000, **total)
    turned = {n: {"prior": [-9, 9], "ref": 1} for n in "uv"}
    turned |= {"x": {"derived": "lambda u: 2 * u"}, "y": {"derived": "lambda v: v"}}
    run("other", "lambda u, v: [2 * u, v]", (3, 1), (0.5, 0.5), 10_000, **turned, **total)
    offset, covariance = np.array([3, 1]), np.array([[1.5, -1], [-1, 2.5]])
    exact = stats.norm.isf(stats.chi2.sf(offset @ np.linalg.solve(covariance, offset), 2) / 2)
    found, both = sigmas()
    assert both == pytest.approx([exact, exact], abs=0.1)
    assert found["parameters"] == ["x", "y"] and "total" in found["notes"][0]
    assert sigmas("--params", "y")[1] == pytest.approx([1 / 2.5**0.5] * 2, abs=0.1)

    run("far", "lambda x, y: [x, y]", (7, 7), (0.1, 0.1))
    assert main(["tension", "one", "far"]) == 1 and "beyond the" in capsys.readouterr().err


def test_two_bananas_meet_a_grid():
    run("one", "lambda x, y: [x, y - x**2 / 2]", (0, 0), (1, 0.16), 15_000)
    run("other", "lambda x, y: [x, y + x**2 / 2]", (0.5, -1.3), (1, 0.16), 15_000)
    (x, y), shape = grid(BOUNDS.values(), 600)[0].T, (600, 600)
    logs = [
        -(x**2 + (y - x**2 / 2) ** 2 / 0.16) / 2,
        -((x - 0.5) ** 2 + (y + x**2 / 2 + 1.3) ** 2 / 0.16) / 2,
    ]
    one, other = (normalised(own).reshape(shape) for own in logs)
    difference = signal.fftconvolve(one, other[::-1, ::-1])
    shift = difference[difference < difference[599, 599]].sum()
    logs = np.array([*logs, logs[0] + logs[1]])
    means = np.array([normalised(own) @ own for own in logs])
    dimension = 2 * np.array([normalised(own) @ own**2 for own in logs] - means**2) @ [1, 1, -1]
    suspiciousness = stats.chi2.sf(dimension + 2 * means @ [1, 1, -1], dimension)
    assert sigmas()[1] == pytest.approx(stats.norm.isf([shift / 2, suspiciousness / 2]), abs=0.1)


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        ({"prior": [-9, 0], "ref": -1}, {"prior": [-9, 9], "ref": 1}, "priors set their distance"),
        (*[{"prior": {"dist": "norm", "loc": 0, "scale": 1}, "ref": 0}] * 2, "not independent"),
    ],
)
def test_priors_that_allow_no_answer_are_refused(ours, theirs, words, capsys):
    run("one", "lambda x, y: [x, y]", (0, 0), x=ours)
    run("other", "lambda x, y: [x, y]", (2, 0), x=theirs)
    assert main(["tension", "one", "other"]) == 1 and words in capsys.readouterr().err
    found, both = sigmas("--params", "y")
    assert both == pytest.approx([0, 0], abs=0.15) and not found["notes"]


def test_a_function_in_both_runs_is_named():
    first = {"first": lambda x: -(x**2) / 2}
    for name, more in (("one", {}), ("other", {"second": lambda x: -((x - 2) ** 2) / 2})):
        info = {"likelihood": first | more, "params": {"x": {"prior": [-9, 9], "ref": 1}}}
        cobaya.run(with_sampler(info, ess=1000) | {"output": name})
    (note,) = sigmas()[0]["notes"]
    assert "a function named first" in note


def test_a_calibration_that_both_runs_share_is_named():
    calibration = {"prior": {"dist": "norm", "loc": 0, "scale": 3}, "ref": 0}
    for name, datum in (("one", 0), ("other", 2)):
        run(name, "lambda x, y: [x / 3 + y]", [datum], [0.1], x=calibration)
    assert "the prior on x sets" in sigmas("--params", "y")[0]["notes"][0]


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        ({"prior": {"cut": "lambda x: 0 if x < 0 else -np.inf"}}, {}, "priors set their distance"),
        (
            *[{"prior": {"earlier": "lambda x: stats.norm.logpdf(x, 1, 0.5)"}}] * 2,
            "a prior gives much",
        ),
        (
            {"likelihood": {"a": SHARED}},
            {"likelihood": {"b": SHARED}},
            "Both runs hold the likelihood a",
        ),
    ],
)
def test_external_priors_and_renamed_likelihoods_count_too(ours, theirs, words, capsys):
    for name, extra, x in (("one", ours, -0.5), ("other", theirs, 2)):
        info = gaussian_input({"x": (-9, 9)}, mean="lambda x: [x]", covariance=[1], data=[x])
        info["params"]["x"]["ref"] = -0.1
        info |= extra | {"likelihood": info["likelihood"] | extra.get("likelihood", {})}
        cobaya.run(with_sampler(info, ess=1000) | {"output": name})
    assert main(["tension", "one", "other"]) == 1 and words in capsys.readouterr().err
