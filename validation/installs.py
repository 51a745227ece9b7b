"""A run, a kill, a resumption and a reuse on CAMB, in four installs: python validation/installs.py

It installs this checkout four times under validation/cache, which takes a few minutes and 2 GB.
The calls are counted by Cobaya's own timer.
"""

import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
HOME, PROJECT = HERE / "cache" / "installs", f"{HERE.parent}[camb]"
# Outside any virtual environment, since `pip install --user` is refused in one.
BASE = str(Path(sys.base_prefix, "bin", "python3"))
CLEAN = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "COBAYA", "VIRTUAL"))}
INPUT = """
theory: {camb: {extra_args: {lens_potential_accuracy: 0}}}
likelihood:
  cmb:
    class: cobaya_dali.GaussianLikelihood
    mean: "lambda provider: provider.get_Cl(ell_factor=True)['tt'][[100, 220, 400]]"
    covariance: [400, 2500, 400]
    data: [2700, 5700, DATUM]
    requires: {Cl: {tt: LMAX}}
params:
  logA: {prior: [2, 4], ref: 3.05, proposal: 0.01, drop: true}
  As: "lambda logA: 1e-10 * np.exp(logA)"
  omch2: {prior: [0.05, 0.2], ref: 0.12, proposal: 0.002}
  H0: 67.4
  ombh2: 0.0224
  tau: 0.054
  ns: 0.965
sampler: {cobaya_dali.DALISampler: {ess: 2000, reuse: REUSE}}
timing: true
"""
KILLED_AT = 6


def pip(python, *words, **variables):
    command = [python, "-m", "pip", "install", "-q", "--no-warn-script-location", *words]
    subprocess.run(command, env=CLEAN | variables, check=True, capture_output=True)


def new_python(folder, *flags):
    subprocess.run([BASE, "-m", "venv", *flags, folder], check=True)
    return str(folder / "bin" / "python")


def virtual_environment(home):
    pip(python := new_python(home / "venv"), PROJECT)
    return python, {}


def user_site(home):
    variables = {"PYTHONUSERBASE": str(home / "user"), "PIP_BREAK_SYSTEM_PACKAGES": "1"}
    pip(BASE, "--user", "--ignore-installed", PROJECT, **variables)
    return BASE, variables


def python_path(home):
    pip(BASE, "--target", home / "modules", PROJECT)
    return new_python(home / "bare", "--without-pip"), {"PYTHONPATH": str(home / "modules")}


def camb_in_packages_and_cobaya_in_a_folder(home):
    """As after `cobaya-install camb`, with Cobaya's source on the path as in a clone."""
    python, _ = virtual_environment(home)
    (site,) = home.glob("venv/lib/*/site-packages")
    for name, folder in (("camb", home / "packages/code/CAMB"), ("cobaya", home / "clone")):
        folder.mkdir(parents=True)
        for part in (site / name, *site.glob(f"{name}.libs")):
            shutil.move(part, folder)
    shutil.rmtree(next(site.glob("camb-*.dist-info")))
    (site / "clone.pth").write_text(str(home / "clone"))
    return python, {"COBAYA_PACKAGES_PATH": str(home / "packages")}


def tried(layout):
    shutil.rmtree(home := HOME / layout.__name__, ignore_errors=True)
    (work := home / "work").mkdir(parents=True)
    python, variables = layout(home)

    def start(output, *flags, datum=1750, lmax=600, reuse="null"):
        text = INPUT.replace("DATUM", str(datum)).replace("LMAX", str(lmax))
        (work / "in.yaml").write_text(text.replace("REUSE", reuse))
        command = [python, "-m", "cobaya", "run", "in.yaml", "-o", output, *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen(command, cwd=work, env=CLEAN | variables, **pipes)

    def finish(job):
        """CAMB's calls, and the log."""
        log = job.communicate()[0]
        assert job.returncode == 0 and "Verdict: reliable" in log, log
        # The timer leaves out the first call.
        return 1 + int(re.search(r"camb.transfers ?: .*?\((\d+) evaluations", log)[1]), log

    def stored(output):
        return len(list(work.glob(f"{output}.dali_calls/*/[!.]*.npz")))

    job = start("first")
    while stored("first") < KILLED_AT and job.poll() is None:
        time.sleep(0.05)
    job.kill()
    job.wait()
    kept = stored("first")
    repeats = finish(start("first", "--resume"))[0] - (stored("first") - kept)
    again = finish(start("first", "--resume"))[0]
    calls, log = finish(start("second", datum=1760, lmax=400, reuse="first"))
    lent = re.search(r"Reusing (\d+) calls", log)[1]
    name = layout.__name__.replace("_", " ")
    print(
        f"| {name} | {kept} of {stored('first')} | {repeats} | {again} | {calls}, and {lent} lent |",
        flush=True,
    )


if __name__ == "__main__":
    print("| install | calls before the kill | repeated | when finished | calls with `reuse` |")
    print("|---|---|---|---|---|")
    layouts = virtual_environment, user_site, python_path, camb_in_packages_and_cobaya_in_a_folder
    for layout in (one for one in layouts if one.__name__ in sys.argv or len(sys.argv) == 1):
        tried(layout)
