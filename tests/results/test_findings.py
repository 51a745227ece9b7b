"""Best fits, profiles, the evidence and the exact chain."""

import re
import zlib
from pathlib import Path

import cobaya
import getdist
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load_file
from scipy import integrate, stats
from scipy.optimize import minimize, minimize_scalar
from scipy.special import gammaln, logsumexp
from support import (
    DECAY_BOUNDS,
    ROOT,
    black_box,
    command,
    decay_input,
    decay_loglike,
    decay_surrogate,
    gaussian_input,
    grid,
    hollow,
    run_here,
    shift_from,
    with_sampler,
    written,
)
from toys import COUNTS, Counts, counts_loglike, on_decay

from cobaya_dali import DALIError, build, forecast
from cobaya_dali.cli import main
from cobaya_dali.posterior.correction import pareto_k

pytestmark = pytest.mark.slow


def bare_counts(points):
    """As `Counts`, which leaves out the factorials."""
    return counts_loglike(points) + gammaln(COUNTS + 1).sum()


def run(info, **options):
    return cobaya.run(with_sampler(info, **options) | {"output": "run"})[1].products()


def lowest(function):
    return minimize(function, [1, 2], method="Nelder-Mead", options={"fatol": 1e-9}).fun


def exact_profile(loglike, point_at, values):
    """`point_at` gives (a, b) from the profiled value and one free number."""

    def chi2(point):
        return -2 * loglike(np.array([point]))[0]

    options = {"bounds": (0.1, 8), "method": "bounded"}
    found = [minimize_scalar(lambda t, v=v: chi2(point_at(v, t)), **options).fun for v in values]
    return np.array(found) - lowest(chi2)


def test_getdist_reads_both_peaks_and_minimize_still_runs():
    info = on_decay(Counts)
    info["params"] |= {"area": None, "unit": {"value": 3, "drop": True}}
    info["params"]["scaled"] = {"derived": "lambda unit, area: unit * area"}
    info["params"]["b"]["prior"] = {"dist": "norm", "loc": 1.5, "scale": 0.3}
    run(info, best_fit=True)
    samples = getdist.loadMCSamples("./run")
    likelihood, posterior = (samples.getBestFit(max_posterior=flag) for flag in (False, True))
    assert 2 * likelihood.logLike == pytest.approx(
        lowest(lambda x: -2 * bare_counts(x[None])[0]), abs=0.02
    )
    prior = stats.norm(1.5, 0.3).logpdf
    exact = lowest(lambda x: -bare_counts(x[None])[0] - prior(x[1])) + np.log(2.8)
    assert posterior.logLike == pytest.approx(exact, abs=0.01)
    best = likelihood.getParamDict()
    assert best["scaled"] == pytest.approx(3 * best["a"] * -np.expm1(-best["b"]) / best["b"])
    assert best["chi2__like"] == pytest.approx(2 * likelihood.logLike)
    cobaya.run(with_sampler(info, best_fit=True) | {"output": "run"}, minimize=True, force=True)
    assert samples.getBestFit().logLike == pytest.approx(exact, abs=0.05)
    assert Path("run.1.txt").exists() and Path("run.dali_calls").exists()


@pytest.mark.parametrize("guise", ["gaussian", "black box", "theory"])
def test_profiles_of_a_sampled_and_a_derived_parameter(guise):
    info, loglike = {
        "gaussian": (decay_input(), decay_loglike),
        "black box": (black_box(decay_loglike, DECAY_BOUNDS, a=1, b=2), decay_loglike),
        "theory": (on_decay(Counts), bare_counts),
    }[guise]
    info["params"]["ratio"] = {"derived": "lambda a, b: a / b"}
    run(info, profile=["a", "ratio"])
    for name, point_at in (("a", lambda v, t: [v, t]), ("ratio", lambda v, t: [v * t, t])):
        values, found, part = np.loadtxt(f"run.profile_{name}.txt").T
        near = found < 4
        np.testing.assert_allclose(
            found[near], exact_profile(loglike, point_at, values[near]), atol=0.1
        )
        np.testing.assert_allclose(part, found, atol=0.05)
        assert min(found[0], found[-1]) > 8 and near.sum() > 8
    assert Path("run.bestfit").exists()


def test_a_profile_is_resolved_where_a_bound_makes_it_steep():
    like = {"mean": "lambda m, n: [m, 12 * (m - n)]", "covariance": [1, 1], "data": [0, 0]}
    profile = run(gaussian_input({"m": (-9, 9), "n": (-9, 1)}, **like), profile="m")["profiles"][
        "m"
    ]
    values = np.linspace(-2, 1.13, 200)
    exact = values**2 + (12 * np.maximum(values - 1, 0)) ** 2
    assert np.abs(np.interp(values, profile.values, profile.delta_chi2) - exact).max() < 0.15


def test_a_profile_that_meets_a_bound_says_so():
    like = {"mean": "lambda m, n: [m + n, n]", "covariance": [1, 1], "data": [0.5, 0]}
    info = gaussian_input({"m": (0, 20), "n": (-9, 9)}, **like)
    profile = run(info, profile="m")["profiles"]["m"]
    assert profile.interval(1) == pytest.approx((0, 0.5 + 2**0.5), abs=0.03)
    assert "lower end meets a bound" in str(profile)


def test_a_saved_file_gives_a_profile_and_warns_beyond_its_calls(caplog, capsys):
    decay_surrogate().save("s.npz")
    profile = forecast.profile("s.npz", "b")
    near = profile.delta_chi2 < 4
    exact = exact_profile(decay_loglike, lambda v, t: [t, v], profile.values[near])
    np.testing.assert_allclose(profile.delta_chi2[near], exact, atol=0.15)
    assert main(["profile", "s.npz", "b", "-o", "b.txt"]) == 0
    assert np.loadtxt("b.txt").shape[1] == 3 and "68% in" in capsys.readouterr().out
    forecast.profile(forecast.scale("s.npz", 0.02), "a")
    assert "beyond the model calls" in caplog.text


def test_an_unknown_name_is_refused_before_any_call():
    with pytest.raises(LoggedError, match=r"`profile`.*"):
        run(decay_input(lambda a, b: 1 / 0), profile=["c"])


@pytest.mark.parametrize("guise", ["gaussian", "black box", "theory"])
def test_the_evidence_of_every_kind_of_term(guise):
    info, loglike, bounds = {
        "gaussian": (decay_input(), decay_loglike, DECAY_BOUNDS.values()),
        "black box": (
            black_box(decay_loglike, DECAY_BOUNDS, a=1, b=2),
            decay_loglike,
            DECAY_BOUNDS.values(),
        ),
        "theory": (on_decay(Counts), bare_counts, [(0.2, 3), (0.1, 8)]),
    }[guise]
    found, values = run(info, evidence=True), loglike(grid(bounds)[0])
    miss = abs(found["logZ"] - logsumexp(values) + np.log(len(values)))
    assert miss < min(0.1, 4 * found["logZstd"]) and found["logZstd"] < 0.2
    assert yaml_load_file("run.logZ")["logZ"] == found["logZ"]


def exact_shift():
    samples = getdist.loadMCSamples("./run_exact")
    points = np.column_stack([samples["a"], samples["b"]])
    np.testing.assert_allclose(samples["chi2"], -2 * decay_loglike(points), atol=1e-5)
    return shift_from(decay_loglike, DECAY_BOUNDS.values(), points, samples.weights)


def test_the_exact_chain_is_efficient_resumable_and_cleared_by_force():
    Path("model.py").write_text(
        "import numpy as np\ndef mean(a, b):\n    print('CALL')\n"
        "    return a * np.exp(-b * np.linspace(0, 1, 20))"
    )
    info = with_sampler(decay_input("model.py:mean"), exact=2000) | {"output": "run"}
    log = command("cobaya-run", written(info)).stdout
    assert float(re.search(r"exact chain has an effective size of (\d+)", log)[1]) > 1400
    assert "Verdict: reliable" in log and "Pareto k" in log and exact_shift() < 0.35
    assert log.count("CALL") > 2000
    assert command("cobaya-run", "-r", "run.yaml").stdout.count("CALL") <= 3
    run_here("cobaya-run", "-f", written(with_sampler(decay_input()) | {"output": "run"}))
    assert not list(Path().glob("run_exact*"))


def test_another_run_that_is_called_exact_is_neither_deleted_nor_overwritten():
    for name in ("run_exact.1.txt", "run_exact.updated.yaml", "run.minimum"):
        Path(name).write_text("precious")
    cobaya.run(with_sampler(decay_input()) | {"output": "run", "force": True})
    with pytest.raises(LoggedError, match="would overwrite"):
        cobaya.run(with_sampler(decay_input(), exact=50) | {"output": "run", "force": True})
    assert Path("run_exact.1.txt").read_text() == Path("run.minimum").read_text() == "precious"


def test_the_evidence_of_a_taylor_series():
    like = {"mean": "lambda x: [x]", "covariance": [0.01], "data": [0.3]}
    found = run(gaussian_input({"x": (-2, 2)}, **like), refine=False, evidence=True)
    assert found["logZ"] == pytest.approx(-np.log(4), abs=0.02)


def test_the_exact_chain_corrects_a_first_order_surrogate():
    """The residual x + x² / 8 makes the Fisher matrix 0.3 σ wrong, and no more."""
    like = {"mean": "lambda x: [x + x**2 / 8]", "covariance": [1], "data": [0]}
    info = gaussian_input({"x": (-3, 3)}, **like)
    surrogate = run(info, order=1, refine=False, exact=4000)["surrogate"]
    samples = getdist.loadMCSamples("./run_exact")

    def loglike(points):
        return -np.square(points + points**2 / 8)[:, 0] / 2

    assert "exact_differs" in surrogate.assessment.codes and surrogate.error > 0.25
    assert shift_from(loglike, [(-3, 3)], samples["x"][:, None], samples.weights) < 0.15


def test_the_exact_chain_condemns_a_surrogate_that_it_cannot_correct():
    surrogate = run(hollow(4, fiducial=(0.84, 0.84)), order=1, refine=False, exact=300)["surrogate"]
    assert surrogate.verdict == "unreliable" and surrogate.error > 0.4


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_is_that_of_a_known_tail(shape):
    weights = stats.genpareto(shape).ppf((np.arange(20000) + 0.5) / 20000)
    assert pareto_k(weights) == pytest.approx(shape, abs=0.06)


def test_the_report_of_a_finished_run_shows_all_findings():
    run(on_decay(Counts), profile="b", evidence=True)
    assert main(["report", "run"]) == 0
    page = Path("run.report/report.html").read_text("utf-8")
    assert all(
        words in page for words in ("Verdict: reliable", "Profile of b", "ln Z", "★", "Modes")
    )
    build(decay_input(), best_fit=True).save("s.npz")
    assert main(["report", "s.npz", "-o", "one", "--params", "a"]) == 0
    assert "for 20 data" in Path("one/report.html").read_text("utf-8")
    assert main(["report", "absent"]) == 1


@pytest.mark.parametrize(("width", "tilt"), [(0.5, 0), (1, 0), (0.5, 1 / 8)])
def test_a_profile_passes_through_both_peaks_of_one_fit(width, tilt):
    def chi2(x):
        return ((x**2 - 4) / width) ** 2 + tilt * (x - 2) ** 2

    info = black_box(lambda p: -(chi2(p[:, 0]) + p[:, 1] ** 2) / 2, {"x": (-5, 5), "y": (-5, 5)})
    profile = run(info, profile="x")["profiles"]["x"]
    values = np.linspace(-3, 3, 6001)
    near = values[chi2(values) < 3.84]
    assert profile.interval(3.84) == pytest.approx(near[[0, -1]], abs=0.02)
    assert np.interp(near, profile.values, profile.delta_chi2) == pytest.approx(
        chi2(near), abs=0.15
    )
    assert "separate minima" in str(profile) and "bound" not in str(profile)
    with pytest.raises(DALIError, match="Ask for no more"):
        profile.interval(25)


def test_force_clears_findings_that_a_resumption_no_longer_asked_for():
    run(decay_input(), profile="a", evidence=True)
    plain = with_sampler(decay_input(), profile=None, evidence=False) | {"output": "run"}
    cobaya.run(plain, resume=True)
    assert Path("run.logZ").exists()
    cobaya.run(plain, force=True)
    assert not any(map(Path.exists, map(Path, ["run.logZ", "run.bestfit", "run.profile_a.txt"])))


@pytest.mark.parametrize("pdf", [stats.cauchy(0, 100), stats.t(1.5, 3, 0.5), stats.levy(0, 20)])
def test_the_evidence_under_a_heavy_tailed_prior(pdf):
    labels = [*(pdf.dist.shapes or "").split(), "loc", "scale"]
    info = black_box(lambda p: -((p[:, 0] - 3) ** 2) / 2, {"a": (0, 1)}, a=3)
    info["params"]["a"]["prior"] = {"dist": pdf.dist.name} | dict(
        zip(labels, pdf.args, strict=True)
    )
    truth = integrate.quad(lambda a: np.exp(-((a - 3) ** 2) / 2) * pdf.pdf(a), -9, 15, points=[3])
    found = run(info, evidence=True)
    assert abs(found["logZ"] - np.log(truth[0])) < 4 * found["logZstd"] < 0.4


def test_an_evidence_without_a_bounded_error_is_withheld():
    info = black_box(lambda p: -50 * (p[:, 0] - 1) ** 2, {"a": (0, 2)}, a=1)
    found = run(info | {"prior": {"jeffreys": "lambda a: -np.log(a)"}}, evidence=True)
    assert "logZ" not in found and not Path("run.logZ").exists()
    assert "ln Z is not given" in str(found["surrogate"].assessment)
    with pytest.raises(DALIError, match="does not converge"):
        forecast.evidence("run.dali.npz")


@pytest.mark.parametrize(("growth", "asked"), [(3, "best_fit"), (3, "profile"), (8, "profile")])
def test_the_best_fit_may_lie_in_a_mode_of_little_mass(growth, asked):
    def along(x):
        return np.array([(x * x - 4) / 0.6, (x - 2) / 2])

    def mean(x, y, z):
        return np.append(along(x), np.array([y, z]) * (1 + growth * (x + 2) ** 2))

    bounds = {"x": (-4, 4), "y": (-5, 5), "z": (-5, 5)}
    info = gaussian_input(bounds, mean=mean, covariance=[1] * 4, data=[0] * 4)
    found = run(info, **{asked: "x" if asked == "profile" else True})
    assert found["best_fit"]["chi2"] == pytest.approx(4 * np.log(2 * np.pi), abs=0.05)
    for profile in found.get("profiles", {}).values():
        values = np.linspace(-3, 3, 601)
        exact = np.square(along(values)).sum(axis=0)
        traced = np.interp(values, profile.values, profile.delta_chi2)
        np.testing.assert_allclose(traced[exact < 6], exact[exact < 6], atol=0.15)


def test_a_profile_averages_a_model_s_noise_and_says_so():
    def loglike(points):
        noise = np.random.default_rng(zlib.crc32(points.tobytes())).normal()
        x, y = points.T
        return -((x - 1) ** 2 + (y - x * x) ** 2) / 0.18 + 0.1 * noise

    found = run(black_box(loglike, {"x": (-5, 5), "y": (-5, 9)}, x=1, y=1), profile="x")
    assert found["profiles"]["x"].interval() == pytest.approx((0.7, 1.3), abs=0.045)
    assert "scatters" in str(found["profiles"]["x"])


def test_a_taylor_series_gets_the_exact_profile_and_stays_as_it_is():
    found = run(decay_input(), order=1, refine=False, profile="b")
    profile = found["profiles"]["b"]
    near = profile.delta_chi2 < 4
    exact = exact_profile(decay_loglike, lambda v, t: [t, v], profile.values[near])
    np.testing.assert_allclose(profile.delta_chi2[near], exact, atol=0.1)
    assert found["surrogate"].order == 1


def test_a_function_of_chi2_is_profiled_in_a_run_and_from_its_file():
    info = black_box(lambda p: -50 * p[:, 0] ** 2, {"a": (-5, 5)}, a=0)
    info["likelihood"]["like"]["type"] = "bao"
    info["params"]["reduced"] = {"derived": "lambda chi2__bao: chi2__bao / 5"}
    in_run = run(info, profile="reduced")["profiles"]["reduced"]
    for profile in (in_run, forecast.profile("run.dali.npz", "reduced")):
        np.testing.assert_allclose(profile.delta_chi2, 5 * profile.values, atol=0.05)
        assert profile.interval() == pytest.approx((0, 0.2), abs=0.02)


@pytest.mark.parametrize("strength", [30, 0.7])
def test_the_profile_of_a_phase_lies_on_the_circle(strength):
    info = black_box(lambda p: strength * np.cos(p[:, 0] - 0.05), {"phi": (0, 2 * np.pi)}, phi=6.2)
    info["params"]["phi"]["periodic"] = True
    found, half = run(info, profile="phi"), np.arccos(1 - 0.5 / strength)
    for profile in (found["profiles"]["phi"], forecast.profile("run.dali.npz", "phi")):
        offsets = np.array(profile.interval()) - 0.05
        offsets -= 2 * np.pi * np.round(offsets.mean() / (2 * np.pi))
        assert offsets == pytest.approx([-half, half], rel=0.1)
        assert "bound" not in str(profile)
    assert found["profiles"]["phi"].best == pytest.approx(found["best_fit"]["phi"], abs=0.1 * half)


@pytest.mark.parametrize("seed", [1025, 1026])
def test_generated_problems_agree_with_quadrature(seed, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "validation")
    from generated_findings import measure, misses

    assert not misses(measure(seed))
