import shutil
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
from support import (
    DECAY_BOUNDS,
    command,
    decay_input,
    gaussian_input,
    hollow,
    with_sampler,
    written,
)

from cobaya_dali import load
from cobaya_dali.cli import main

pytestmark = pytest.mark.slow

A = {"a": (-1, 1)}
PAIR = {"mean": "lambda a: [a, a]", "covariance": [1, 1], "fiducial": {"a": 0}}


def many(count):
    names = [f"p{i}" for i in range(count)]
    mean = f"lambda {', '.join(names)}: open('called', 'w')"
    return gaussian_input(dict.fromkeys(names, (-1, 1)), mean=mean, covariance=[1], data=[0])


BAD_INPUTS = [
    (gaussian_input(A, **PAIR | {"mean": "lambda a: None"}), [], "returned None"),
    (gaussian_input(A, **PAIR | {"covariance": [[1, 0.5], [0, 1]]}), [], "not symmetric"),
    (gaussian_input(A, **PAIR | {"covariance": [[1, 2], [2, 1]]}), [], "not positive definite"),
    (gaussian_input(A, **PAIR | {"covariance": [1, 1, 1]}), [], "mean has shape (2,)"),
    (gaussian_input(A, **PAIR | {"covariance": [[1, 0, 0], [0, 1, 0]]}), [], "shape (2, 3)"),
    (gaussian_input(A, **PAIR | {"fiducial": None, "data": [1, 2, 3]}), [], "data has shape (3,)"),
    (
        gaussian_input(A, **PAIR | {"mean": "lambda a: [a, np.nan]"}),
        [],
        "fails at a=0: the mean holds NaN",
    ),
    (gaussian_input(A, **PAIR | {"mean": "lambda a: np.array([a, 1j])"}), [], "mean is complex"),
    (
        gaussian_input(A, **PAIR | {"fiducial": None, "data": "lambda: np.array([1, 1j])"}),
        [],
        "`data` is complex",
    ),
    (gaussian_input(A, **PAIR | {"covarience": 1}), [], "did you mean 'covariance'"),
    (gaussian_input(A, **PAIR | {"fiducial": {"aa": 0}}), [], "Did you mean 'a'"),
    (gaussian_input(A, **PAIR | {"mean": "lambda aa: [aa, aa]"}), [], "Did you mean 'a'"),
    (gaussian_input(A, **PAIR | {"fiducial": {"a": 3}}), [], "outside its prior"),
    (gaussian_input(A, **PAIR | {"data": [0, 0]}), [], "either `data`"),
    (gaussian_input(A, **PAIR | {"covariance": "missing.txt"}), [], "no file 'missing.txt'"),
    (gaussian_input(A, **PAIR | {"mean": "nowhere:mean"}), [], "Cannot import 'nowhere'"),
    (gaussian_input(A, **PAIR | {"modes": [1, -1]}), [], "`modes` must be"),
    (
        gaussian_input(DECAY_BOUNDS, **PAIR | {"mean": "lambda a, b: [a, b]"}),
        [],
        "no value for the sampled parameter 'b'",
    ),
    (with_sampler(hollow(2), max_call=5), [], "Did you mean 'max_calls'"),
    (hollow(2) | {"priors": {}}, [], "Did you mean 'prior'"),
    (hollow(2), ["--form", "resumed"], "Did you mean 'resummed'"),
    (hollow(2), ["--order", "0"], "at least 1"),
    (hollow(2), ["--step", "p3=1"], "Unknown parameter in `steps` 'p3'"),
    (hollow(2), ["--order", "40"], "past the limit of 12"),
    (many(30), ["--order", "4"], "46,376 monomials"),
    (many(150), [], "150 parameters"),
]


@pytest.mark.parametrize(
    ("info", "flags", "words"), BAD_INPUTS, ids=[case[2] for case in BAD_INPUTS]
)
def test_bad_input_gets_its_message_and_no_file(info, flags, words, capsys):
    assert main(["build", written(info), "-o", "s.npz", *flags]) == 1
    printed = "".join(capsys.readouterr())
    assert printed.count(words) == 1 and "Traceback" not in printed
    assert not Path("s.npz").exists() and not Path("called").exists()


def test_cobaya_run_reports_bad_input_too():
    for info, words in [
        (
            with_sampler(gaussian_input(A, **PAIR | {"covariance": [[1, 2], [2, 1]]})),
            "not positive definite",
        ),
        (
            {
                "likelihood": {"cobaya_dali.DALILikelihood": {"file": "run.yaml"}},
                "sampler": {"mcmc": None},
            },
            "no surrogate",
        ),
    ]:
        run = command("cobaya-run", "-f", written(info))
        assert run.returncode != 0 and words in run.stdout.partition("*ERROR*")[2].splitlines()[0]


@pytest.mark.parametrize("trouble", ["full", "no folder"])
def test_an_unwritable_output_is_found_before_any_call(trouble, monkeypatch, capsys):
    if trouble == "full":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("usage", "free")(1000))
    else:
        Path("out").touch()
    assert main(["build", written(many(2)), "-o", "out/s.npz"]) == 1
    assert "Cannot write to out" in capsys.readouterr().err and not Path("called").exists()


def test_build_info_derive_export_and_plot(capsys):
    assert (
        main(
            [
                "build",
                written(hollow(2)),
                "-o",
                "ring.npz",
                "--order",
                "2",
                "--form",
                "paper",
                "--no-refine",
            ]
        )
        == 0
    )
    assert "Verdict: unchecked" in capsys.readouterr().out.splitlines()[-1]
    assert main(["info", "ring.npz"]) == 0
    printed = capsys.readouterr().out
    for words in (
        "does not constrain the direction +1 p2",
        "figure of merit",
        "cobaya 3",
        "unchecked",
    ):
        assert words in printed
    assert (
        main(["derive", "ring.npz", "ring.npz", "--scale", "2", "--fix", "p2=0", "-o", "line.npz"])
        == 0
    )
    assert main(["info", "line.npz", "--evidence"]) == 0
    # Two Gaussian modes of width 0.05, in a prior of width 4.
    log_z = float(capsys.readouterr().out.partition("ln Z =")[2].split()[0])
    assert log_z == pytest.approx(np.log(2 * np.sqrt(2 * np.pi) * 0.05 / 4), abs=0.1)
    assert load("line.npz").fisher == pytest.approx(400)
    assert main(["export", "line.npz", "--covmat", "line.covmat", "--tensors", "t.npz"]) == 0
    assert np.loadtxt("line.covmat") == pytest.approx(1 / np.load("t.npz")["T_1_1"][0, 0])
    assert main(["plot", "ring.npz", "-o", "ring.png"]) == 0
    assert Path("ring.png").read_bytes().startswith(b"\x89PNG")


def test_a_flag_that_does_not_apply_is_refused(capsys):
    assert main(["validate", written(decay_input()), "-o", "report", "--calls", "100"]) == 1
    assert "--calls is for --reference importance" in capsys.readouterr().err
