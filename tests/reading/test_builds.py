"""Whole builds on likelihoods that are read, against a grid."""

import numpy as np
import pytest
from support import surrogate_shift

from cobaya_dali import build

pytestmark = pytest.mark.slow

X = np.linspace(0, 1, 30)
DATA = np.exp(-2 * X) + 0.1 * np.random.default_rng(0).normal(size=30)
COUNTS = np.random.default_rng(1).poisson(20 * np.exp(-2 * X))
BOUNDS = [(0.5, 4), (0.03, 0.3)]


def unknown_noise(b, s):
    return -0.5 * np.sum((DATA - np.exp(-b * X)) ** 2, axis=-1) / s**2 - 30 * np.log(s)


def counts_and_prior(b, s):
    rate = 200 * np.expand_dims(s, -1) * np.exp(-b * X)
    return np.sum(COUNTS * np.log(rate) - rate, axis=-1) - 0.5 * ((s - 0.1) / 0.05) ** 2


def built(function, **options):
    params = {"b": {"prior": BOUNDS[0], "ref": 1.5}, "s": {"prior": BOUNDS[1], "ref": 0.15}}
    surrogate = build({"likelihood": {"like": function}, "params": params}, **options)
    shift = surrogate_shift(surrogate, lambda x: function(x[:, :1], x[:, 1]), BOUNDS)
    assert surrogate.verdict == "reliable" and shift < 0.15
    return surrogate


def test_a_rest_is_fitted_beside_the_squares(caplog):
    assert built(unknown_noise).form == "read"
    assert "sums of squares: 30 in like" in caplog.text


def test_reading_can_be_turned_off(caplog):
    assert built(unknown_noise, read_residuals=False).form == "fit"
    assert "Reading" not in caplog.text


def test_an_inner_prior_does_not_make_a_likelihood_gaussian(caplog):
    assert built(counts_and_prior).form == "fit"
    assert "the squares are a small part of ln L" in caplog.text
