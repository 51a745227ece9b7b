from pathlib import Path

import cobaya
import getdist
import numpy as np
import pytest
from cobaya.model import get_model
from scipy import stats
from support import DECAY_BOUNDS, decay_input, decay_loglike, shift_from, with_sampler
from toys import OwnGaussian, on_decay

import cobaya_dali

pytestmark = pytest.mark.slow


def test_the_output_is_ordinary_cobaya_output(caplog):
    info = with_sampler(decay_input(), ess=20_000) | {"output": "out/run"}
    cobaya.run(info)
    assert "Verdict: reliable" in caplog.records[-1].getMessage()
    samples = getdist.loadMCSamples("out/run")
    assert (
        shift_from(decay_loglike, DECAY_BOUNDS.values(), samples.samples[:, :2], samples.weights)
        < 0.1
    )
    assert samples.getEffectiveSamples(0) > 15_000
    np.testing.assert_allclose(np.loadtxt("out/run.covmat"), samples.cov(["a", "b"]), rtol=1e-3)
    assert cobaya_dali.load("out/run.dali.npz").verdict == "reliable"
    assert len(cobaya.load_samples("out/run", combined=True)) == samples.numrows
    post = {
        "suffix": "cut",
        "thin": 20,
        "add": {"prior": {"cut": "lambda b: 0 if b < 2 else -np.inf"}},
    }
    assert cobaya.run({"output": "out/run", "post": post})[1].samples(combined=True)["b"].max() < 2
    cobaya.run(
        decay_input() | {"sampler": {"mcmc": {"covmat": "out/run.covmat", "max_samples": 20}}}
    )


def test_a_seed_fixes_the_whole_run():
    chains = [
        cobaya.run(with_sampler(decay_input(), seed=s, refine=False))[1].samples().data
        for s in (1, 1, 2)
    ]
    assert chains[0].equals(chains[1]) and not chains[0].equals(chains[2])


def test_everything_in_params_keeps_its_meaning():
    info = on_decay({"external": OwnGaussian, "type": "counts"})
    info["params"] = {
        "loga": {
            "prior": {"dist": "laplace", "loc": 0, "scale": 0.3},
            "drop": True,
            "renames": ["lna"],
        },
        "a": {"value": "lambda loga, unit: unit * np.exp(loga)"},
        "unit": {"value": 1.1, "drop": True},
        "b": {"prior": {"dist": "gamma", "a": 3, "scale": 1}, "latex": r"\beta"},
        "c": {"prior": {"min": 0, "max": 5}},
        "area": None,
        "twice": {"derived": "lambda area, c: 2 * area + c"},
    }
    info["prior"] = {"wall": lambda a, b: 0 if a + b < 3.3 else -np.inf}
    info["likelihood"]["exact"] = {"external": lambda c: stats.expon.logpdf(c)}
    chain = cobaya.run(with_sampler(info) | {"output": "out/run"})[1].samples()
    model = get_model(info)
    for _, row in chain.data.iloc[:: len(chain) // 20].iterrows():
        exact = model.logposterior(row[["loga", "b", "c"]].to_numpy(), as_dict=True)
        assert row["minuslogprior"] == pytest.approx(-sum(exact["logpriors"].values()))
        assert row["chi2__exact"] == pytest.approx(-2 * exact["loglikes"]["exact"])
        assert row["chi2__like"] == pytest.approx(-2 * exact["loglikes"]["like"], abs=0.1)
        assert row[list(exact["derived"])].to_dict() == pytest.approx(exact["derived"], rel=0.01)
    assert chain.mean()[2] == pytest.approx(1 - 5 / np.expm1(5), abs=0.05)
    assert getdist.loadMCSamples("out/run").paramNames.parWithName("lna").name == "loga"


def test_without_an_output_nothing_is_written():
    cobaya.run(with_sampler(decay_input(), refine=False))
    assert not list(Path().iterdir())


def test_options_left_from_mcmc_are_named_and_the_updated_input_builds(caplog):
    info = with_sampler(decay_input(), refine=False, Rminus1_stop=0.01, covmat="auto", drag=True)
    cobaya.run(info | {"output": "run"})
    assert "no effect here, and can be removed: Rminus1_stop, drag" in caplog.text
    assert cobaya_dali.build("run.updated.yaml").verdict == "unchecked"


def test_a_leftover_temperature_does_not_reach_getdist_or_block_a_resume():
    info = with_sampler(decay_input(), refine=False, temperature=4) | {"output": "run"}
    for resume in (False, True):
        cobaya.run(info, resume=resume)
        assert getdist.loadMCSamples("./run", no_cache=True).properties.float("temperature", 1) == 1


def test_force_spares_what_the_input_reads(caplog):
    cobaya.run(with_sampler(decay_input(), refine=False) | {"output": "out/run"})
    before = {name: Path(name).read_bytes() for name in ("out/run.dali.npz", "out/run.covmat")}
    like = {"mean": "lambda a, b: [a, b]", "covariance": "out/run.covmat", "data": [1, 2]}
    likelihoods = {
        "cobaya_dali.DALILikelihood": {"file": "out/run.dali.npz"},
        "cobaya_dali.GaussianLikelihood": like,
    }
    info = with_sampler({"likelihood": likelihoods, "output": "out/run"}, refine=False)
    cobaya.run(info, force=True)
    assert {name: Path(name).read_bytes() for name in before} == before
    assert cobaya_dali.load("out/run.new.dali.npz").names == ("a", "b")
    assert "written as out/run.new.dali.npz" in caplog.text
