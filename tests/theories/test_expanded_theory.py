from functools import cache

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.theory import Theory
from support import grid, normalised, shift_from, surrogate_shift, with_sampler
from toys import COUNTS, Counts, Decay, OwnGaussian, T, counts_loglike, on_decay

from cobaya_dali import build

pytestmark = pytest.mark.slow

BOUNDS = [(0.2, 3), (0.1, 8)]


@cache
def counts_surrogate():
    return build(on_decay(Counts))


def served(likelihood, **blocks):
    counts_surrogate().save("theory.npz")
    theory = {"cobaya_dali.DALITheory": {"file": "theory.npz"}}
    return {"theory": theory, "likelihood": {"like": likelihood}, **blocks}


def test_a_poisson_likelihood_goes_by_the_theory(caplog):
    info = on_decay(Counts)
    info["params"]["area"] = None
    Decay._calls = 0
    products = cobaya.run(with_sampler(info))[1].products()
    chain, surrogate = products["sample"], products["surrogate"]
    assert "Expanding the products of decay, as no adapter knows like" in caplog.text
    assert surrogate.verdict == "reliable" and surrogate.n_calls == Decay._calls < 150
    a, b, weights, area = chain[["a", "b", "weight", "area"]].to_numpy().T
    assert shift_from(counts_loglike, BOUNDS, np.column_stack([a, b]), weights) < 0.12
    np.testing.assert_allclose(area, a * -np.expm1(-b) / b, rtol=0.03)


def test_nuisance_parameters_cost_no_calls():
    info = on_decay(Counts)
    info["params"] |= {
        f"n{i}": {"prior": {"dist": "norm", "loc": 0, "scale": 0.03}} for i in range(10)
    }
    surrogate = build(info)
    assert surrogate.n_calls <= 1.3 * counts_surrogate().n_calls + 12
    assert surrogate.verdict == "reliable"


def test_many_nuisance_parameters_make_the_theory_route_the_cheaper():
    info = on_decay(OwnGaussian)
    extra = [f"n{i}" for i in range(3)]
    info["params"] |= {name: {"prior": [-1, 1]} for name in extra}
    info["likelihood"]["wide"] = {
        "class": "gaussian",
        "mean": [0] * 3,
        "cov": np.eye(3),
        "input_params": extra,
    }
    assert build(info, refine=False).provenance["route"] == "theory"
    assert build(info, refine=False, route="residuals").provenance["route"] == "residuals"


def test_a_steep_likelihood_is_found_from_afar():
    def steep(_self):
        return -np.sum(np.abs(_self.provider.get_curve() - 2 * np.exp(-5 * T)) ** 4) / 1e-8

    surrogate = build(on_decay({"external": steep, "requires": {"curve": None}}))
    np.testing.assert_allclose(surrogate.draws.mean(axis=0), [2, 5], atol=0.01)
    assert surrogate.verdict == "reliable"


def test_a_product_that_is_not_smooth_is_not_reliable():
    assert build(on_decay(Counts, jump=0.5), max_calls=100).verdict != "reliable"


def test_arguments_and_nested_products_are_served_again():
    def like(_self):
        bundle = _self.provider.get_bundle()
        assert (
            bundle["unit"] == "counts"
            and bundle["n", "t"] == 20
            and isinstance(bundle["ends"], tuple)
        )
        squares = _self.provider.get_curve(power=2)
        return -50 * (np.sum((squares - np.exp(-4 * T)) ** 2) + (bundle["ends"][1][0] + 0.86) ** 2)

    likelihood = {"external": like, "requires": {"bundle": None, "curve": None}}
    build(on_decay(likelihood), refine=False, order=3).save("theory.npz")
    info = {
        "theory": {"cobaya_dali.DALITheory": {"file": "theory.npz"}},
        "likelihood": {"like": likelihood},
    }
    cheap, exact = get_model(info), get_model(on_decay(likelihood))
    assert cheap.loglike([1.03, 2.1])[0] == pytest.approx(exact.loglike([1.03, 2.1])[0], abs=0.01)


def test_a_saved_theory_serves_another_likelihood_under_mcmc(caplog):
    info = served(
        OwnGaussian, sampler={"mcmc": {"seed": 0, "max_samples": 4000, "Rminus1_stop": 0}}
    )
    chain = cobaya.run(info)[1].samples(skip_samples=0.2)
    model, (cells, _) = get_model(on_decay(OwnGaussian)), grid(BOUNDS, 80)
    mean = normalised(np.array([model.loglike(cell)[0] for cell in cells])) @ cells
    np.testing.assert_allclose(chain.mean(), mean, atol=0.3 * np.sqrt(np.diag(chain.cov())).max())
    assert "extrapolates" not in caplog.text


def test_a_saved_theory_reports_extrapolation(caplog):
    far = {
        "external": "lambda _self: -1e3 * (_self.provider.get_curve()[0] - 2.9) ** 2",
        "requires": "curve",
    }
    cobaya.run(served(far, sampler={"mcmc": {"seed": 0, "max_samples": 800}}))
    assert "extrapolates" in caplog.text


def test_a_likelihood_that_takes_more_than_arrays_is_fitted_on_exact_calls(caplog):
    def like(_self):
        assert _self.provider.get_solver()
        rate = 8 * _self.provider.get_curve()
        return (COUNTS * np.log(rate) - rate).sum()

    surrogate = build(on_decay({"external": like, "requires": ["solver", "curve"]}))
    assert "Fitting the ln L of like, on exact calls" in caplog.text
    assert surrogate_shift(surrogate, counts_loglike, BOUNDS) < 0.15


def test_a_theory_file_serves_as_a_likelihood_too():
    assert surrogate_shift(counts_surrogate(), counts_loglike, BOUNDS) < 0.12


def test_what_a_saved_theory_does_not_hold_is_named():
    with pytest.raises(LoggedError, match=r"does not hold curve with the options"):
        get_model(served({"external": lambda _self: 0.0, "requires": {"curve": {"fine": True}}}))


def test_requirements_that_a_theory_makes_when_asked_are_followed():
    class Doubler(Theory):
        def must_provide(self, **requirements):
            return {"curve": None, "gain": None}

        def calculate(self, state, want_derived=True, **params):
            state["double"] = self.provider.get_param("gain") * self.provider.get_curve()

        def get_double(self):
            return self.current_state["double"]

    def like(_self, gain):
        return (
            -np.sum((_self.provider.get_double() - 2 * np.exp(-2 * T)) ** 2) - 50 * (gain - 2) ** 2
        )

    info = on_decay({"external": like, "requires": "double"})
    info["theory"]["doubler"] = Doubler
    info["params"]["gain"] = {"prior": [1, 3]}
    assert build(info, refine=False).products.inputs == ("a", "b", "gain")
    assert build(info, refine=False, expand="decay").products.inputs == ("a", "b")
