from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.bib import bib_script
from cobaya.doc import doc_script
from cobaya.log import LoggedError
from cobaya.model import get_model
from scipy import stats
from support import (
    DECAY_BOUNDS,
    DECAY_DATA,
    decay,
    decay_input,
    decay_loglike,
    decay_surrogate,
    gaussian_input,
    hollow,
    hollow_loglike,
    shift_from,
)
from toys import OwnGaussian, on_decay

from cobaya_dali import build

pytestmark = pytest.mark.slow

NAME = "cobaya_dali.DALILikelihood"


def from_file(surrogate=None, **blocks):
    (surrogate or decay_surrogate()).save("s.npz")
    return {**blocks, "likelihood": {NAME: {"file": "s.npz"}, **blocks.get("likelihood", {})}}


def test_the_exact_likelihood_matches_scipy():
    matrix = 0.03 * np.eye(20) + 0.01
    for covariance in (matrix, lambda a: matrix * a):
        model = get_model(
            gaussian_input(DECAY_BOUNDS, mean=decay, covariance=covariance, data=DECAY_DATA)
        )
        expected = stats.multivariate_normal(decay(1, 3), matrix).logpdf(DECAY_DATA)
        assert model.loglike([1, 3])[0] == pytest.approx(expected)
    assert get_model(hollow(2)).loglike([0.3, 1.2])[0] == pytest.approx(
        hollow_loglike(np.array([[0.3, 1.2]]), 2)[0]
    )


def test_measured_spectra_are_a_wishart_likelihood():
    measured = np.array([[[2.0, 0.3], [0.3, 1.0]]])
    model = get_model(
        gaussian_input(
            {"a": (0.1, 9)}, covariance=lambda a: [[[a, 0], [0, 1]]], data=measured, modes=7
        )
    )
    expected = [stats.wishart(7, np.diag([a, 1]) / 7).logpdf(measured[0]) for a in (1, 3)]
    assert np.diff([model.loglike([a])[0] for a in (1, 3)]) == pytest.approx(np.diff(expected))


def test_a_forecast_on_a_theory_finds_its_own_data():
    options = {"mean": lambda provider: provider.get_curve(), "requires": {"curve": None}}
    options |= {
        "class": "cobaya_dali.GaussianLikelihood",
        "covariance": [0.04] * 20,
        "fiducial": {"a": 1, "b": 2},
    }
    info = on_decay(options)
    info["likelihood"]["later"] = {
        "external": lambda _self: _self.provider.get_curve()[0],
        "requires": "curve",
    }
    expected = -np.sum((decay(1.5, 3) - decay(1, 2)) ** 2) / 0.08
    assert get_model(info).loglikes([1.5, 3])[0] == pytest.approx([expected, 1.5])


def test_a_file_alone_serves_mcmc_minimize_and_evaluate(caplog):
    mcmc = {"mcmc": {"seed": 0, "max_samples": 15_000, "Rminus1_stop": 0}}
    chain = cobaya.run(from_file(sampler=mcmc))[1].samples(skip_samples=0.1)
    assert (
        shift_from(
            decay_loglike, DECAY_BOUNDS.values(), chain[["a", "b"]].to_numpy(), chain["weight"]
        )
        < 0.25
    )
    best = cobaya.run(from_file(sampler={"minimize": {"seed": 0}}))[1].products()["minimum"]
    assert best["chi2"] == pytest.approx(
        -2 * decay_loglike(chain[["a", "b"]].to_numpy()).max(), abs=0.02
    )
    row = cobaya.run(from_file(sampler={"evaluate": {"override": {"a": 1, "b": 2}}}))[1].products()[
        "sample"
    ]
    assert row["chi2"].iloc[0] == pytest.approx(-2 * decay_loglike(np.array([[1, 2]]))[0], abs=0.02)
    assert "extrapolates" not in caplog.text


def test_other_data_that_pull_it_away_bring_a_warning(caplog):
    pull = {"pull": "lambda a: -((a - 2.6) / 0.01) ** 2"}
    cobaya.run(from_file(likelihood=pull, sampler={"mcmc": {"seed": 0, "max_samples": 1000}}))
    assert "extrapolates" in caplog.text


def test_two_files_share_parameters_and_repeat_their_verdicts(caplog):
    other = build(decay_input(), refine=False)
    other.save("other.npz")
    model = get_model(from_file(likelihood={"other": {"class": NAME, "file": "other.npz"}}))
    assert model.loglikes([1, 2])[0] == pytest.approx(
        [decay_surrogate().loglike([1, 2]), other.loglike([1, 2])]
    )
    assert any(r.levelname == "WARNING" and "unchecked" in r.getMessage() for r in caplog.records)


def test_priors_labels_and_functions_come_from_the_file():
    info = decay_input()
    info["params"] |= {
        "a": "lambda x, k: k * x",
        "k": 2,
        "x": {"prior": [0, 2], "drop": True, "latex": r"\xi"},
    }
    info["prior"] = {"wall": "lambda a, b: 0 if a + b < 4 else -np.inf"}
    surrogate = build(info, refine=False)
    model = get_model(from_file(surrogate))
    assert model.parameterization.labels()["x"] == r"\xi"
    assert model.logpost({"b": 3.5, "x": 0.5}) == -np.inf
    assert model.logpost({"b": 2, "x": 0.5}) == pytest.approx(
        surrogate.loglike([2, 0.5]) - np.log(16)
    )
    with pytest.raises(LoggedError, match="k fixed at 2"):
        get_model(from_file(surrogate, params={"k": 3}))
    with pytest.raises(LoggedError, match=r"needs the parameter 'b'"):
        get_model(from_file(build(decay_input(), refine=False), params={"b": {"ref": 2}}))


def test_code_in_a_file_is_asked_for_and_never_run():
    source = "lambda a: open('touched', 'w').close() or 0"
    surrogate = build(decay_input() | {"prior": {"mine": source}}, refine=False)
    Path("touched").unlink()
    with pytest.raises(LoggedError, match=r"external prior 'mine'.*Copy it"):
        get_model(from_file(surrogate))
    assert not Path("touched").exists()
    assert np.isfinite(
        get_model(from_file(surrogate, prior={"mine": "lambda a: 0"})).logpost([1, 2])
    )


def test_a_nested_model_is_built_at_start_up():
    model = get_model(
        {"likelihood": {NAME: {"model": hollow(2), "form": "resummed", "refine": False}}}
    )
    assert model.loglike([0, -1.2])[0] == pytest.approx(hollow_loglike(np.array([[0, -1.2]]), 2)[0])


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("GaussianLikelihood", "covariance"),
        ("CMBForecast", "f_sky"),
        ("DALILikelihood", "file"),
        ("DALITheory", "file"),
        ("DALISampler", "max_calls"),
    ],
)
def test_cobaya_doc_and_bib(name, option, capsys):
    doc_script([f"cobaya_dali.{name}"])
    printed = capsys.readouterr().out
    assert f"{option}:" in printed and "# " in printed
    bib_script([f"cobaya_dali.{name}"])
    assert "1506.04866" in capsys.readouterr().out


def test_what_follows_from_other_parameters_cannot_be_set():
    info = on_decay(OwnGaussian)
    info["params"] |= {"b": "lambda a: 2 * a", "area": None}
    surrogate = build(info, refine=False)
    for name, entry in (("b", 5), ("b", {"prior": [0, 6]}), ("area", {"prior": [0, 1]})):
        with pytest.raises(LoggedError, match=f"{name} follows from other parameters"):
            get_model(from_file(surrogate, params={name: entry}))


def test_a_file_serves_beside_a_theory_of_the_same_parameters():
    blocks = on_decay(OwnGaussian)
    model, alone = get_model(from_file(**blocks)), get_model(blocks)
    expected = [decay_surrogate().loglike([1, 2]), alone.loglike([1, 2])[0]]
    assert model.loglikes([1, 2])[0] == pytest.approx(expected)


def test_a_build_on_top_of_a_file_inherits_its_doubts():
    pull = {"class": "gaussian", "mean": [2.6], "cov": [[1e-4]], "input_params": ["a"]}
    assert "extrapolates" in str(build(from_file(likelihood={"pull": pull})).assessment)
    taylor = build(decay_input(), refine=False)
    assert build(from_file(taylor, likelihood={"pull": pull})).verdict == "unchecked"
