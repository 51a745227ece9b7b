import base64
import json
import os
import re
import shutil
import subprocess
import time
from contextlib import closing
from pathlib import Path

import cobaya
import numpy as np
import pytest
from support import (
    command,
    decay_input,
    decay_surrogate,
    hollow,
    hollow_loglike,
    program,
    with_sampler,
    written,
)

from cobaya_dali.cli import main
from cobaya_dali.evaluate.caller import Caller
from cobaya_dali.evaluate.workers import ProcessPool
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.sampling import sample
from cobaya_dali.validate.compare import Shifts, Summary
from cobaya_dali.validate.reference import _Replay, loglikes_on

pytestmark = pytest.mark.slow

BROWSER = shutil.which("chromium") or shutil.which("google-chrome")


def validated(info, *flags, status=0):
    assert (
        main(
            [
                "validate",
                written(info) if isinstance(info, dict) else str(info),
                "-o",
                "report",
                *flags,
            ]
        )
        == status
    )
    return json.loads(Path("report/summary.json").read_text())


def test_the_ring_against_emcee_and_its_page():
    info = hollow(2)
    info["params"]["p1"]["latex"] = "<b>bold</b><img src='http://localhost:9/x'>"
    info["params"]["p2"]["latex"] = r"\nosuchmacro{"
    summary = validated(info, "--ess", "2500", "--fail-above", "0.25")
    assert summary["verdict"] == "reliable" and summary["reference"]["converged"]
    assert summary["fisher"]["error"] > 1 and not summary["dali"]["significant"]
    figures = summary["applicability"]["like"]
    assert (
        figures["trace"] == pytest.approx(50 * figures["eigenvalue"])
        and 0.3 < figures["eigenvalue"] < 2
    )
    assert Path("report/triangle.pdf").read_bytes().startswith(b"%PDF")
    page = Path("report/report.html").read_text()
    assert base64.b64encode(Path("report/triangle.png").read_bytes()).decode() in page
    if not BROWSER:
        pytest.skip("the rest needs Chromium")
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    flags = [
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        f"--user-data-dir={Path('profile').resolve()}",
    ]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", "--log-net-log=net.json", "--dump-dom"]
    url = Path("report/report.html").resolve().as_uri()
    dom = subprocess.run(
        [BROWSER, *quiet, *as_root, *flags, url], capture_output=True, text=True, timeout=120
    ).stdout
    assert "&lt;b&gt;bold&lt;/b&gt;" in dom and "<b>" not in dom
    assert all(
        link.startswith("data:") for link in re.findall(r'<\w+[^>]* (?:src|href)="([^"]*)"', dom)
    )
    # The browser's own services have no initiator; anything that a page asks for has.
    assert initiators() <= {"not an origin"}
    Path("control.html").write_text('<script>fetch("http://absent.invalid/")</script>')
    control = Path("control.html").resolve().as_uri()
    flags.insert(0, "--virtual-time-budget=2000")
    subprocess.run([BROWSER, *quiet, *as_root, *flags, control], capture_output=True, timeout=120)
    assert initiators() - {"not an origin"}


def initiators():
    return set(re.findall(r'"initiator":"([^"]*)"', Path("net.json").read_text()))


def test_a_short_exact_run_says_so_and_resumes():
    Path("model.py").write_text(
        "import numpy as np\ndef mean(a, b):\n    open('calls', 'a').write('x')\n"
        "    return a * np.exp(-b * np.linspace(0, 1, 20))"
    )
    decay_surrogate().save("s.npz")
    info, flags = decay_input("model.py:mean"), ("--surrogate", "s.npz", "--ess", "3000")
    short = validated(info, *flags, "--max-steps", "50", "--fail-above", "1", status=3)
    assert short["verdict"] == "unchecked" and "NOT converged" in short["reference"]["details"]
    whole = validated(info, *flags, "--max-steps", "60", "--workers", "2")
    assert whole["reference"]["calls"] > short["reference"]["calls"]
    # A few calls are repeated, to check the store and the workers.
    assert len(Path("calls").read_text()) < whole["reference"]["calls"] + 30


def test_existing_chains_as_the_reference(capsys):
    mcmc = {"mcmc": {"seed": 0, "max_samples": 10_000, "Rminus1_stop": 0}}
    cobaya.run(decay_input() | {"sampler": mcmc, "output": "exact/run"})
    summary = validated(decay_input(), "--chains", "exact/run")
    assert summary["reference"]["kind"] == "chains" and not summary["dali"]["significant"]
    assert summary["fisher"]["significant"] and summary["chi2_misfit"] < 0.1
    validated(
        decay_input("lambda a, b: a - b * np.linspace(0, 1, 20)"),
        "--chains",
        "exact/run",
        "--no-refine",
        status=1,
    )
    assert "not of this input" in capsys.readouterr().err
    cobaya.run(with_sampler(decay_input(), refine=False) | {"output": "own/run"})
    validated(decay_input(), "--chains", "own/run", "--no-refine", status=1)
    assert "no exact reference" in capsys.readouterr().err


def test_importance_weights_tell_a_good_surrogate_from_a_poor_one():
    assert validated(decay_input(), "--reference", "importance")["error"] < 0.03
    flags = "--reference", "importance", "--order", "1", "--no-refine", "--fail-above", "0.1"
    poor = validated(decay_input(), *flags, status=3)
    page = Path("report/report.html").read_text()
    assert re.search(rf"<body>\s*<h1[^>]*>The surrogate is {poor['verdict']}", page)
    assert poor["verdict"] in ("approximate", "unreliable") and poor["reference"]["calls"] == 300


def test_hours_of_emcee_are_not_started_unasked(capsys):
    decay_surrogate().save("s.npz")
    slow = decay_input(
        "lambda a, b: __import__('time').sleep(0.1) or a * np.exp(-b * np.linspace(0, 1, 20))"
    )
    assert main(["validate", written(slow), "-o", "report", "--surrogate", "s.npz"]) == 1
    assert re.search(r"hours.*--reference importance", capsys.readouterr().err)


@pytest.mark.skipif(not Path(program("mpiexec")).exists(), reason="needs mpi4py and mpich")
def test_validation_under_mpi():
    arguments = "validate", written(decay_input()), "-o", "report", "--reference", "importance"
    run = command("mpiexec", "-n", 2, program("cobaya-dali"), *arguments)
    assert run.returncode == 0 and "The surrogate is reliable" in run.stdout


def test_two_runs_of_one_posterior_differ_by_their_stated_noise():
    target = Target(lambda x: hollow_loglike(x, 2))
    start = np.random.default_rng(0).normal([1, 0], 0.05, size=(512, 2))
    chains = [
        sample(target, start, 5000, np.random.default_rng(seed), settled=False) for seed in range(6)
    ]
    summaries = [Summary.of(chain.points) for chain in chains]
    shifts = [Shifts.between(*pair) for pair in zip(summaries[::2], summaries[1::2], strict=True)]
    assert not any(one.significant.any() for one in shifts)
    assert np.std([one.values / one.noise for one in shifts]) == pytest.approx(1, abs=0.45)


def test_stored_calls_of_other_points_are_not_replayed():
    np.random.default_rng(0).random(3 * 10 + 1).tofile("emcee.bin")
    points = np.arange(8.0).reshape(4, 2)
    assert _Replay(lambda x: x[:, 0], Path("emcee.bin"), 2)(points).tolist() == [0, 2, 4, 6]
    assert _Replay(None, Path("emcee.bin"), 2)(points).tolist() == [0, 2, 4, 6]


def test_timeout_is_for_each_of_emcees_calls_and_not_for_a_step():
    class Sleeper:
        """Stands for a `Caller` and its model."""

        model = property(lambda self: self)

        def loglike(self, point):
            time.sleep(point[0])
            return -point[0], []

    points = np.array([[0.2], [0.2], [60], [0.2], [0.2]])
    with closing(ProcessPool(Sleeper(), Sleeper, 1, 0.6, [Caller.loglikes])) as pool:
        assert loglikes_on(pool, points).tolist() == [-0.2, -0.2, -np.inf, -0.2, -0.2]
