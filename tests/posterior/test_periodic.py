"""Periodic parameters, wherever the input's bounds and the start put their seams."""

import numpy as np
import pytest
from cobaya import Theory
from support import SHIFT, chain_shift, sampled

from cobaya_dali import build
from cobaya_dali.active.seams import cut_by_seams
from cobaya_dali.posterior.prior import Prior

CIRCLE, LINE = (-np.pi, np.pi), (-5, 5)
ANGLE = {"prior": {"min": 0, "max": 2 * np.pi}, "periodic": True}


def chord(angle):
    return np.cos(angle) - 1, np.sin(angle)


def peak(p, r):
    return 5 * np.array([*chord(p - 0.05), *chord(r + 0.05)])


def whole_circle(p, r):
    return np.array([*chord(p), *(5 * side for side in chord(r))])


def winding(p, r):
    """A phase and a frequency, whose ridge leaves through one seam and enters by the other."""
    return np.array([*(5 * side for side in chord(p + 2 * r)), r])


def info_of(residuals, guise, start):
    other = {"prior": list(LINE), "ref": 0.3} if residuals is winding else ANGLE | {"ref": start}
    info, size = {"params": {"p": ANGLE | {"ref": start}, "r": other}}, len(residuals(0.0, 0.0))

    class Code(Theory):
        params = dict.fromkeys("pr")

        def calculate(self, state, want_derived=True, **values):
            state["curve"] = residuals(**values)

        def get_curve(self):
            return self.current_state["curve"]

    def of_theory(_self):
        return -np.square(_self.provider.get_curve()).sum() / 2

    gaussian = {"mean": residuals, "covariance": np.ones(size), "data": np.zeros(size)}
    like = {
        "residuals": {"class": "cobaya_dali.GaussianLikelihood", **gaussian},
        "black_box": lambda p, r: -np.square(residuals(p, r)).sum() / 2,
        "theory": {"external": of_theory, "requires": "curve"},
    }[guise]
    return info | {
        "likelihood": {"like": like},
        "theory": {"code": Code} if guise == "theory" else {},
    }


def judged(residuals, guise, start, **options):
    """The verdict, and the error against a grid."""
    surrogate, chain = sampled(info_of(residuals, guise, start), **options)
    bounds = {"p": CIRCLE, "r": LINE if residuals is winding else CIRCLE}
    turned = {n: (chain[n] + np.pi) % (2 * np.pi) - np.pi for n in bounds if bounds[n] == CIRCLE}

    def loglike(points):
        return -np.square(residuals(*points.T)).sum(axis=0) / 2

    return surrogate.verdict, chain_shift(chain.assign(**turned), loglike, bounds)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("residuals", "guise", "start"),
    [
        (peak, "residuals", 3.0),
        (peak, "black_box", np.pi),
        (peak, "black_box", 2.6),
        (peak, "theory", 3.0),
        (whole_circle, "residuals", 3.0),
        (whole_circle, "black_box", 2.0),
    ],
)
def test_a_peak_opposite_the_start_comes_out_whole(residuals, guise, start):
    verdict, error = judged(residuals, guise, start)
    assert verdict == "reliable" and error < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("guise", "max_calls"), [("residuals", 40), ("black_box", 100)])
def test_a_ridge_across_the_seam_is_right_or_not_reliable(guise, max_calls):
    verdict, error = judged(winding, guise, 0.5, max_calls=max_calls)
    assert verdict != "reliable" or error < 0.3


def test_a_taylor_series_finds_a_peak_across_the_seam():
    surrogate = build(info_of(peak, "residuals", 2.9), refine=False, form="paper")
    np.testing.assert_allclose(surrogate.centre, [0.05, 2 * np.pi - 0.05], atol=0.01)


def test_only_a_density_that_differs_between_the_seams_is_cut():
    rng, params = np.random.default_rng(SHIFT), {"p": ANGLE, "r": {"prior": list(LINE)}}
    prior = Prior(["p", "r"], params, {}, trusted=True)
    r = rng.normal(size=4000)
    ridge = np.column_stack([np.pi - 2 * r + 0.1 * rng.normal(size=len(r)), r])

    def unwound(points):
        return -50 * (points[:, 0] + 2 * points[:, 1] - np.pi) ** 2 - points[:, 1] ** 2 / 2

    def wound(points):
        return 100 * (np.cos(points[:, 0] + 2 * points[:, 1] - np.pi) - 1) - points[:, 1] ** 2 / 2

    assert cut_by_seams(prior.wrapped(ridge), wound, prior).shift == 0
    cut = cut_by_seams(ridge[prior.allows(ridge)], unwound, prior)
    assert cut.shift > 0.15 and np.median(wound(cut.across)) > -10


def test_a_period_beside_a_prior_without_bounds():
    params = {"a": {"prior": [0, 2 * np.pi], "periodic": True, "ref": 1}}
    params["b"] = {"prior": {"dist": "norm", "loc": 0, "scale": 1}, "ref": 0}
    like = "lambda a, b: 20 * np.cos(a - 1) - 3 * b**2"
    surrogate = build({"likelihood": {"like": like}, "params": params})
    assert surrogate.loglike([1 + 2 * np.pi, 0.2]) == pytest.approx(19.88, abs=0.05)
