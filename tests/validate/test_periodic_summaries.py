"""A phase of 0.05 ± 0.18 on [0, 2π), whose posterior the bounds cut in two."""

import json
import re
from functools import cache
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.model import get_model
from support import SHIFT, gaussian_input, with_sampler, written

from cobaya_dali import build, forecast
from cobaya_dali.cli import main
from cobaya_dali.posterior.circle import middle_of, turned

pytestmark = pytest.mark.slow

TURN = 2 * np.pi
# Of exp(30 cos x), by quadrature.
WIDTH = 0.1841


def phase(peak=0.05):
    info = gaussian_input(
        {"phi": (0, TURN), "a": (-2, 2)},
        mean="lambda phi, a: [np.cos(phi), np.sin(phi), a]",
        covariance=[1 / 30, 1 / 30, 0.04],
        data=[float(np.cos(peak)), float(np.sin(peak)), 0],
    )
    info["params"]["phi"] |= {"periodic": True, "ref": 6.2, "proposal": 0.2}
    info["params"]["a"] |= {"ref": 0, "proposal": 0.2}
    double = {"derived": "lambda phi: 2 * phi % (2 * np.pi)", "min": 0, "max": TURN}
    info["params"]["double"] = double | {"periodic": True}
    return info


@cache
def surrogate():
    return build(phase())


@pytest.mark.parametrize("start", [0, -np.pi, 100])
@pytest.mark.parametrize("peak", [0.01, 2, 6.28])
def test_a_sample_is_put_in_one_piece(start, peak):
    whole = np.random.default_rng(SHIFT).normal(start + peak, 0.4, 5000)
    cut = start + (whole - start) % TURN
    middle = middle_of(cut, None, start, TURN)
    assert start <= middle <= start + TURN
    assert turned(cut, middle, TURN).std() == pytest.approx(whole.std())
    flat = np.random.default_rng(SHIFT).uniform(start, start + TURN, 20_000)
    assert middle_of(flat, None, start, TURN) == pytest.approx(start + np.pi)


def test_report_and_compare():
    cobaya.run(with_sampler(phase()) | {"output": "run"})
    mcmc = {
        "mcmc": {"seed": SHIFT, "max_samples": 4000, "learn_proposal": False, "Rminus1_stop": 0}
    }
    cobaya.run(phase(-0.05) | {"sampler": mcmc, "output": "other"})
    chain = np.loadtxt("run.1.txt")[:, 2]
    assert 0 <= chain.min() < 0.01 and TURN - 0.01 < chain.max() <= TURN
    assert main(["report", "run"]) == 0
    page = re.sub(r"<[^>]+>", " ", Path("run.report/report.html").read_text("utf-8"))
    for name, factor in (("phi", 1), ("double", 2)):
        row = np.array(re.search(rf"\s{name}((\s+[-\d.e]+){{6}})", page)[1].split(), float)
        expected = [0.05, WIDTH, *(0.05 + WIDTH * np.array([-1.96, -1, 1, 1.96]))]
        np.testing.assert_allclose(row / factor, expected, atol=0.04)
    surrogate().save("alone.npz")
    assert main(["compare", "run", "other", "alone", "-o", "table"]) == 0
    cells = re.split(r"\s{3,}", Path("table.txt").read_text().splitlines()[1])[1:]
    for cell, mean in zip(cells, (0.05, TURN - 0.05, 0.05), strict=True):
        numbers = [float(word) for word in re.findall(r"[\d.]+", cell)]
        np.testing.assert_allclose(numbers, [mean] + [WIDTH] * (len(numbers) - 1), atol=0.04)
    summary = validated(phase(-0.05), "--chains", "other", "--surrogate", "alone.npz")
    assert summary["error"] == pytest.approx(0.1 / WIDTH, abs=0.3)


def validated(info, *flags):
    assert main(["validate", written(info), "-o", "report", *flags]) == 0
    return json.loads(Path("report/summary.json").read_text())


@pytest.mark.parametrize("flags", [("--ess", "3000"), ("--reference", "importance")])
def test_validate_measures_along_the_circle(flags):
    surrogate().save("s.npz")
    summary = validated(phase(), "--surrogate", "s.npz", *flags)
    assert summary["verdict"] == "reliable" and summary["fisher"]["error"] < 0.2
    for method in ("reference", "dali"):
        found = summary[method]["parameters"]["phi"]
        assert [found["mean"], found["width"]] == pytest.approx([0.05, WIDTH], abs=0.02)


def test_forecast_tools():
    inside, whole = (forecast.samples(surrogate(), ess=4000, unwrap=flag) for flag in (False, True))
    assert inside["phi"].min() >= 0 and whole.std("phi") == pytest.approx(WIDTH, rel=0.07)
    assert whole.std("double") == pytest.approx(2 * WIDTH, rel=0.07)
    merit = forecast.figure_of_merit(surrogate(), "phi", "a", posterior=inside)
    assert merit.contour == pytest.approx(1 / (WIDTH * 0.2), rel=0.15)
    shift = [np.cos(-0.1) - np.cos(0.05), np.sin(-0.1) - np.sin(0.05), 0]
    assert forecast.bias(surrogate(), shift)["phi"] == pytest.approx(-0.15, abs=0.01)
    doubled = forecast.samples(forecast.scale(surrogate(), 2), ess=4000, unwrap=True)
    assert [doubled.mean("phi"), doubled.std("phi")] == pytest.approx([0.05, 0.13], abs=0.015)
    walled = forecast.with_priors(surrogate(), {"phi": [0, 0.3]})
    assert forecast.samples(walled, ess=4000, unwrap=True)["phi"].min() >= 0
    low, high = forecast.triangle_plot(surrogate()).axes[0].get_xlim()
    assert -1 < low < -0.3 and 0.4 < high < 1
    surrogate().save("s.npz")
    served = get_model({"likelihood": {"cobaya_dali.DALILikelihood": {"file": "s.npz"}}})
    assert served.info()["params"]["phi"]["proposal"] == pytest.approx(WIDTH, rel=0.3)
