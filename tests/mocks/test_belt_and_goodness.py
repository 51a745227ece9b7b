"""`feldman_cousins` against the paper's table, and `goodness` against linear algebra."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import SHIFT, gaussian_input

from cobaya_dali import build

pytestmark = pytest.mark.slow

# Feldman & Cousins (1998), table X: a unit Gaussian whose mean may not be negative.
TABLE = {-2.0: ([0, 0.07], [0, 0.58]), 0.8: ([0.13, 1.8], [0, 2.76]), 2.0: ([1, 3], [0.35, 3.96])}


@pytest.mark.parametrize("measured", TABLE)
def test_a_bounded_gaussian_gives_the_papers_table(measured):
    info = gaussian_input(
        {"mu": (0, 20), "b": (-20, 20)},
        mean="lambda mu, b: [mu + b, b]",
        covariance=[0.5, 0.5],
        data=[measured, 0],
    )
    info["params"]["mu"]["ref"], info["params"]["b"]["ref"] = 1, 0
    found = build(info, feldman_cousins="mu", seed=SHIFT).provenance["tests"]["feldman_cousins"][
        "mu"
    ]
    np.testing.assert_allclose([found["68"], found["95"]], TABLE[measured], atol=0.05)
    if measured < 1:
        assert found["95"][0] == 0
        limit = stats.truncnorm(-measured, np.inf, measured).ppf(0.95)
        assert found["bayesian"]["95"] == pytest.approx([0, limit], abs=0.1)


X = np.linspace(-1, 1, 12)
DESIGN = np.column_stack([np.ones(12), X])
COVARIANCE = 0.4 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
DATA = np.sin(7 * X) + 3.5 * (np.arange(12) == 10)


def fitted(design, data, covariance):
    precision = np.linalg.inv(covariance)
    errors = np.linalg.inv(design.T @ precision @ design)
    best = errors @ design.T @ precision @ data
    return (
        best,
        np.sqrt(np.diag(errors)),
        (design @ best - data) @ precision @ (design @ best - data),
    )


def test_a_gap_in_an_interval_is_named():
    info = gaussian_input({"x": (-3, 3)}, mean="lambda x: [x**2]", covariance=[0.1], data=[1])
    tests = build(info, feldman_cousins="x", mocks=2000, seed=SHIFT).provenance["tests"]
    found = tests["feldman_cousins"]["x"]
    assert found["68"] == pytest.approx([-1.147, 1.147], abs=0.03)
    assert any(note.startswith("The 68% interval has gaps from -0.") for note in found["notes"])


def line():
    info = gaussian_input(
        {"a": (-9, 9), "b": (-9, 9)},
        mean=f"lambda a, b: a + b * np.array({X.tolist()})",
        covariance=COVARIANCE.tolist(),
        data=DATA.tolist(),
    )
    for entry in info["params"].values():
        entry["ref"] = 0
    return info


def test_the_p_value_and_each_datums_shift_are_those_of_least_squares():
    surrogate = build(line(), goodness=True, seed=SHIFT)
    found, (best, sigma, chi2) = (
        surrogate.provenance["tests"]["goodness"]["like"],
        fitted(DESIGN, DATA, COVARIANCE),
    )
    assert found["chi2"] == surrogate.assessment.chi2 == pytest.approx(chi2, abs=0.01)
    assert found["p_value"] == pytest.approx(stats.chi2.sf(chi2, 10), abs=4 * found["p_error"])
    kept = ~np.eye(12, dtype=bool)
    exact = [fitted(DESIGN[k], DATA[k], COVARIANCE[np.ix_(k, k)])[0] - best for k in kept] / sigma
    np.testing.assert_allclose(found["left_out_each"]["shift"], exact, atol=0.02, rtol=0.05)
    assert found["influential"][0]["index"] == np.abs(exact).max(axis=1).argmax()
    assert not surrogate.provenance["tests"]["prior_volume"]


@pytest.mark.parametrize("error", [1e10, np.inf])
@pytest.mark.parametrize("is_dense", [False, True])
def test_data_that_are_masked_by_their_errors_do_not_count(error, is_dense):
    kept, errors, info = slice(0, 12, 2), np.tile([0.5, error], 6), line()

    def like(a, b):
        offsets = DATA - a - b * X
        chi2 = offsets @ np.diag(errors**-2) @ offsets if is_dense else sum((offsets / errors) ** 2)
        return -chi2 / 2

    info["likelihood"] = {"like": like}
    found = build(info, goodness=True, seed=SHIFT).provenance["tests"]["goodness"]["like"]
    exact = stats.chi2.sf(fitted(DESIGN[kept], DATA[kept], np.eye(6) / 4)[2], 4)
    assert found["data"] == 6
    assert found["p_value"] == pytest.approx(exact, abs=4 * found["p_error"] + 1e-3)


def test_a_datum_that_all_but_fixes_a_parameter_is_left_out_of_a_curved_model():
    mean, data = "lambda a, b: [a, 0.08 * a + 0.01 * a**2, b + a**2 / 20, b]", [0, 0.4, 0.6, 0]
    info = gaussian_input({"a": (-4, 30), "b": (-9, 9)}, mean=mean, covariance=[1] * 4, data=data)
    info["params"]["a"]["ref"] = info["params"]["b"]["ref"] = 0
    surrogate = build(info, goodness=True, seed=SHIFT)

    def best(kept):
        return optimize.least_squares(lambda x: np.subtract(eval(mean)(*x), data)[kept], [1, 0]).x

    exact = [best(kept) - best(slice(None)) for kept in ~np.eye(4, dtype=bool)]
    shifts = surrogate.provenance["tests"]["goodness"]["like"]["left_out_each"]["shift"]
    np.testing.assert_allclose(shifts * surrogate.draws.std(axis=0), exact, atol=0.1)


def test_a_likelihood_in_conflict_is_found_and_its_shift_leaves_the_calls():
    info, (best, sigma, _) = line(), fitted(DESIGN, DATA, COVARIANCE)
    measured, error = best[0] + 3 * sigma[0], sigma[0] / 4
    other = gaussian_input(
        {}, mean="lambda a: [a]", covariance=[float(error**2)], data=[float(measured)]
    )
    info["likelihood"]["other"] = other["likelihood"]["like"]
    found = build(info, goodness=True, seed=SHIFT).provenance["tests"]["goodness"]["other"]
    # Its residual is that of the difference of the two measurements.
    significance = 3 / np.hypot(1, 1 / 4)
    assert found["p_value"] == pytest.approx(
        2 * stats.norm.sf(significance), abs=4 * found["p_error"]
    )
    assert found["left_out"]["a"] == pytest.approx(-4 * significance, rel=0.06)
    assert any("leaves the model calls" in note for note in found["notes"])


def test_a_funnel_is_flagged_as_a_prior_volume_effect():
    info = gaussian_input(
        {"a": (0.02, 3), "b": (-40, 40)},
        mean="lambda a, b: [a, a * b]",
        covariance=[0.25, 1],
        data=[1, 0],
    )
    info["params"]["a"]["ref"], info["params"]["b"]["ref"] = 1, 0
    surrogate = build(info, goodness=True, seed=SHIFT)
    assert list(surrogate.provenance["tests"]["prior_volume"]) == ["a"]
    assert "prior_volume" in surrogate.assessment.codes


def test_parameters_that_are_integrated_out_take_up_data():
    baseline = np.vander(X, 4)[:, :2]

    def loglike(a, b):
        misses = a + b * X - DATA
        pulls = baseline.T @ misses
        return -(misses @ misses - pulls @ np.linalg.solve(baseline.T @ baseline, pulls)) / 2

    chi2 = fitted(np.vander(X, 4), DATA, np.eye(12))[2]
    found = build(line() | {"likelihood": {"like": loglike}}, goodness=True).provenance["tests"]
    assert found["goodness"]["like"]["data"] == 10
    assert "read from its code" in found["goodness"]["like"]["notes"][0]
    assert found["goodness"]["like"]["p_value"] == pytest.approx(stats.chi2.sf(chi2, 8), abs=0.015)


def test_a_phase_across_its_seam_has_the_gaussian_intervals():
    info = gaussian_input(
        {"phase": (0, 2 * np.pi)},
        mean="lambda phase: [np.sin(phase), np.cos(phase)]",
        covariance=[0.01, 0.01],
        data=[float(np.sin(-0.05)), float(np.cos(-0.05))],
    )
    info["params"]["phase"] |= {"periodic": True, "ref": 0.1}
    tests = build(info, feldman_cousins="phase", mocks=2000).provenance["tests"]
    found, exact = tests["feldman_cousins"]["phase"], 2 * np.pi - 0.05 + np.array([-0.1, 0.1])
    np.testing.assert_allclose([found["68"], found["bayesian"]["68"]], [exact, exact], atol=0.02)
