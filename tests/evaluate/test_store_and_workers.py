import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from support import command, decay_input, program, run_here, with_sampler, written
from toys import Decay, OwnGaussian, on_decay

from cobaya_dali import DALIError, build, load

pytestmark = pytest.mark.slow

POINTS = np.random.default_rng(0).uniform([0.7, 1.2], [1.3, 2.8], size=(20, 2))
REPEATS = 3
MODEL = """
import glob, os, signal, time
import numpy as np

def mean(a, b):
    with open("calls.log", "a") as log:
        log.write(f"{a!r} {b!r} {os.getpid()}\\n")
    if os.path.exists("trouble") and len(glob.glob("**/*-0/*.npz", recursive=True)) >= 13:
        TROUBLE
    return a * np.exp(-b * np.linspace(0, 1, 20))
"""

needs_mpi = pytest.mark.skipif(
    not Path(program("mpiexec")).exists(), reason="needs mpi4py and mpich"
)


def logging_input(trouble="pass", **options):
    Path("model.py").write_text(MODEL.replace("TROUBLE", trouble))
    Path("trouble").touch()
    return with_sampler(decay_input("model.py:mean"), **options) | {"output": "out/run"}


def calls_made():
    lines = Path("calls.log").read_text().splitlines() if Path("calls.log").exists() else []
    return [line.rsplit(" ", 1)[0] for line in lines]


def same(one, other):
    return one.n_calls == other.n_calls and np.array_equal(
        one.loglike(POINTS), other.loglike(POINTS)
    )


def test_a_killed_run_repeats_only_the_call_in_flight_and_three_more():
    info = logging_input("os.kill(os.getpid(), signal.SIGKILL)")
    assert command("cobaya-run", written(info)).returncode == -signal.SIGKILL
    Path("trouble").unlink()
    assert command("cobaya-run", "--resume", "run.yaml").returncode == 0
    resumed = load("out/run.dali.npz")
    assert len(calls_made()) == resumed.n_calls + 1 + REPEATS
    assert len(set(calls_made())) == resumed.n_calls
    assert same(resumed, build(info))


def test_the_store_serves_a_higher_order_but_not_a_changed_model():
    info = logging_input()
    build(info, store="store", refine=False)
    first = len(calls_made())
    higher = build(info, store="store", refine=False, order=3)
    assert len(calls_made()) - first < higher.n_calls / 2
    for change in ("code", "data"):
        if change == "code":
            Path("model.py").write_text(
                Path("model.py").read_text().replace("a * np", "2 * a * np")
            )
        else:
            info["likelihood"]["like"]["data"][0] += 0.1
        Path("calls.log").unlink()
        assert build(info, store="store", refine=False).n_calls == len(calls_made())


def test_a_changed_closure_is_a_changed_model():
    def scaled(factor):
        return decay_input(lambda a, b: factor * a * np.exp(-b * np.linspace(0, 1, 20)))

    one, two = (build(scaled(factor), store="store", refine=False) for factor in (1, 2))
    assert one.centre[0] == pytest.approx(2 * two.centre[0], rel=0.01)


def test_resume_reuses_and_force_clears():
    info = logging_input(refine=False)
    run_here("cobaya-run", written(info))
    count = len(calls_made())
    info["sampler"]["cobaya_dali.DALISampler"]["order"] = 3
    assert command("cobaya-run", "-r", written(info)).returncode == 0
    surrogate = load("out/run.dali.npz")
    assert surrogate.order == 3 and len(calls_made()) - count < surrogate.n_calls / 2
    Path("calls.log").unlink()
    run_here("cobaya-run", "-f", "run.yaml")
    assert len(calls_made()) == surrogate.n_calls


def test_a_damaged_call_is_made_again():
    info = logging_input(refine=False)
    before = build(info, store="store")
    sorted(Path("store").glob("*/*.npz"))[0].write_bytes(b"PK")
    assert same(before, build(info, store="store"))
    assert len(calls_made()) == before.n_calls + 1 + REPEATS


def test_two_runs_on_one_output_do_not_corrupt_it():
    info = logging_input(refine=False)
    file = written(info)
    with ThreadPoolExecutor(2) as pool:
        runs = list(
            pool.map(lambda _: command("cobaya-dali", "build", file, "-o", "s.npz"), range(2))
        )
    assert [run.returncode for run in runs] == [0, 0]
    assert same(load("s.npz"), build(info, store="s.dali_calls"))
    assert same(load("s.npz"), build(info))


def test_workers_do_not_change_the_result():
    info = logging_input()
    parallel = build(info, workers=2)
    assert len({line.split()[2] for line in Path("calls.log").read_text().splitlines()}) == 3
    assert same(parallel, build(info))


@needs_mpi
def test_mpi_ranks_do_not_change_the_result():
    info = logging_input()
    run = command("mpiexec", "-n", 2, program("cobaya-run"), written(info))
    assert run.returncode == 0, run.stdout
    assert len({line.split()[2] for line in Path("calls.log").read_text().splitlines()}) == 2
    assert same(load("out/run.dali.npz"), build(info))


@needs_mpi
def test_a_rank_that_raises_ends_the_run():
    info = logging_input("if os.environ.get('PMI_RANK') == '1': raise KeyError('lost table')")
    run = command("mpiexec", "-n", 2, program("cobaya-run"), written(info))
    assert run.returncode != 0 and "lost table" in run.stdout
    assert len(list(Path("out").glob("*_calls/*/*.npz"))) >= 9


@pytest.mark.parametrize(
    ("trouble", "words"), [("os._exit(7)", "worker process died"), ("{}['lost']", "lost")]
)
def test_a_worker_that_dies_or_raises_ends_the_run(trouble, words):
    with pytest.raises(DALIError, match=words):
        build(logging_input(trouble), workers=2, store="store")
    assert len(list(Path("store").glob("*/*.npz"))) >= 9


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_keeps_the_store_and_leaves_no_process(workers):
    file = written(logging_input("time.sleep(100)", workers=workers))
    process = subprocess.Popen(
        [program("cobaya-dali"), "build", file, "-o", "s.npz"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while len(list(Path().glob("*/*/*.npz"))) < 13 and process.poll() is None:
        time.sleep(0.1)
    time.sleep(0.3)
    os.killpg(process.pid, signal.SIGINT)
    # The pipe closes only when the workers have gone too.
    output = process.communicate(timeout=60)[0]
    assert process.returncode == 130 and "Traceback" not in output and "are kept" in output
    assert len(list(Path("s.dali_calls").glob("*/*.npz"))) >= 9 and not Path("s.npz").exists()


def test_calls_too_large_for_memory_give_the_same_result(monkeypatch):
    expected = build(decay_input(), refine=False)
    monkeypatch.setattr("cobaya_dali.tuning.Resources.CACHE_BYTES", 1000)
    monkeypatch.setattr("cobaya_dali.tuning.Resources.DIFFERENCE_BYTES", 1000)
    assert same(build(decay_input(), refine=False), expected)


def test_changes_inside_objects_and_imported_modules_are_seen(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path("late_settings.py").write_text("GAIN = {'value': 1.0}")
    times = np.linspace(0, 1, 20)

    def centre(factor):
        spline = CubicSpline([0, 1, 2, 3], factor * np.arange(4))

        def mean(a, b):
            import late_settings

            return late_settings.GAIN["value"] * spline(a) * np.exp(-b * times)

        return build(decay_input(mean), store="store", refine=False).centre[0]

    first = centre(1)
    assert centre(2) == pytest.approx(first / 2, rel=0.01)
    sys.modules["late_settings"].GAIN["value"] = 2.0
    assert centre(2) == pytest.approx(first / 4, rel=0.01)


@needs_mpi
def test_a_store_that_the_first_rank_cannot_open_ends_the_run():
    Path("s.dali_calls").touch()
    arguments = "build", written(decay_input()), "-o", "s.npz"
    run = command("mpiexec", "-n", 2, program("cobaya-dali"), *arguments)
    assert run.returncode != 0 and "Cannot write" in run.stdout


def test_fast_parameters_change_under_cached_slow_ones():
    info = on_decay(OwnGaussian)
    fast = {"class": "gaussian", "mean": [0, 0], "cov": np.eye(2), "input_params": ["m", "n"]}
    info["likelihood"]["fast"] = fast
    info["params"] = {"m": {"prior": [-5, 5]}, **info["params"], "n": {"prior": [-5, 5]}}
    Decay._calls = 0
    surrogate = build(info, refine=False, order=3, route="residuals")
    assert Decay._calls < 0.6 * surrogate.n_calls
