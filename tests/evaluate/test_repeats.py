"""A model is known by its answers: before a store is used, and in every worker."""

import os
import shutil
import sys
import time
import types
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya import Likelihood
from support import command, program, with_sampler, written
from toys import Counts, on_decay

from cobaya_dali import DALIError, build, load

pytestmark = pytest.mark.slow

CALLS = []


def hidden(a):
    """Its input does not show what the environment does to it."""
    CALLS.append(a)
    if a > float(os.getenv("FAILS_ABOVE", "inf")):
        raise ValueError("no solution")
    noise = float(os.getenv("NOISE", "0")) * np.random.default_rng().normal()
    return -50 * (a - float(os.getenv("PEAK", "1"))) ** 2 + noise


def built(like=hidden, **entry):
    CALLS.clear()
    params = {"a": {"prior": [-5, 5], "ref": 1.5, "proposal": 0.1} | entry}
    return build({"likelihood": {"like": like}, "params": params}, store="store", max_calls=40)


def stored():
    return set(Path("store").glob("*/*.npz"))


def test_a_changed_answer_sets_the_calls_aside_and_keeps_them(monkeypatch, caplog):
    built()
    before = stored()
    # At the start the two models agree.
    monkeypatch.setenv("PEAK", "2")
    assert built().centre == pytest.approx(2, abs=0.02)
    assert "set aside" in caplog.text and "another chi2" in caplog.text and before < stored()
    assert built().centre == pytest.approx(2, abs=0.02) and len(CALLS) == 3
    monkeypatch.delenv("PEAK")
    assert built().centre == pytest.approx(1, abs=0.02) and len(CALLS) <= 5


def test_a_model_with_random_noise_keeps_its_calls(monkeypatch):
    monkeypatch.setenv("NOISE", "0.05")
    built()
    # Once in some hundred times, noise passes for a change.
    assert any(built() and len(CALLS) <= 9 for _ in range(2))


@pytest.mark.parametrize("limit", ["1", "-6"])
def test_failures_that_have_been_mended_are_not_replayed(monkeypatch, limit):
    monkeypatch.setenv("FAILS_ABOVE", limit)
    try:
        assert built(ref=0.8).loglike([1.1]) == -np.inf
    except DALIError:
        assert limit == "-6"
    monkeypatch.delenv("FAILS_ABOVE")
    assert built(ref=0.8).loglike([1.1]) == pytest.approx(-0.5, abs=0.05)


def test_a_call_is_filed_where_the_model_ran():
    def tilted(a):
        CALLS.append(a)
        return 30 * np.cos(a - 0.05)

    first = built(tilted, prior=[0, 2 * np.pi], ref=0.1, periodic=True)
    assert {np.load(path)["point"][0] for path in stored()} == set(CALLS) and max(CALLS) > 6
    assert built(tilted, prior=[0, 2 * np.pi], ref=0.1, periodic=True).n_calls == first.n_calls
    assert len(CALLS) == 3
    # Under another period, a call near 2π says nothing about the stretch below π.
    half = built(tilted, prior=[0, np.pi], ref=0.1)
    assert half.loglike([0.3]) == pytest.approx(tilted(0.3), abs=0.05)


MODULE = """
import ctypes, os
import numpy as np
from numpy.ma import masked
from numpy.random import rand
from scipy.stats import norm
from cobaya import Likelihood, Theory

library = ctypes.CDLL(None)

class Code(Theory):
    params = {"a": None}
    table = ""
    folder = ""
    def get_version(self): return "1.0"
    def get_can_provide_params(self): return ["low", "middle", "high"]
    def calculate(self, state, want_derived=True, a=0):
        print("CALL", library is masked)
        with open("code.log", "a") as log:
            log.write(".")
        state["y"] = np.array([a, a * a]) * np.loadtxt(self.table)
        state["derived"] = {"low": a, "middle": 2 * a, "high": 3 * a}
    def get_y(self): return self.current_state["y"]

class Like(Likelihood):
    def get_requirements(self): return {"y": None}
    def logp(self, **_): return norm.logpdf(self.provider.get_y(), 1, 0.1).sum()
"""
INPUT = """
theory: {mine.Code: {python_path: ., table: HOME/data/table.txt, folder: HOME/data}}
likelihood: {mine.Like: {python_path: .}}
params:
  a: {prior: [0.5, 2], ref: 1}
  mix: {derived: "lambda low, middle, high: low + middle * high"}
sampler: {cobaya_dali.DALISampler: {ess: 100}}
output: out/run
"""


def test_a_resume_makes_three_calls_in_another_process_or_folder_unless_data_change():
    def calls_of(folder, *flags, hash_seed=1):
        Path(folder, "in.yaml").write_text(INPUT.replace("HOME", str(Path(folder).resolve())))
        environment = os.environ | {"PYTHONHASHSEED": str(hash_seed)}
        run = command("cobaya-run", "in.yaml", *flags, cwd=folder, env=environment)
        assert run.returncode == 0, run.stdout
        return run.stdout.count("CALL")

    Path("here/data").mkdir(parents=True)
    for name, text in {"mine.py": MODULE, "data/table.txt": "1 1", "code.log": "old"}.items():
        Path("here", name).write_text(text)
    assert calls_of("here") > 5
    shutil.move("here", "there")
    assert calls_of("there", "--resume", "--allow-changes", hash_seed=2) == 3
    Path("there/data/table.txt").write_text("1 1.1")
    assert calls_of("there", "--resume", "--allow-changes") > 5


def test_a_class_that_is_defined_in_a_function_runs_with_an_output():
    class Local(Likelihood):
        params = {"a": None}  # noqa: RUF012

        def logp(self, a, **_):
            return -50 * a * a

    info = {"likelihood": {"like": Local}, "params": {"a": {"prior": [-1, 1], "ref": 0}}}
    cobaya.run(with_sampler(info, ess=500) | {"output": "run"})
    assert load("run").verdict == "reliable"


@pytest.mark.parametrize("options", [{"workers": 2}, {"timeout": 20}], ids=str)
def test_a_worker_that_holds_another_model_is_refused(options, tmp_path, monkeypatch):
    Path("settable.py").write_text("DATA = 1.0\ndef logp(a): return -2 * (a - DATA) ** 2")
    monkeypatch.syspath_prepend(tmp_path)
    import settable

    monkeypatch.setitem(sys.modules, "settable", sys.modules.pop("settable"))
    settable.DATA = 2.0
    info = {"likelihood": {"like": settable.logp}, "params": {"a": {"prior": [-5, 5], "ref": 1.5}}}
    with pytest.raises(DALIError, match=r"holds another model.*as an option"):
        build(info, **options)


needs_mpi = pytest.mark.skipif(not Path(program("mpiexec")).exists(), reason="needs MPI")
SCRIPT = """
from cobaya import mpi, run
peak = 1 + SPREAD * mpi.rank()
info = {"likelihood": {"like": lambda a: -50 * (a - peak) ** 2}, "debug": 30}
info["params"] = {"a": {"prior": [-5, 5], "ref": 1.05}}
_, sampler = run(info | {"sampler": {"cobaya_dali.DALISampler": {"ess": 500, "best_fit": True}}})
for found in (sampler.products(), sampler.products(combined=True, skip_samples=0.3)):
    print(f"mean {found['sample'].mean()[0]:.1f} best {found['best_fit']['a']:.1f};", flush=True)
print(f"getdist {sampler.samples(to_getdist=True).mean('a'):.1f};", flush=True)
"""


@needs_mpi
def test_every_rank_has_the_products():
    Path("job.py").write_text(SCRIPT.replace("SPREAD", "0"))
    said = command("mpiexec", "-n", 2, program("python"), "job.py").stdout
    assert (said.count("mean 1.0 best 1.0;"), said.count("getdist 1.0;")) == (4, 2), said


@needs_mpi
def test_ranks_that_hold_different_models_are_refused():
    Path("job.py").write_text(SCRIPT.replace("SPREAD", "0.1"))
    run = command("mpiexec", "-n", 2, program("python"), "job.py")
    assert run.returncode != 0 and "holds another model" in run.stdout


def test_a_module_that_workers_cannot_import_is_named(monkeypatch):
    module = types.ModuleType("from_nowhere")
    module.__file__ = "from_nowhere.py"
    module.Like = type("Like", (Counts,), {"__module__": "from_nowhere"})
    monkeypatch.setitem(sys.modules, "from_nowhere", module)
    with pytest.raises(DALIError, match=r"cannot import.*from_nowhere.*sys\.path"):
        build(on_decay(module.Like), workers=2)


class Hanging(Counts):
    """It is quick at any exact call, so that only its runs meet the limit."""

    def logp(self, **params):
        curve = self.provider.get_curve()
        is_run = self.provider.model.theory["decay"].current_state["curve"][0] != curve[0]
        if is_run and curve[0] > 1.25:
            time.sleep(100)
        return super().logp(**params)


def test_timeout_ends_a_run_of_a_likelihood_and_says_what_that_cuts(caplog):
    surrogate = build(on_decay(Hanging), timeout=0.05, max_calls=30)
    assert "runs of the likelihoods outlasted `timeout`" in caplog.text
    assert surrogate.verdict != "reliable" and "outlast `timeout`" in str(surrogate.assessment)


def test_a_periodic_parameter_draws_no_warning_from_cobaya(caplog):
    params = {"a": {"prior": [0, 2 * np.pi], "periodic": True, "ref": 0.1}}
    info = {"likelihood": {"like": "lambda a: 30 * np.cos(a)"}, "params": params}
    run = command("cobaya-run", "--test", written(with_sampler(info)))
    assert run.returncode == 0 and "periodic" not in run.stdout
