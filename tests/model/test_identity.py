"""Which runs count as the same model, and so share their stored calls."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from cobaya.model import get_model
from scipy.interpolate import UnivariateSpline
from support import command

from cobaya_dali.model.fingerprint import identity_of, theory_identities

MODULE = """
import numpy as np
from cobaya import Likelihood, Theory

class Code(Theory):
    params = {"a": None}
    table = ""
    folder = ""
    def initialize(self): self.log_file = "logs/code.log"
    def get_version(self): return "1.0"
    def get_can_provide_params(self): return ["low", "middle", "high"]
    def calculate(self, state, want_derived=True, a=0):
        print("CALL")
        state["y"] = np.array([a, a * a]) * np.loadtxt(self.table)
        state["derived"] = {"low": a, "middle": 2 * a, "high": 3 * a}
    def get_y(self): return self.current_state["y"]

class Like(Likelihood):
    def get_requirements(self): return {"y": None}
    def logp(self, **_): return -50 * np.sum((self.provider.get_y() - 1) ** 2)
"""
INPUT = """
theory: {mine.Code: {python_path: ., table: HOME/data/table.txt, folder: HOME/data}}
likelihood: {mine.Like: {python_path: .}}
params:
  a: {prior: [0.5, 2]}
  mix: {derived: "lambda low, middle, high: low + middle * high"}
sampler: {cobaya_dali.DALISampler: {ess: 100}}
output: out/run
"""


def calls_of(folder, *flags, hash_seed=1):
    Path(folder, "in.yaml").write_text(INPUT.replace("HOME", str(Path(folder).resolve())))
    environment = os.environ | {"PYTHONHASHSEED": str(hash_seed)}
    run = command("cobaya-run", "in.yaml", *flags, cwd=folder, env=environment)
    assert run.returncode == 0, run.stdout
    return run.stdout.count("CALL")


@pytest.fixture
def finished():
    Path("here/data").mkdir(parents=True)
    Path("here/mine.py").write_text(MODULE)
    Path("here/data/table.txt").write_text("1 1")
    assert calls_of("here") > 5


def test_a_resume_makes_no_call_in_another_process_or_folder_unless_data_change(finished):
    assert calls_of("here", "--resume", hash_seed=2) == 0
    shutil.move("here", "there")
    assert calls_of("there", "--resume", "--allow-changes", hash_seed=3) == 0
    Path("there/data/table.txt").write_text("1 1.1")
    assert calls_of("there", "--resume", "--allow-changes") > 5


def test_a_spline_counts_by_its_curve_and_not_by_its_workspace():
    def digest(heights, litter):
        spline = UnivariateSpline(np.arange(9), heights, s=0.5)
        spline._data[11][:] = litter
        info = {"likelihood": {"like": lambda a: spline(a)}, "params": {"a": {"prior": [0, 8]}}}
        return identity_of(get_model(info), None).digest

    heights = np.sin(np.arange(9))
    assert digest(heights, 0) == digest(heights, 7) != digest(2 * heights, 0)


@pytest.mark.parametrize(
    "decorator",
    [
        "staticmethod",
        "classmethod",
        "property",
        "cached_property",
        "cache",
        "np.errstate()",
        "np.vectorize",
    ],
)
def test_an_edit_under_a_decorator_changes_a_theory(decorator):
    def identity(number):
        scope = {"__name__": "__main__"}
        head = "import numpy as np; from functools import *; from cobaya import Theory"
        body = f"params = {{'a': None}}\n  @{decorator}\n  def offset(x): return {number}"
        exec(f"{head}\nclass Code(Theory):\n  {body}", scope)
        info = {
            "theory": {"code": scope["Code"]},
            "likelihood": {"one": None},
            "params": {"a": [0, 1]},
        }
        return theory_identities(get_model(info))()

    assert identity(1) == identity(1) != identity(2)
