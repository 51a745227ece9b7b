"""Whatever mcmc runs: random inputs whose chains must hold what Cobaya itself computes."""

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from support import SHIFT, decay_input, gaussian_input, sampled, with_sampler
from wired import Fit, Line, Stretch, X

from cobaya_dali import DALIError, build

pytestmark = pytest.mark.slow

PRIORS = (
    [0.2, 3],
    {"dist": "norm", "loc": 1, "scale": 0.2},
    {"dist": "loguniform", "a": 0.1, "b": 10},
    {"dist": "beta", "a": 2, "b": 2, "scale": 3},
)


def random_input(rng):
    def chance():
        return rng.random() < 0.5

    params = {name: {"prior": PRIORS[rng.integers(4)], "drop": True} for name in "ab"}
    params["coefficients"] = {"value": "lambda a, b: [a, b]", "derived": False}
    params["gain"] = {"prior": {"dist": "norm", "loc": 1, "scale": 0.02}} if chance() else 1
    params |= {str(name): None for name in rng.permutation(["start", "end", "middle"])[:2]}
    params["spread"] = None
    params["mix"] = {"derived": "lambda start, middle, end: start + 2 * middle - end**2"}
    theory, fit = {"line": {"external": Line}}, {"product": "stretched" if chance() else "line"}
    if fit["product"] == "stretched":
        theory["stretch"] = Stretch
    likelihood = {"fit": Fit(fit, name="fit") if chance() else {"external": Fit, **fit}}
    if chance():
        likelihood["extra"] = {"external": "lambda c: -(c - 1) ** 2 / 0.1", "type": "aside"}
        params["c"] = {"prior": PRIORS[rng.integers(4)]}
    if chance():
        gaussian = {"class": "cobaya_dali.GaussianLikelihood", "requires": ["line"]}
        gaussian |= {"data": 1 + X, "covariance": 0.04 + 0 * X}
        likelihood["gaussian"] = gaussian | {"mean": lambda provider: provider.get_line()}
    priors = ["lambda a, b: -np.inf if np.any(np.array([a, b]) > 1.15) else 0"]
    priors += ["lambda a, b: stats.norm.logpdf(a - b, scale=0.3)", "lambda a: -np.sum([a, a])"]
    return {
        "theory": theory,
        "likelihood": {str(name): likelihood[name] for name in rng.permutation(list(likelihood))},
        "params": {str(name): params[name] for name in rng.permutation(list(params))},
        "prior": {"outer": priors[rng.integers(3)]} if chance() else {},
    }


@pytest.mark.parametrize("seed", range(4))
def test_every_column_is_what_cobaya_computes(seed):
    info, again = (random_input(np.random.default_rng([seed, SHIFT])) for _ in range(2))
    surrogate, chain = sampled(info, ess=500, workers=2 if seed < 1 else 1)
    model, rows = get_model(again), chain.sample(12, random_state=0)
    exact = []
    for point in rows[list(surrogate.names)].to_numpy():
        found = model.logposterior(point)
        row = dict(zip(model.parameterization.derived_params(), found.derived, strict=True))
        row |= {f"chi2__{n}": -2 * v for n, v in zip(model.likelihood, found.loglikes, strict=True)}
        priors = zip(model.prior, found.logpriors, strict=True)
        row |= {f"minuslogprior__{name}": -value for name, value in priors}
        row |= {"minuslogpost": -found.logpost, "minuslogprior": -found.logprior}
        exact.append(row | {"chi2": -2 * found.loglike})
    assert set(exact[0]) == set(chain.columns) - {"weight", *surrogate.names}
    for name in exact[0]:
        tolerance = 0.3 if name.startswith(("chi2", "minuslogpost")) else 0.05 * chain[name].std()
        errors = rows[name] - [row[name] for row in exact]
        assert np.sqrt(np.mean(errors**2)) <= tolerance + 1e-8, name
    assert surrogate.verdict == "reliable"


def on_line(**theories):
    params = {name: {"prior": [0.2, 3], "drop": True} for name in "ab"}
    params |= {"coefficients": {"value": "lambda a, b: [a, b]", "derived": False}, "gain": 1}
    return {"theory": theories or {"line": Line}, "likelihood": {"fit": Fit}, "params": params}


def test_provides_picks_among_two_theories():
    class Other(Line):
        def get_can_provide_params(self):
            return []

    info = on_line(line=Line, other={"external": Other, "factor": 2.0, "provides": ["line"]})
    np.testing.assert_allclose(build(info).centre, [0.5, 0.5], atol=0.02)


@pytest.mark.parametrize("strict", ["line", "fit"])
def test_stop_at_error_holds_for_its_own_component_alone(strict):
    class Brittle(Line):
        def calculate(self, state, want_derived=True, coefficients=()):
            if coefficients[0] < 0.9:
                raise ValueError("too flat")
            return super().calculate(state, want_derived, coefficients)

    info = on_line(line={"external": Brittle, "stop_at_error": strict == "line"})
    info["likelihood"]["fit"] = {"external": Fit, "stop_at_error": strict == "fit"}
    if strict == "line":
        with pytest.raises(DALIError, match="too flat"):
            build(info)
    else:
        assert "too flat" in str(build(info).provenance["failures"])


def test_a_derived_parameter_that_is_nan_at_the_start_stops_nothing():
    def like(a):
        return -((a - 2) ** 2) / 0.02, {"root": np.sqrt(a - 1) if a > 1 else np.nan}

    info = {"likelihood": {"like": {"external": like, "output_params": ["root"]}}}
    _, chain = sampled(info | {"params": {"a": {"prior": [0, 3], "ref": 0.5}, "root": None}})
    np.testing.assert_allclose(chain["root"], np.sqrt(chain["a"] - 1), atol=0.01)


def test_a_point_outside_the_range_of_camb_is_a_failed_call():
    pytest.importorskip("camb", reason="needs CAMB")
    like = {"mean": lambda provider: provider.get_Hubble(0.0), "requires": {"Hubble": {"z": [0]}}}
    info = gaussian_input({"cosmomc_theta": (0.009, 0.012)}, covariance=[9], data=[70], **like)
    info["params"] |= {"ombh2": 0.022, "omch2": 0.12}
    info["params"]["cosmomc_theta"]["ref"] = 0.0104
    info["theory"] = {"camb": {"extra_args": {"theta_H0_range": [40, 72]}}}
    surrogate = build(info)
    assert surrogate.provenance["failures"] and surrogate.verdict == "reliable"


def test_a_misspelt_option_is_refused():
    with pytest.raises(LoggedError, match="acuracy"):
        cobaya.run(with_sampler(decay_input(), acuracy=0.1))
