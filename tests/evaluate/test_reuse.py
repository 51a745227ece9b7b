"""Calls of earlier runs: free where the theory is the same, and never used where it is not."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.likelihood import Likelihood
from cobaya.theory import Theory
from cobaya.yaml import yaml_dump
from support import (
    EXAMPLES,
    command,
    decay_input,
    needs_data,
    run_here,
    surrogate_shift,
    with_sampler,
    written,
)

from cobaya_dali import DALIError, build, load
from cobaya_dali.cli import main
from cobaya_dali.files.inputs import read_input

pytestmark = pytest.mark.slow

T = np.linspace(0, 1, 20)
BOUNDS = [(0.2, 3), (0.1, 8)]


class Curve(Theory):
    params = {"a": None, "b": None, "floor": None, "area": {"derived": True}}  # noqa: RUF012
    accuracy, table, edition = 1.0, "", "1"

    def get_version(self):
        return self.edition

    def calculate(self, state, want_derived=True, a=0, b=0, floor=0):
        time.sleep(0.005)
        with open("calls.log", "a") as log:
            log.write(".")
        state["curve"] = (
            self.shape(a, b) * self.accuracy * float(Path(self.table).read_text()) + floor
        )
        state["derived"] = {"area": a / b}

    def shape(self, a, b):
        return a * np.exp(-b * T)

    def get_curve(self):
        return self.current_state["curve"]

    def get_ends(self):
        return self.current_state["curve"][[0, -1]]


class Heavy(Likelihood):
    rate, width, product = 2.0, 0.15, "curve"

    def get_requirements(self):
        return {"curve": None, self.product: None}

    def logp(self, gain=1, **params):
        getattr(self.provider, f"get_{self.product}")()
        return heavy(gain * self.provider.get_curve(), self.rate, self.width)


def heavy(curve, rate, width):
    return -10 * np.log1p(((curve - np.exp(-rate * T)) / width) ** 2 / 20).sum(axis=-1)


def model(**likelihood):
    if not Path("table.txt").exists():
        Path("table.txt").write_text("1.0")
    params = {n: {"prior": list(pair), "ref": 1.5} for n, pair in zip("ab", BOUNDS, strict=True)}
    return {
        "theory": {"curve": {"external": Curve, "table": "table.txt"}},
        "likelihood": {"like": {"external": Heavy, **likelihood}},
        "params": params | {"floor": 0.0, "area": None},
    }


def counted(info, output, **options):
    """The surrogate, and the calls that the theory itself has counted."""
    Path("calls.log").write_text("")
    products = cobaya.run(
        with_sampler(info, ess=1000, **options) | {"output": output, "force": True}
    )
    return products[1].products()["surrogate"], len(Path("calls.log").read_text())


@pytest.mark.parametrize("output", ["second", "first"])
@pytest.mark.parametrize("change", ["data", "prior"])
def test_a_rerun_takes_few_calls_and_earns_its_verdict(change, output):
    _, alone = counted(model(), "first")
    rate, info = (2.1, model(rate=2.1)) if change == "data" else (2.0, model())
    bounds = BOUNDS if change == "data" else [(0.2, 3), (1.5, 8)]
    info["params"]["b"] |= {"prior": list(bounds[1]), "ref": 2}
    surrogate, calls = counted(info, output, reuse="first")
    assert 3 < calls < min(alone, 14) and surrogate.verdict == "reliable"
    shift = surrogate_shift(
        surrogate, lambda x: heavy(x[:, :1] * np.exp(-x[:, 1:] * T), rate, 0.15), bounds
    )
    assert shift < 0.1


def test_a_new_nuisance_parameter_keeps_the_calls(caplog):
    counted(model(), "first")
    info = model(input_params=["gain"])
    info["params"]["gain"] = {"prior": {"dist": "norm", "loc": 1, "scale": 0.01}}
    surrogate, calls = counted(info, "second", reuse=["first"])
    assert surrogate.provenance["reused_calls"] > calls == surrogate.n_calls
    assert "calls of first" in caplog.text


class Bent(Curve):
    def shape(self, a, b):
        return a * np.exp(-b * T) * 1.001


def reparametrised(info):
    info["params"]["a0"] = info["params"]["a"] | {"drop": True}
    info["params"]["a"] = {"value": "lambda a0: a0"}


CHANGES = {
    "setting": (lambda info: info["theory"]["curve"].update(accuracy=1.001), "settings"),
    "version": (lambda info: info["theory"]["curve"].update(edition="2"), "version"),
    "code": (lambda info: info["theory"]["curve"].update(external=Bent), "code"),
    "file": (lambda info: Path("table.txt").write_text("1.001"), "files"),
    "fixed value": (lambda info: info["params"].update(floor=1e-6), "fixed parameters"),
    "freed": (lambda info: info["params"].update(floor={"prior": [-0.01, 0.01]}), "free param"),
    "fixed": (lambda info: info["params"].update(a=1.0), "free parameters"),
    "function": (reparametrised, "follow from the parameters in another way"),
    "request": (lambda info: info["likelihood"]["like"].update(product="ends"), "do not hold"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_no_stale_call_is_used(change, caplog):
    build(model(), store="first.dali_calls", max_calls=14).save("first.dali.npz")
    info, (alter, why) = model(rate=2.1), CHANGES[change]
    alter(info)
    assert build(info, reuse="first", max_calls=14).provenance["reused_calls"] == 0
    assert "No call of first is reused" in caplog.text and why in caplog.text
    assert "first gives the starting point and the shape" in caplog.text


@needs_data
@pytest.mark.parametrize(
    ("setting", "reused"), [({}, True), ({"AccuracyBoost": 1.1}, False), ({"nnu": 3.2}, False)]
)
def test_camb_counts_by_its_settings_and_not_by_its_requests(setting, reused):
    pytest.importorskip("camb", reason="needs CAMB")
    info = read_input(EXAMPLES / "desi_union3.yaml")
    build(info, store="first.dali_calls", max_calls=20)
    del info["likelihood"]["sn.union3"]
    info["theory"]["camb"]["extra_args"] |= setting
    assert bool(build(info, reuse="first", max_calls=8).provenance["reused_calls"]) == reused


def test_a_model_without_a_theory_is_reused_under_another_prior():
    first, info = build(decay_input(), store="first.dali_calls"), decay_input()
    info["params"]["b"]["prior"] = {"min": 0, "max": 9}
    second = build(info, reuse="first")
    assert second.n_calls < first.n_calls / 2 and second.verdict == "reliable"


def test_a_run_that_does_not_exist_is_named():
    with pytest.raises(DALIError, match=r"`reuse` names absent.*earlier run"):
        build(decay_input(), reuse="absent")


MODULE = """
import numpy as np
from cobaya import Likelihood, Theory

class Curve(Theory):
    params = {"a": None, "b": None}
    def calculate(self, state, want_derived=True, a=0, b=0):
        state["curve"] = a * np.exp(-b * np.linspace(0, 1, 20))
    def get_curve(self): return self.current_state["curve"]

class Data(Likelihood):
    rate = 2.0
    def get_requirements(self): return {"curve": None}
    def logp(self, **_):
        data = np.exp(-self.rate * np.linspace(0, 1, 20))
        return -np.sum((self.provider.get_curve() - data) ** 2) / 0.02
"""


def plain_input(rate, **options):
    Path("mine.py").write_text(MODULE)
    here = {"python_path": str(Path.cwd())}
    params = {name: {"prior": [0.1, 5], "ref": 1.5} for name in "ab"}
    info = {"theory": {"mine.Curve": here}, "likelihood": {"mine.Data": here | {"rate": rate}}}
    return with_sampler(info | {"params": params}, ess=1000, **options)


def test_several_jobs_read_one_store_and_are_compared(capsys):
    run_here("cobaya-run", written(plain_input(2.0) | {"output": "runs/base"}))
    files = [
        written(plain_input(rate, reuse="runs/base") | {"output": f"runs/r_{i}"}, f"{i}.yaml")
        for i, rate in enumerate((1.9, 2.1))
    ]
    with ThreadPoolExecutor(2) as pool:
        assert all(
            "Reusing" in run.stdout for run in pool.map(lambda f: command("cobaya-run", f), files)
        )
    assert main(["compare", "runs/base", "runs/r_0", "runs/r_1", "-o", "table"]) == 0
    rows = {
        line.split()[0]: line.split()[1:] for line in Path("table.txt").read_text().splitlines()
    }
    assert rows["verdict"] == ["reliable"] * 3 and rows["model"][1] == str(
        load("runs/base.dali.npz").n_calls
    )
    np.testing.assert_allclose([float(word) for word in rows["b"][::3]], [2, 1.9, 2.1], atol=0.06)
    assert r"& r\_0 &" in Path("table.tex").read_text() and Path("table.png").stat().st_size
    assert main(["compare", "runs/base", "-o", "runs/base"]) == 1


def test_a_grid_runs_and_getdist_reads_it():
    info = plain_input(2.0, reuse=str(Path("grid").resolve()))
    like = info.pop("likelihood")["mine.Data"]
    info["params"]["b"] = 2.0
    settings = {
        "defaults": info,
        "models": {"base": {"tags": []}, "b": {"params": {"b": {"prior": [0.1, 5], "ref": 1.5}}}},
        "datasets": {
            n: {"likelihood": {"mine.Data": like | {"rate": r}}}
            for n, r in (("one", 2.0), ("two", 2.1))
        },
        "groups": {
            "main": {"models": ["b"], "datasets": ["one", "two"]},
            "other": {"models": ["base"], "datasets": ["one"]},
        },
    }
    Path("settings.yaml").write_text(yaml_dump(settings))
    for words in (
        ("create", "grid", "settings.yaml"),
        ("run", "grid", "--noqueue"),
        ("getdist", "grid", "--burn_remove", 0),
    ):
        run = command(f"cobaya-grid-{words[0]}", *words[1:])
        assert run.returncode == 0, run.stdout
    surrogates = [load(file) for file in Path("grid").rglob("*.dali.npz")]
    assert [one.verdict for one in surrogates] == ["reliable"] * 3
    assert sum(one.provenance["reused_calls"] > 0 for one in surrogates) == 1
    assert len(list(Path("grid").rglob("*.margestats"))) == 3


class Swayed(Curve):
    def shape(self, a, b):
        return a * np.exp(-b * T) * float(os.getenv("GAIN", "1"))


def test_a_change_that_no_digest_sees_is_caught_at_a_shared_point(monkeypatch, caplog):
    first, second = model(), model(rate=2.1)
    for info in (first, second):
        info["theory"]["curve"]["external"] = Swayed
    build(first, store="first.dali_calls").save("first.dali.npz")
    monkeypatch.setenv("GAIN", "1.001")
    assert build(second, reuse="first").provenance["reused_calls"] == 0
    assert "at the same point" in caplog.text


def test_a_change_that_no_digest_sees_is_caught_under_force_with_reuse(monkeypatch):
    info = model()
    info["theory"]["curve"]["external"] = Swayed
    Path("runs").mkdir()
    for name in "ab":
        before, _ = counted(info, f"runs/{name}", reuse="runs")
    monkeypatch.setenv("GAIN", "2")
    after, _ = counted(info, "runs/b", reuse="runs")
    assert after.provenance["reused_calls"] == 0 < before.provenance["reused_calls"]
    assert after.centre[0] == pytest.approx(before.centre[0] / 2, rel=0.02)


class SwayedInPart(Curve):
    def shape(self, a, b):
        return a * np.exp(-b * T) * (1 + float(os.getenv("BEND", "0")) * (abs(b - 2) > 0.4))


def test_a_change_away_from_the_peak_is_caught(monkeypatch):
    first, second = model(), model(rate=2.1)
    for info in (first, second):
        info["theory"]["curve"]["external"] = SwayedInPart
    build(first, store="first.dali_calls").save("first.dali.npz")
    monkeypatch.setenv("BEND", "0.01")
    assert build(second, reuse="first", max_calls=14).provenance["reused_calls"] == 0


def test_a_store_without_a_description_is_reused_by_its_answers():
    build(model(), store="first.dali_calls").save("first.dali.npz")
    next(Path("first.dali_calls").glob("*/model.json")).unlink()
    assert build(model(rate=2.1), reuse="first").provenance["reused_calls"] > 10
    Path("table.txt").write_text("1.001")
    assert build(model(rate=2.1), reuse="first", max_calls=14).provenance["reused_calls"] == 0


def test_an_output_that_is_only_a_folder_lends_keeps_and_clears():
    counted(model(), "first/", evidence=True)
    assert counted(model(rate=2.1), "second/", reuse="first/")[0].provenance["reused_calls"] > 10
    stored = set(Path("first").rglob("*_calls/*/*.npz"))
    counted(model(), "first/", reuse="first/")
    assert stored and stored <= set(Path("first").rglob("*.npz"))
    assert not list(Path("first").glob("*logZ"))


class Squares(Theory):
    params = {"a": None}  # noqa: RUF012

    def calculate(self, state, want_derived=True, a=0):
        state["powers"] = np.array([a * a, a])

    def get_powers(self):
        return self.current_state["powers"]


def of_powers(_self):
    errors = [0.1, float(os.environ["ERROR"])]
    return -np.square((_self.provider.get_powers() - 1) / errors).sum() / 2


def test_the_search_for_modes_is_spared_only_under_the_same_data(monkeypatch, caplog):
    def modes(output, error, **options):
        monkeypatch.setenv("ERROR", error)
        like = {"external": of_powers, "requires": "powers"}
        info = {"theory": {"t": Squares}, "likelihood": {"l": like}, "params": {"a": [-3, 3]}}
        caplog.clear()
        surrogate = counted(info, output, **options)[0]
        negative = np.mean(surrogate.draws < 0)
        return negative, "has searched there" in caplog.text

    assert modes("first", "0.02") == (0, False)
    assert modes("same", "0.02", reuse="first") == (0, True)
    for output in ("other", "first"):
        assert modes(output, "100", reuse="first") == (pytest.approx(0.5, abs=0.1), False)
