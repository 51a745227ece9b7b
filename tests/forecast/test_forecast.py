import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize
from scipy.special import factorial, logsumexp
from support import (
    DECAY_BOUNDS,
    DECAY_DATA,
    TAYLOR,
    T,
    decay,
    decay_input,
    decay_loglike,
    decay_surrogate,
    gaussian_input,
    grid,
    hollow,
    hollow_loglike,
    surrogate_shift,
)

from cobaya_dali import DALIError, build, forecast, load

pytestmark = pytest.mark.slow

DESIGN = np.column_stack([np.ones(20), T, T**2]) / 0.1


def line(names="abc", columns=DESIGN, name="like"):
    arguments = ", ".join(names)
    return gaussian_input(
        dict.fromkeys(names, (-20, 20)),
        name,
        mean=f"lambda {arguments}: np.array({columns.tolist()}) @ [{arguments}]",
        covariance=[1.0] * len(columns),
        fiducial=dict.fromkeys(names, 1),
    )


def test_errors_and_figures_of_merit_of_a_linear_model():
    surrogate, covariance = build(line(), order=1, **TAYLOR), np.linalg.inv(DESIGN.T @ DESIGN)
    errors = forecast.errors(surrogate)
    assert list(errors.marginal.values()) == pytest.approx(np.sqrt(np.diag(covariance)))
    assert list(errors.conditional.values()) == pytest.approx(1 / np.linalg.norm(DESIGN, axis=0))
    merit = forecast.figure_of_merit(surrogate, "a", "c")
    assert merit.ellipse == pytest.approx(np.linalg.det(covariance[::2, ::2]) ** -0.5)
    assert merit.contour == pytest.approx(merit.ellipse, rel=0.05)
    forecast.export_covmat(surrogate, "f.covmat")
    forecast.export_fisher(surrogate, "f.txt")
    np.testing.assert_allclose(np.loadtxt("f.covmat") @ np.loadtxt("f.txt"), np.eye(3), atol=1e-9)
    tight = forecast.with_priors(surrogate, {"b": {"dist": "norm", "loc": 1, "scale": 0.1}})
    assert forecast.errors(tight).marginal["b"] == pytest.approx(
        (1 / covariance[1, 1] + 100) ** -0.5
    )
    assert forecast.samples(tight).std("b") == pytest.approx(
        forecast.errors(tight).marginal["b"], rel=0.03
    )


def test_a_singular_matrix_names_its_directions():
    surrogate = build(line(columns=DESIGN[:, [0, 1, 1]] * [1, 1, 2]), order=1, **TAYLOR)
    errors = forecast.errors(surrogate)
    assert errors.unconstrained == [pytest.approx({"b": 1, "c": -0.5})]
    assert errors.marginal["b"] == np.inf > errors.marginal["a"]
    with pytest.raises(DALIError, match=r"singular along \+1 b -0.5 c"):
        forecast.export_covmat(surrogate, "f.covmat")
    ring = build(hollow(2), form="resummed", refine=False)
    assert forecast.errors(ring).unconstrained == [{"p2": 1}]
    cells, area = grid([(-2, 2)] * 2)
    mass = np.sort(np.exp(hollow_loglike(cells, 2)))[::-1].cumsum()
    merit = forecast.figure_of_merit(ring, "p1", "p2")
    assert merit.ellipse == 0
    assert merit.contour == pytest.approx(
        np.pi * 5.991 / (area * np.sum(mass < 0.95 * mass[-1])), rel=0.1
    )


@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_combining_scaling_and_fixing_are_the_plain_algebra(seed):
    rng = np.random.default_rng(seed)
    first, second, points = (
        rng.normal(size=(6, 2)),
        rng.normal(size=(5, 2)),
        rng.normal(size=(9, 3)),
    )
    joint = forecast.combine(
        build(line("ab", first), **TAYLOR), build(line("cb", second), **TAYLOR)
    )
    design = np.vstack([np.pad(first, ((0, 0), (0, 1))), np.pad(second[:, ::-1], ((0, 0), (1, 0)))])
    assert joint.names == ("a", "b", "c") and joint.verdict == "unchecked"
    np.testing.assert_allclose(joint.fisher, design.T @ design, atol=1e-7)
    points[:, 1] = 0.5
    expected = -np.square((points - 1) @ design.T).sum(axis=1) / 2
    np.testing.assert_allclose(joint.loglike(points), expected, rtol=1e-7)
    changed = forecast.fix(forecast.scale(joint, 3), {"b": 0.5})
    np.testing.assert_allclose(changed.loglike(points[:, ::2]), 3 * expected, rtol=1e-7)


def test_a_derived_surrogate_claims_no_more_than_is_known(caplog):
    twice = forecast.combine(decay_surrogate(), decay_surrogate())
    twice.save("twice.npz")
    assert load("twice.npz").verdict == "approximate"
    assert (
        surrogate_shift(load("twice.npz"), lambda x: 2 * decay_loglike(x), DECAY_BOUNDS.values())
        < 0.05
    )
    assert "extrapolates" not in caplog.text
    assert forecast.scale(decay_surrogate(), 0.05).verdict == "unreliable"
    assert "extrapolates" in caplog.text


def test_combining_refuses_what_disagrees():
    other = decay_input()
    other["params"]["a"]["prior"]["max"] = 4
    wider = build(other, **TAYLOR)
    with pytest.raises(DALIError, match="priors of 'a' differ"):
        forecast.combine(decay_surrogate(), wider)
    assert (
        forecast.samples(forecast.combine(decay_surrogate(), wider, priors={"a": [0, 1]}), ess=500)[
            "a"
        ].max()
        < 1
    )
    with pytest.raises(DALIError, match="'a' is not sampled, fixed or defined alike"):
        forecast.combine(decay_surrogate(), forecast.fix(wider, {"a": 1}))


def test_the_bias_follows_the_moved_peak():
    surrogate, sigma = decay_surrogate(), decay_surrogate().draws.std(axis=0)
    shift = decay(*(surrogate.centre + sigma)) - decay(*surrogate.centre)
    before, after = (
        minimize(lambda x, d=data: -decay_loglike(x[None], d)[0], [1, 2], tol=1e-9).x
        for data in (DECAY_DATA, DECAY_DATA + shift)
    )
    found = list(forecast.bias(surrogate, shift).values())
    assert np.abs((found - (after - before)) / sigma).max() < 0.02


def test_the_bias_where_the_covariance_varies():
    def blocks(s):
        return (1 + s * T[:10, None, None]) * np.array([[1, 0.4], [0.4, 2]]) * s

    info = gaussian_input(
        {"a": (-3, 3), "s": (0.1, 5)},
        mean=lambda a: a * T,
        covariance=blocks,
        modes=8,
        fiducial={"a": 1, "s": 1},
    )
    surrogate = build(info)
    sigma = surrogate.draws.std(axis=0)
    shift, spectra = 0.15 * np.cos(T), 0.12 * blocks(1)

    def cost(x):
        offset, inverse = (x[0] * T - T - shift).reshape(10, 2, 1), np.linalg.inv(blocks(x[1]))
        measured = blocks(1) + spectra + offset * offset.swapaxes(1, 2)
        return np.einsum("bij,bji", inverse, measured) - np.linalg.slogdet(inverse)[1].sum()

    expected = minimize(cost, [1, 1], tol=1e-10).x - 1
    found = list(forecast.bias(surrogate, shift, covariance_shift=spectra).values())
    assert np.abs(expected / sigma).min() > 0.8 and np.abs((found - expected) / sigma).max() < 0.05


def on_grid(loglike, bounds):
    cells, _ = grid(bounds, 600)
    return logsumexp(loglike(cells)) - np.log(len(cells))


def gaussian_case():
    info = line()
    info["params"] = {name: {"prior": {"dist": "norm", "loc": 0, "scale": 2}} for name in "abc"}
    marginal = stats.multivariate_normal(cov=np.eye(20) + 4 * DESIGN @ DESIGN.T)
    return build(info), marginal.logpdf(DESIGN.sum(axis=1)) + 10 * np.log(2 * np.pi)


def walled_case():
    surrogate = forecast.with_priors(
        decay_surrogate(), external={"wall": "lambda b: 0 if b < 2 else -np.inf"}
    )
    return surrogate, on_grid(decay_loglike, [(0, 3), (0, 2)])


@pytest.mark.parametrize(
    "case",
    [
        gaussian_case,
        walled_case,
        lambda: (decay_surrogate(), on_grid(decay_loglike, DECAY_BOUNDS.values())),
        lambda: (build(hollow(2)), on_grid(lambda x: hollow_loglike(x, 2), [(-2, 2)] * 2)),
    ],
)
def test_the_evidence(case):
    surrogate, expected = case()
    evidence = forecast.evidence(surrogate)
    assert evidence.log_z == pytest.approx(expected, abs=0.1) and 0 < evidence.error < 0.1


@pytest.mark.parametrize("refine", [False, True])
def test_exported_tensors_reproduce_loglike(refine):
    surrogate = build(decay_input(), order=3, refine=refine, max_calls=80)
    forecast.export_tensors(surrogate, "t.npz")
    saved, point, chi2 = np.load("t.npz"), np.array([1.3, 1.1]), 0
    for i, j in zip(*np.tril_indices(4), strict=True):
        value = saved[f"T_{i}_{j}"]
        for _ in range(i + j):
            value = value @ (point - saved["centre"])
        chi2 += (2 if i > j else 1) * value / factorial(i) / factorial(j)
    assert chi2 == pytest.approx(-2 * surrogate.loglike(point), rel=1e-9)


def test_several_surrogates_in_one_triangle():
    others = [build(decay_input(), order=1, **TAYLOR), build(line(), **TAYLOR)]
    figure = forecast.triangle_plot(
        [decay_surrogate(), *others], "t.pdf", labels=["DALI", "$5", "line"]
    )
    assert len(figure.axes) == 6 and len(figure.legends[0].texts) == 3


def test_the_fisher_matrix_follows_the_centre():
    fixed = forecast.fix(decay_surrogate(), {"a": 0.8})
    slope = T * decay(0.8, fixed.centre[0]) / 0.2
    assert fixed.fisher == pytest.approx(slope @ slope, rel=0.02)


def test_external_priors_count_in_the_errors_and_functions_in_the_samples():
    info = line() | {"prior": {"tight": "lambda a: stats.norm.logpdf(a, 1, 0.02)"}}
    info["params"]["sum"] = {"derived": "lambda a, b: a + b"}
    surrogate = build(info, order=1, **TAYLOR)
    covariance = np.linalg.inv(DESIGN.T @ DESIGN + np.diag([0.02**-2, 0, 0]))
    np.testing.assert_allclose(forecast.errors(surrogate).covariance, covariance, rtol=1e-5)
    assert forecast.samples(surrogate).std("sum") == pytest.approx(
        covariance[:2, :2].sum() ** 0.5, rel=0.03
    )
