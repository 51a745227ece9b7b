"""Likelihoods of every kind, each with a term of its own."""

import time

import numpy as np
import pytest
from cobaya.model import get_model
from cobaya.theory import Theory
from support import (
    DECAY_BOUNDS,
    T,
    black_box,
    chain_shift,
    decay_loglike,
    gaussian_input,
    sampled,
    surrogate_shift,
)
from toys import COUNTS, Counts, Decay, counts_loglike, on_decay

from cobaya_dali import DALIError, build, forecast

pytestmark = pytest.mark.slow

BOUNDS = {"a": (0.2, 3), "b": (0.1, 8)}


def test_a_plain_function_is_fitted_and_falls_off_beyond_its_calls():
    surrogate = build(black_box(decay_loglike, DECAY_BOUNDS, a=1.5, b=3))
    assert surrogate.verdict == "reliable" and surrogate.n_calls < 150
    assert surrogate_shift(surrogate, decay_loglike, DECAY_BOUNDS.values()) < 0.15
    far = surrogate.centre + 300 * np.random.default_rng(0).normal(size=(500, 2))
    assert surrogate.loglike(far).max() < surrogate.loglike(surrogate.centre) - 5


def test_the_fisher_matrix_of_a_black_box_is_its_curvature():
    precision = np.array([[30.0, 12], [12, 10]])
    info = black_box(lambda x: -((x @ precision) * x).sum(1) / 2, {"a": (-4, 5), "b": (-4, 5)})
    np.testing.assert_allclose(build(info).fisher, precision, rtol=0.02)


def test_a_black_box_has_no_taylor_series():
    with pytest.raises(DALIError, match="Leave out `refine: false`"):
        build(black_box(decay_loglike, DECAY_BOUNDS), refine=False)


def test_a_stepped_table_with_a_hard_wall():
    def table(first):
        return np.where(first < 0.85, -np.inf, -((np.floor(first / 0.02) * 0.02 - 1) ** 2) / 0.02)

    info = on_decay(Counts)
    info["likelihood"]["table"] = {
        "external": lambda _self: float(table(_self.provider.get_curve()[0])),
        "requires": "curve",
    }
    surrogate, chain = sampled(info)
    assert chain_shift(chain, lambda x: counts_loglike(x) + table(x[:, 0]), BOUNDS) < 0.15
    assert surrogate.verdict == "reliable"
    assert np.isfinite(list(forecast.errors(surrogate).marginal.values())).all()


@pytest.fixture
def few_runs(monkeypatch):
    """A term that cannot fit uses up its budget."""
    monkeypatch.setattr("cobaya_dali.tuning.Emulation.ROUGH_RUNS", (150, 6))
    monkeypatch.setattr("cobaya_dali.tuning.Emulation.FINAL_RUNS", (300, 40))


def test_a_chain_is_corrected_where_no_term_is_good_enough(few_runs):
    def ripple(first):
        return 1.5 * np.sin(90 * first)

    info = on_decay(Counts)
    info["likelihood"]["ripple"] = {
        "external": lambda _self: ripple(_self.provider.get_curve()[0]),
        "requires": "curve",
    }
    surrogate, chain = sampled(info, ess=1500)
    assert "corrected" in str(surrogate.assessment)
    np.testing.assert_allclose(chain["chi2__ripple"], -2 * ripple(chain["a"]), atol=0.5)
    assert chain_shift(chain, lambda x: counts_loglike(x) + ripple(x[:, 0]), BOUNDS) < 0.25


def test_a_new_request_during_the_correction_loses_nothing(caplog, few_runs):
    def ripple(_self):
        if "correct the chain" in caplog.text:
            _self.provider.get_curve(power=2)
        return 1.5 * np.sin(90 * _self.provider.get_curve()[0])

    info = on_decay(Counts)
    info["likelihood"]["ripple"] = {"external": ripple, "requires": "curve"}
    surrogate, chain = sampled(info, ess=1500)
    assert surrogate.verdict != "reliable" and "not be corrected" in str(surrogate.assessment)
    assert len(chain) > 1000


class Slow(Decay):
    def calculate(self, state, want_derived=True, **params):
        time.sleep(0.05)
        super().calculate(state, want_derived, **params)


class Foreground(Theory):
    params = dict.fromkeys(f"f{i}" for i in range(15))

    def get_requirements(self):
        return {"curve": None}

    def calculate(self, state, want_derived=True, **amplitudes):
        extra = sum(amplitudes[f"f{i}"] * np.cos((i + 1) * np.pi * T) for i in range(15))
        state["sky"] = self.provider.get_curve() + extra

    def get_sky(self):
        return self.current_state["sky"]


def test_a_fast_theory_with_many_parameters_is_not_expanded(caplog):
    like = {
        "class": "cobaya_dali.GaussianLikelihood",
        "data": COUNTS / 8,
        "covariance": [0.01] * 20,
    }
    info = on_decay(like | {"mean": lambda provider: provider.get_sky(), "requires": ["sky"]})
    info["theory"] = {"slow": Slow, "foreground": Foreground}
    info["params"] |= {
        f"f{i}": {"prior": {"dist": "norm", "loc": 0, "scale": 0.01}} for i in range(15)
    }
    surrogate = build(info)
    assert surrogate.products.inputs == ("a", "b") and "foreground takes" in caplog.text
    assert surrogate.n_calls < 60 and surrogate.verdict == "reliable"


def test_runs_give_the_same_result_in_workers():
    one, two = (build(on_decay(Counts), workers=workers) for workers in (1, 2))
    np.testing.assert_array_equal(one.loglike(one.draws), two.loglike(one.draws))


def test_a_likelihood_that_reads_past_its_products_is_caught(caplog):
    def sly(_self):
        _self.provider.get_curve()
        rate = 8 * _self.provider.model.theory["decay"].current_state["curve"]
        return (COUNTS * np.log(rate) - rate).sum()

    surrogate = build(on_decay({"external": sly, "requires": "curve"}))
    assert "recorded products" in caplog.text
    assert surrogate_shift(surrogate, counts_loglike, BOUNDS.values()) < 0.15


def test_warnings_at_trial_points_are_counted_and_not_repeated(caplog):
    class Chatty(Counts):
        def logp(self, **params):
            self.log.warning("mind the gap")
            return super().logp()

    build(on_decay(Chatty))
    assert caplog.text.count("mind the gap") == 1 and "Warnings at trial points" in caplog.text


def test_the_plan_is_said_before_the_work(caplog):
    build(on_decay(Counts))
    assert -1 < caplog.text.find("Expect about") < caplog.text.find("calls: the newest")


def test_one_file_serves_as_likelihood_and_as_theory():
    build(on_decay(Counts)).save("s.npz")
    exact = get_model(on_decay(Counts)).loglike([1, 2])[0]
    as_theory = {"theory": {"cobaya_dali.DALITheory": {"file": "s.npz"}}}
    for info in (
        as_theory | {"likelihood": {"like": Counts}},
        {"likelihood": {"cobaya_dali.DALILikelihood": {"file": "s.npz"}}},
    ):
        assert get_model(info).loglike([1, 2])[0] == pytest.approx(exact, abs=0.1)


def test_a_wide_logarithmic_prior_is_sampled_in_its_own_coordinates():
    info = gaussian_input({"a": (0, 1)}, mean="lambda a: [a]", covariance=[1], data=[0])
    info["params"]["a"] = {"prior": {"dist": "loguniform", "a": 1e-12, "b": 1e3}}
    _, chain = sampled(info)
    logs = np.linspace(np.log(1e-12), np.log(1e3), 9999)
    exact = np.average(logs, weights=np.exp(-np.exp(2 * logs) / 2))
    assert np.average(np.log(chain["a"]), weights=chain["weight"]) == pytest.approx(exact, abs=0.6)
