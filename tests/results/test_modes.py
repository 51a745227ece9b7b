"""Separate modes: found, weighed, saved in one file, and served."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from cobaya.model import get_model
from scipy.special import logsumexp
from support import black_box, decay_input, gaussian_input, grid, sampled

from cobaya_dali import build, forecast, load
from cobaya_dali.core.frames import Affine
from cobaya_dali.evaluate.objective import Call
from cobaya_dali.results.basins import Basin

pytestmark = pytest.mark.slow

BOUNDS = {"x": (-3, 3), "y": (-3, 3)}


def residuals(x, y):
    return np.array([(np.tanh(x**2) - 0.7) / 0.02, (x - 0.3) / 1.2, (y - 0.5 * x) / 0.1])


def loglike(points):
    return -np.square(residuals(*points.T)).sum(axis=0) / 2 - 1.5 * np.log(2 * np.pi)


def two_wells(**ref):
    info = gaussian_input(BOUNDS, mean=residuals, covariance=[1] * 3, data=[0] * 3)
    for name, value in ref.items():
        info["params"][name]["ref"] = value
    return info


@cache
def truth():
    """The mass at x > 0, and ln Z."""
    cells, volume = grid(BOUNDS.values(), 900)
    values = loglike(cells)
    return np.exp(logsumexp(values[cells[:, 0] > 0]) - logsumexp(values)), logsumexp(
        values
    ) + np.log(volume / 36)


@cache
def both_modes():
    return build(two_wells(x={"dist": "norm", "loc": 0.5, "scale": 1}, y=0), evidence=True)


@pytest.mark.parametrize("guise", ["gaussian", "black box"])
def test_each_mode_gets_its_mass_all_along_the_chain(guise, caplog):
    info = two_wells() if guise == "gaussian" else black_box(loglike, BOUNDS)
    info["params"]["twice"] = {"derived": "lambda x: 2 * x"}
    surrogate, chain = sampled(info)
    for part in (chain, chain[len(chain) // 2 :]):
        assert np.average(part["x"] > 0, weights=part["weight"]) == pytest.approx(
            truth()[0], abs=0.04
        )
    assert surrogate.verdict == "reliable" and "Looking for other modes over x from" in caplog.text
    # The one fit of a black box may come to span both peaks.
    if guise == "gaussian":
        assert "2 modes" in str(surrogate.assessment) and "% at x=-0.9" in caplog.text


def test_a_mode_outgrows_a_first_cell_that_is_too_small(monkeypatch):
    around = Basin.around

    def shrunk(call, sample, prior, mode=None):
        basin = around(call, sample, prior, mode)
        small = around(call, call.point + (sample - call.point) / 100, prior)
        return basin if mode else replace(basin, frame=small.frame)

    monkeypatch.setattr(Basin, "around", shrunk)
    masses = {mode.peak["x"] > 0: mode.mass for mode in build(two_wells()).modes}
    assert masses[True] == pytest.approx(truth()[0], abs=0.04)


def test_one_file_holds_and_serves_all_modes():
    both_modes().save("s.npz")
    peaks = np.array([[0.93, 0.47], [-0.93, -0.47]])
    np.testing.assert_allclose(load("s.npz").loglike(peaks), loglike(peaks), atol=0.1)
    model = get_model({"likelihood": {"cobaya_dali.DALILikelihood": {"file": "s.npz"}}})
    assert model.loglike(peaks[1])[0] == pytest.approx(loglike(peaks)[1], abs=0.1)
    x = forecast.samples("s.npz", ess=4000)["x"]
    assert np.mean(x > 0) == pytest.approx(truth()[0], abs=0.04)


def test_the_evidence_adds_the_modes():
    assert both_modes().provenance["evidence"]["log_z"] == pytest.approx(truth()[1], abs=0.1)
    assert forecast.evidence(both_modes()).log_z == pytest.approx(truth()[1], abs=0.1)


def test_derived_surrogates_keep_and_reweigh_their_modes():
    doubled = forecast.scale(both_modes(), 2)
    odds = (truth()[0] / (1 - truth()[0])) ** 2
    assert np.mean(forecast.samples(doubled, ess=4000)["x"] > 0) == pytest.approx(
        odds / (1 + odds), abs=0.04
    )
    cut = forecast.with_priors(both_modes(), {"x": [-3, 0]})
    assert cut.centre[0] == pytest.approx(-0.93, abs=0.02)
    assert forecast.fix(both_modes(), {"y": -0.47}).centre == pytest.approx(-0.93, abs=0.02)


def test_a_profile_runs_through_both_modes():
    profile = forecast.profile(both_modes(), "x")
    assert profile.interval(3.84)[0] < -0.93 and profile.interval(3.84)[1] > 0.93


def test_a_narrow_ref_costs_no_search():
    surrogate = build(two_wells(x={"dist": "norm", "loc": 0.9, "scale": 0.02}, y=0.4))
    assert "search" not in surrogate.provenance and not surrogate.modes


def test_a_search_that_is_cut_short_lowers_the_verdict():
    surrogate = build(two_wells(x={"dist": "norm", "loc": 0.9, "scale": 1}, y=0.4), max_calls=32)
    assert surrogate.verdict != "reliable" and "cut short" in str(surrogate.assessment)


def test_one_mode_stays_one():
    info = decay_input()
    for entry in info["params"].values():
        del entry["ref"]
    surrogate = build(info)
    assert surrogate.provenance["search"]["complete"] and not surrogate.modes
    assert surrogate.verdict == "reliable"


def test_a_reused_search_does_not_speak_for_what_its_prior_shut_out():
    cut = two_wells() | {"prior": {"right": "lambda x: 0 if x > 0 else -np.inf"}}
    build(cut, store="first.dali_calls").save("first.dali.npz")
    _, chain = sampled(two_wells(), reuse="first")
    assert np.average(chain["x"] > 0, weights=chain["weight"]) == pytest.approx(
        truth()[0], abs=0.05
    )


def test_an_exact_chain_of_several_modes_is_not_held_to_the_budget():
    surrogate, _ = sampled(two_wells(), exact=1500, best_fit=True)
    assert len(surrogate.modes) == 2 and surrogate.provenance["exact"]["ess"] > 750


def test_a_start_above_a_known_modes_gaussian_is_not_its_flank():
    def call(x, height):
        return Call(None, np.array([x]), height)

    basin = Basin(call(0, 0), Affine(np.ones((1, 1)), np.zeros(1)), 0)
    assert basin.has_on_flank([call(10, -50), call(10, -90), call(10, -8)]).tolist() == [1, 1, 0]
