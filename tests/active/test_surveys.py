"""Many nuisance parameters on a slow theory, against a posterior that is exactly Gaussian."""

import time

import numpy as np
import pytest
from cobaya import Likelihood, Theory
from scipy import stats
from support import LEVELS, SHIFT, sampled

from cobaya_dali import build, forecast, load

pytestmark = pytest.mark.slow

RNG, X = np.random.default_rng(SHIFT), np.linspace(0, 1, 40)
# Templates that resemble each other, as foregrounds do.
SHAPES = np.array([np.cos(np.pi * k * X) / (1 + k) for k in range(12)]).T
SLOW, FAST = 10 * SHAPES @ RNG.normal(size=(12, 2)), SHAPES @ RNG.normal(size=(12, 5))
NUISANCES = [f"n{tracer}{j}" for tracer in "ab" for j in range(5)]
JACOBIAN = np.block([[SLOW, FAST, 0 * FAST], [2 * SLOW, 0 * FAST, FAST]])
COVARIANCE = np.linalg.inv(JACOBIAN.T @ JACOBIAN + np.diag([0, 0, *[1] * 10]))
SIGMA = np.sqrt(np.diag(COVARIANCE))


class Spectrum(Theory):
    params = {"x": None, "y": None}  # noqa: RUF012
    extra = None

    def calculate(self, state, want_derived=True, x=0, y=0):
        time.sleep(0.02)
        state.update(table=SLOW @ [x, y], extra=self.extra)

    def get_poles(self, gain=1, amplitudes=(0,) * 5):
        return gain * self.current_state["table"] + FAST @ amplitudes


class Tracers(Likelihood):
    params = dict.fromkeys(NUISANCES)
    getter = False

    def get_requirements(self):
        return {"poles": None}

    def logp(self, **params):
        total = 0
        for gain, own in enumerate(np.reshape([params[n] for n in NUISANCES], (2, 5)), 1):
            if self.getter:
                poles = self.provider.get_poles(gain, own.tolist())
            else:
                poles = gain * self.provider.get_poles() + FAST @ own
            total -= poles @ poles / 2
        return total


def survey(getter=False, **theory):
    params = {
        name: {"prior": [-1000 * s, 1000 * s], "ref": 2 * s, "proposal": s / 3}
        for name, s in zip("xy", SIGMA.tolist(), strict=False)
    }
    params |= {n: {"prior": {"dist": "norm", "loc": 0, "scale": 1}, "ref": 0} for n in NUISANCES}
    return {
        "theory": {"spectrum": {"external": Spectrum, **theory}},
        "likelihood": {"tracers": {"external": Tracers, "getter": getter}},
        "params": params,
    }


@pytest.mark.parametrize(
    ("getter", "read", "form"),
    [(False, True, "blocks"), (True, True, "blocks"), (False, False, "fit")],
)
def test_nuisance_parameters_cost_no_calls_and_come_out_right(getter, read, form):
    surrogate, chain = sampled(survey(getter), read_residuals=read, ess=8000)
    assert (surrogate.verdict, surrogate.form) == ("reliable", form) and surrogate.n_calls < 45
    rows = np.repeat(chain[["x", "y", *NUISANCES]].to_numpy(), chain["weight"].astype(int), axis=0)
    shifts = np.quantile(rows / SIGMA, LEVELS, axis=0).T - stats.norm.ppf(LEVELS)
    assert np.abs(shifts).max() < 0.15
    surrogate.save("survey.npz")
    points = rows[::500]
    exact = -np.square(points @ JACOBIAN.T).sum(axis=1) / 2
    np.testing.assert_allclose(load("survey.npz").loglike(points), exact, atol=0.05)
    assert forecast.errors(surrogate).marginal["x"] == pytest.approx(SIGMA[0], rel=0.02)


def test_blocks_have_mocks():
    options = {"hypothesis": {"x": 2 * SIGMA[0]}, "goodness": True, "profile_priors": True}
    tests = build(survey(), mocks=1000, **options).provenance["tests"]
    assert tests["hypothesis"]["delta_chi2"] == pytest.approx(4, abs=0.05)
    assert tests["hypothesis"]["sigma"] == pytest.approx(2, abs=0.12)
    assert tests["goodness"]["tracers"]["data"] == 80


def test_a_state_that_cannot_be_expanded_is_named_with_its_cure(caplog):
    build(survey(getter=True, extra=print), max_calls=16)
    assert "spectrum is not expanded" in caplog.text and "Keep only arrays in" in caplog.text
