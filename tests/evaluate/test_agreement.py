"""Telling a changed model from a noisy one."""

import numpy as np
import pytest
from support import SHIFT

from cobaya_dali.evaluate.agreement import LOGLIKES, change_in, well_apart


def verdict(rng, *, noise=0.0, change=0.0, rounding=0.0):
    """The change that is found, and the calls that it took."""
    made = []

    def answers(row, shift=0.0):
        curve = np.linspace(1, 2, 30) * (1 + row / 10) * (1 + rounding * rng.normal(size=30))
        loglike = -row + shift + noise * rng.normal()
        return {LOGLIKES: np.array([loglike]), "curve": curve}

    def repeat(row, nudges):
        made.append(row)
        return answers(row, change)

    return change_in([answers(row) for row in range(3)], repeat), len(made)


@pytest.mark.parametrize(
    ("model", "share_changed", "mean_calls"),
    [
        ({}, (0, 0), 3),
        ({"rounding": 1e-7}, (0, 0), 3),
        ({"change": 0.02}, (1, 1), 2),
        ({"noise": 0.3}, (0, 0.03), 4),
        ({"noise": 0.03, "change": 2}, (0.99, 1), 7),
    ],
)
def test_a_change_is_told_from_noise(model, share_changed, mean_calls):
    rng = np.random.default_rng(SHIFT)
    changes, calls = zip(*(verdict(rng, **model) for _ in range(300)), strict=True)
    assert share_changed[0] <= np.mean([bool(c) for c in changes]) <= share_changed[1]
    assert np.mean(calls) <= mean_calls


@pytest.mark.parametrize(
    ("new", "words"),
    [
        ({}, "fails where it answered"),
        ({"time": np.array(np.nan)}, "time"),
        ({"time": np.ones(2)}, "time"),
        # A large number may hold a small one that matters.
        ({"time": np.array(2459000.501)}, "time"),
    ],
)
def test_any_other_answer_is_a_change(new, words):
    known = [{"time": np.array(2459000.5 + 0.002 * row)} for row in range(3)]
    assert words in change_in(known, lambda row, nudges: new)


def test_repeats_span_the_posterior_and_leave_out_wild_calls():
    points = np.vstack([np.random.default_rng(SHIFT).normal(size=(50, 2)), [[100, 100]]])
    rows = well_apart(points, -np.square(points).sum(axis=1) / 2, 3)
    chosen = points[rows]
    assert 50 not in rows and rows[0] == np.linalg.norm(points, axis=1).argmin()
    assert min(np.linalg.norm(chosen - np.roll(chosen, 1, axis=0), axis=1)) > 1
