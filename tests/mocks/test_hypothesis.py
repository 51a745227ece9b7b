"""`hypothesis` against closed forms, and against mocks that scipy fits to the exact model."""

import json
import re
from pathlib import Path

import cobaya
import numpy as np
import pytest
from scipy import optimize, stats
from support import SHIFT, black_box, gaussian_input, with_sampler

from cobaya_dali import DALIError, build
from cobaya_dali.cli import main

pytestmark = pytest.mark.slow


def entry_of(info, fixed, **options):
    return build(info, hypothesis=fixed, seed=SHIFT, **options).provenance["tests"]["hypothesis"]


def linear(size, delta_chi2, low=-40):
    """Of `size` tested parameters and one more, each seen once. The first is away from 0."""
    names = [f"p{j}" for j in range(size + 1)]
    mixing = np.tril(np.ones((size + 3, size + 1)))
    mixing = np.linalg.qr(mixing)[0] @ np.linalg.cholesky(np.eye(size + 1) + 0.5).T[::-1, ::-1]
    others = np.linalg.qr(mixing[:, 1:])[0] if size == 1 else np.linalg.qr(mixing[:, -1:])[0]
    alone = mixing[:, 0] - others @ (others.T @ mixing[:, 0])
    data = mixing[:, 0] * np.sqrt(delta_chi2) / np.linalg.norm(alone)
    info = gaussian_input(
        dict.fromkeys(names, (-40, 40)) | {"p0": (low, 40)},
        mean=f"lambda {', '.join(names)}: np.array({mixing.tolist()}) @ [{', '.join(names)}]",
        covariance=[1.0] * len(data),
        data=data.tolist(),
    )
    for entry in info["params"].values():
        entry["ref"] = 1
    return info, dict.fromkeys(names[:-1], 0), mixing, data


@pytest.mark.parametrize(("size", "sigma"), [(1, 2), (2, 5), (5, 5)])
def test_a_linear_model_follows_chi2_out_to_five_sigma(size, sigma):
    p_value = 2 * stats.norm.sf(sigma)
    info, fixed, mixing, data = linear(size, stats.chi2.isf(p_value, size))
    found = entry_of(info, fixed)
    assert found["delta_chi2"] == pytest.approx(stats.chi2.isf(p_value, size), abs=0.01)
    assert found["p_value"] == pytest.approx(p_value, abs=4 * found["p_error"])
    assert found["p_error"] < 0.1 * p_value and found["sigma"] == pytest.approx(sigma, abs=0.06)
    assert found["p_wilks"] == pytest.approx(p_value, rel=0.01) and not found["notes"]
    # Savage and Dickey's ratio.
    covariance = np.linalg.inv(mixing.T @ mixing)
    marginal = stats.multivariate_normal((covariance @ mixing.T @ data)[:-1], covariance[:-1, :-1])
    exact = -size * np.log(80) - marginal.logpdf(np.zeros(size))
    assert found["log_bayes"] == pytest.approx(exact, abs=0.1)


def test_a_bound_halves_the_p_value():
    found = entry_of(*linear(1, 9, low=0)[:2])
    assert found["p_value"] == pytest.approx(stats.norm.sf(3), rel=0.12)
    assert "does not hold" in found["notes"][0]


def test_a_cut_gives_the_mixture_of_a_cone():
    """Within a wedge, Δχ² has 2, 1 or no degrees of freedom, by the wedge's angle."""
    info = gaussian_input(
        {"x": (-9, 9), "y": (0, 9)}, mean="lambda x, y: [x, y]", covariance=[1, 1], data=[2.4, 0.7]
    )
    info["prior"] = {"wedge": "lambda x, y: 0 if y <= x else -np.inf"}
    info["params"]["x"]["ref"], info["params"]["y"]["ref"] = 2, 1
    exact = stats.chi2.sf(6.25, 2) / 8 + stats.chi2.sf(6.25, 1) / 2
    found = entry_of(info, {"x": 0, "y": 0})
    assert found["p_value"] == pytest.approx(exact, rel=0.12)
    assert "does not hold, as x, y" in found["notes"][0]


def test_a_variance_is_drawn_as_one():
    """Is the variance of 8 data 1? The ratio's tails are those of a χ² with 8 degrees."""
    data = 2.3 * np.sin(np.arange(1, 9)) / np.sqrt(np.mean(np.sin(np.arange(1, 9)) ** 2))
    info = gaussian_input(
        {"v": (0.01, 60)}, covariance="lambda v: np.full(8, v)", data=data.tolist()
    )
    info["params"]["v"]["ref"] = 4

    def ratio(v):
        return 8 * (v - 1 - np.log(v))

    low = optimize.brentq(lambda v: ratio(v) - ratio(2.3**2), 1e-9, 1)
    exact = stats.chi2.sf(8 * 2.3**2, 8) + stats.chi2.cdf(8 * low, 8)
    found = entry_of(info, {"v": 1})
    assert found["delta_chi2"] == pytest.approx(ratio(2.3**2), abs=0.05)
    assert found["p_value"] == pytest.approx(exact, rel=0.2)


def test_a_mean_with_an_unknown_variance_follows_students_t():
    data = 1.5 + np.cos(np.arange(7))
    info = gaussian_input(
        {"m": (-9, 9), "v": (0.01, 40)},
        mean="lambda m: np.full(7, m)",
        covariance="lambda v: np.full(7, v)",
        data=data.tolist(),
    )
    info["params"]["m"]["ref"], info["params"]["v"]["ref"] = 1, 1
    found, exact = entry_of(info, {"m": 0}), stats.ttest_1samp(data, 0).pvalue
    assert found["p_value"] == pytest.approx(exact, rel=0.2) and found["p_wilks"] < 0.6 * exact


def calibration():
    """x is seen only with a calibration c, of which nothing else is known but its prior."""
    info = gaussian_input({"x": (-20, 20)}, mean="lambda x, c: [x + c]", covariance=[1], data=[5])
    info["params"]["c"] = {"prior": {"dist": "norm", "loc": 0, "scale": 2}, "ref": 0}
    info["params"]["x"]["ref"] = 4
    return info


def test_a_prior_that_counts_scatters_like_a_datum():
    surrogate = build(calibration(), hypothesis={"x": 0}, profile_priors=True, profile="x")
    found, (profile,) = (
        surrogate.provenance["tests"]["hypothesis"],
        surrogate.provenance["profiles"],
    )
    assert found["by_likelihood"] == pytest.approx({"like": 1, "prior_c": 4}, abs=0.02)
    assert found["p_value"] == pytest.approx(stats.chi2.sf(5, 1), rel=0.12)
    np.testing.assert_allclose(
        profile["delta_chi2"], (np.array(profile["values"]) - 5) ** 2 / 5, atol=0.05
    )
    assert not found["notes"] and not profile["notes"]


def test_a_prior_that_does_not_count_is_named():
    found = entry_of(calibration(), {"x": 0})
    assert found["delta_chi2"] < 0.01 and found["p_value"] == 1
    assert "`profile_priors`" in found["notes"][0]


def test_a_table_of_ln_l_gets_wilks_alone_or_is_said_to_be_approximate():
    table = black_box(lambda x: -((x[:, 0] - 2) ** 2) / 2, {"p0": (-40, 40)}, p0=1)
    surrogate = build(table, hypothesis={"p0": 0})
    found = surrogate.provenance["tests"]["hypothesis"]
    assert found["p_value"] is None and found["sigma"] is None
    assert found["sigma_wilks"] == pytest.approx(2, abs=0.02)
    assert "like shows nothing but its ln L" in str(surrogate.assessment)

    info, fixed, *_ = linear(1, 6)
    weak = black_box(lambda x: -(x[:, 0] ** 2) / 18, {"p1": (-40, 40)})["likelihood"]["like"]
    found = entry_of(info | {"likelihood": info["likelihood"] | {"table": weak}}, fixed)
    assert found["p_value"] == pytest.approx(found["p_wilks"], rel=0.12)
    assert "approximate" in found["notes"][0] and "table" in found["notes"][0]


def test_a_line_without_a_place_pays_for_looking_elsewhere():
    t = np.linspace(-1, 1, 15)
    lines = np.exp(-((t - np.linspace(-1, 1, 201)[:, None]) ** 2) / 0.5)
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    info = gaussian_input(
        {"a": (0, 9), "at": (-1, 1)},
        mean=f"lambda a, at: a * np.exp(-(np.array({t.tolist()}) - at)**2 / 0.5)",
        covariance=[1.0] * 15,
        data=(3 * lines[100]).tolist(),
    )
    info["params"]["a"]["ref"], info["params"]["at"]["ref"] = 1, 0
    noise = np.random.default_rng(SHIFT).normal(size=(400_000, 15))
    exact = np.mean((noise @ lines[::4].T).max(axis=1) > 3)
    assert exact > 3 * stats.norm.sf(3)
    assert entry_of(info, {"a": 0})["p_value"] == pytest.approx(exact, rel=0.25)


def test_the_file_the_report_and_a_resumed_run_agree(capsys):
    info = with_sampler(
        linear(1, 6)[0], hypothesis={"p0": 0}, feldman_cousins="p0", goodness=True, mocks=500
    )
    products = cobaya.run(info | {"output": "run"})[1].products()
    written, calls = json.loads(Path("run.tests.json").read_text()), list(Path().rglob("*.npz"))
    assert written == products["tests"] and written["hypothesis"]["mocks"] == 500
    assert cobaya.run(info | {"output": "run"}, resume=True)[1].products()["tests"] == written
    assert len(list(Path().rglob("*.npz"))) == len(calls)
    assert main(["report", "run"]) == main(["compare", "run", "-o", "table"]) == 0
    page = Path("run.report/report.html").read_text()
    assert all(f'alt="{words}' in page for words in ("Against p0", "Intervals of", "Goodness of"))
    assert re.search(r"delta chi2 +6.00\nsigma +2\.\d+\nln B +-0.6", capsys.readouterr().out)
    cobaya.run(with_sampler(linear(1, 6)[0]) | {"output": "run"}, force=True)
    assert not Path("run.tests.json").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hypothesis": {"q": 0}}, "Unknown sampled parameter in `hypothesis`"),
        ({"hypothesis": {"p0": 50}}, "outside its prior"),
        ({"hypothesis": ["p0"]}, "must map parameters to numbers"),
        ({"hypothesis": {"p0": float("nan")}}, "must map parameters to numbers"),
        ({"feldman_cousins": "q"}, "Unknown sampled parameter in `feldman_cousins`"),
        ({"profile_priors": ["q"]}, "Unknown prior"),
        ({"mocks": 1000}, "`mocks` needs"),
        ({"goodness": True, "mocks": 3}, "at least 100"),
    ],
)
def test_bad_options_are_refused_before_any_call(options, words):
    with pytest.raises(DALIError, match=words):
        build(linear(1, 6)[0], **options)


def test_a_simpler_model_on_the_edge_of_a_failure_is_tested_and_one_beyond_it_is_null():
    def loglike(a, b):
        return -((a - b) ** 2 + (b - 2) ** 2) / 2 if b >= 0 else -np.inf

    params = {name: {"prior": [-9, 9], "ref": 2} for name in "ab"}
    info = {"likelihood": {"like": loglike}, "params": params}
    found = entry_of(info, {"b": 0})
    assert found["delta_chi2"] == pytest.approx(4, abs=0.05)
    assert found["p_value"] == pytest.approx(stats.norm.sf(2), rel=0.15)
    assert entry_of(info, {"b": -1}) is None


def test_the_bayes_factor_counts_both_peaks_of_the_simpler_model():
    info = gaussian_input(
        {"x": (-3, 3), "y": (-3, 3)},
        mean="lambda x, y: [x**2, y]",
        covariance=[0.2, 0.25],
        data=[1, 1],
    )
    found = entry_of(info, {"y": 0}, mocks=200)
    exact = -np.log(6 * stats.norm.pdf(0, 1, 0.5))
    assert found["log_bayes"] == pytest.approx(exact, abs=0.1)


def test_the_slope_of_a_ln_det_does_not_pull_the_mocks():
    """So many data make the estimate of `a` normal, and then a bound halves Wilks' value."""
    data = np.sqrt(2) * np.sin(np.arange(400))

    def noise(a):
        return -np.sum(data**2 / np.exp(0.03 * a) + 0.03 * a) / 2

    info = gaussian_input({"a": (0, 30)}, mean="lambda a: [a]", covariance=[1], data=[2.5])
    info["likelihood"]["noise"], info["params"]["a"]["ref"] = noise, 1
    found = entry_of(info, {"a": 0})
    assert found["p_value"] == pytest.approx(found["p_wilks"] / 2, rel=0.12)
    assert "approximate" in found["notes"][-1] and "noise" in found["notes"][-1]


@pytest.mark.parametrize(("beam", "is_calibrated"), [(0.004, True), (0.4, False)])
def test_a_covariance_that_varies_a_little_keeps_its_mocks(beam, is_calibrated):
    """As SPT-3G's beams do, a share of the model adds to the noise. The truth is from a grid."""
    data, grid = 0.5 + 1.6 * np.sin(np.arange(16)), np.linspace(0, 3, 301)[:, None]

    def like(a):
        variance = np.full(16, 1 + 5 * beam * a)
        return -(np.sum((data - a) ** 2 / variance) + np.log(variance).sum()) / 2

    info = {"likelihood": {"like": like}, "params": {"a": {"prior": [0, 3], "ref": 0.5}}}
    tests = build(info, hypothesis={"a": 0}, goodness=True, seed=SHIFT).provenance["tests"]
    found, goodness = tests["hypothesis"], tests["goodness"]["like"]
    if not is_calibrated:
        assert found["p_value"] is None and goodness["p_value"] is None
        return
    mocks, variances = np.random.default_rng(SHIFT).normal(size=(40_000, 16)), 1 + 5 * beam * grid
    squares = np.square(mocks).sum(axis=1) - 2 * grid * mocks.sum(axis=1) + 16 * grid**2
    chi2 = squares / variances + 16 * np.log(variances)
    exact = np.mean(chi2[0] - chi2.min(axis=0) > found["delta_chi2"])
    assert found["p_value"] == pytest.approx(exact, rel=0.2)
    assert goodness["p_value"] == pytest.approx(stats.chi2.sf(goodness["chi2"], 15), rel=0.15)
    assert "approximate" in found["notes"][-1] and "approximate" in goodness["notes"][-1]


X = np.linspace(-1, 1, 8)
Y = 1 + 0.7 * X + 0.5 * np.sin(5 * X + 1)


@pytest.mark.parametrize(
    ("squares", "is_calibrated"),
    [
        (lambda a, b, s: -np.sum(((Y - a - b * X) / s) ** 2) / 2, False),
        (lambda a, b, s: -np.sum((Y - a - b * X) ** 2 / s**2) / 2, False),
        (lambda a, b, s: -(Y - a - b * X) @ (np.eye(8) / s**2) @ (Y - a - b * X) / 2, False),
        (lambda a, b, s: -np.sum((Y - a - b * X) ** 2) / 0.3 - (a - 1) ** 2 / 0.02, True),
    ],
)
def test_errors_that_vary_are_seen_without_their_ln_det(squares, is_calibrated):
    """With a sampled scale the truth is Student's t, and mocks of unit residuals give Wilks'."""
    params = {"a": {"prior": [-5, 5], "ref": 1}, "b": {"prior": [-5, 5], "ref": 0.5}}
    params["s"] = {"prior": [0.1, 2], "ref": 0.4}
    likelihood = {"squares": squares, "ln_det": lambda s: -8 * np.log(s)}
    found = entry_of({"likelihood": likelihood, "params": params}, {"b": 0})
    if is_calibrated:
        assert found["p_value"] == pytest.approx(found["p_wilks"], rel=0.15)
    else:
        assert found["p_value"] is None and "errors that vary" in found["notes"][-1]
