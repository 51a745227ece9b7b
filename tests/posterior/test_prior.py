import math

import numpy as np
import pytest
from cobaya.model import get_model
from support import SHIFT

from cobaya_dali.model.models import prior_of
from cobaya_dali.posterior.prior import Prior

PRIORS = [
    {"dist": "norm", "loc": 1e-9, "scale": 1e-11},
    {"dist": "truncnorm", "min": 0, "max": 3, "loc": 1, "scale": 0.5},
    {"dist": "halfnorm", "scale": 2},
    {"dist": "lognorm", "s": 0.7, "loc": -1, "scale": 10},
    {"dist": "loguniform", "a": 1e-12, "b": 1},
    {"dist": "beta", "a": 2, "b": 5},
]
EXTERNAL = [
    "lambda a, b: -np.inf if np.any(np.array([a, b]) < 0) else -(a - b) ** 2",
    "lambda a, b: np.where(np.any(np.array([a, b]) < -0.99), -np.inf, -(a - b) ** 2)",
    "lambda a, b: -np.sum(np.square([a, b])) + 0 * a",
    "lambda a, b: -np.abs(a - np.mean([a, b]))",
    "lambda a, b: -np.linalg.norm([a, b])",
    "lambda v, scale=2.0, **others: -scale * (v[0] - v[-1]) ** 2 - len(v + v)",
    "lambda a, out=3.0: -(a**0.5) * out",
]


def compare(params, external=None, count=300):
    like = {
        "one": None,
        "like": {"external": "lambda a: (0, {'out': 1})", "output_params": ["out"]},
    }
    model = get_model({"likelihood": like, "params": params | {"out": None}, "prior": external})
    prior, rng = prior_of(model), np.random.default_rng(SHIFT)
    points = np.transpose([pdf.rvs(count, random_state=rng) for pdf in prior.pdfs])
    with np.errstate(invalid="ignore"):
        expected = np.nan_to_num([model.logprior(x) for x in points], nan=-np.inf, neginf=-np.inf)
    # First a batch that meets no wall, on which a function of arrays may well be right.
    for rows in (np.isfinite(expected), slice(None)):
        np.testing.assert_allclose(prior(points[rows]), expected[rows], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("definition", PRIORS, ids=lambda prior: prior["dist"])
def test_a_parameters_prior_is_cobayas(definition):
    compare({"a": {"prior": definition}})


@pytest.mark.parametrize("source", EXTERNAL)
def test_an_external_prior_for_one_point_is_right_for_many(source):
    params = {name: {"prior": [-1, 3]} for name in "ab"}
    compare(params | {"v": {"value": "lambda a, b: [a, b]", "derived": False}}, {"mine": source})


def test_an_external_prior_need_not_be_defined_on_a_bound():
    params = {"s": {"prior": {"min": 0, "max": 1}}}
    prior = Prior(["s"], params, {"scale": lambda s: -math.log(s)}, trusted=True)
    assert prior(np.array([[0.0], [0.5]])) == pytest.approx([-np.inf, math.log(2)])
