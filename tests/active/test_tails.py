"""Tails that no call has reached: they get calls, or they count as an error."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import LEVELS, SHIFT, black_box, decay_input, decay_surrogate, quantiles, sampled

from cobaya_dali import build
from cobaya_dali.active.coverage import Cover
from cobaya_dali.active.diagnostics import Check, Score
from cobaya_dali.active.error import grounds_of
from cobaya_dali.active.truncation import truncated_tails, unreached_ends, unsure_ends
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.sampling import ChainLength
from cobaya_dali.verdict.assess import assess
from cobaya_dali.verdict.issues import Code


def ridge(points, width=0.03):
    """x is standard normal, and y follows a curve to within `width`."""
    x, y = points.T
    return -(x**2 + ((y - np.exp(x / 2)) / width) ** 2) / 2


def cut_ridge(end, *, forced):
    """What is found where the ridge falls steeply from x = `end`, by force or by the fit's word."""
    rng = np.random.default_rng(SHIFT)
    x = stats.truncnorm(-9, end).rvs(4000, rng)
    sample = np.column_stack([x, np.exp(x / 2) + 0.03 * rng.normal(size=len(x))])

    def fall(points):
        return 1e3 * np.maximum(points[:, 0] - end, 0)

    target = Target(lambda points: ridge(points) - fall(points))
    return truncated_tails(sample, target, lambda points: forced * fall(points), rng)


@pytest.mark.parametrize("end", [1.0, 1.5, 2.0])
def test_a_forced_fall_in_a_tail_counts_and_is_tested_on_the_ridge(end):
    cut, law = cut_ridge(end, forced=True), stats.truncnorm(-9, end)
    whole, kept = stats.norm.ppf(0.975), law.ppf(0.975)
    assert 0.2 < cut.shift / ((whole - kept) / law.std()) < 4
    assert len(cut.across) and (cut.across[:, 0] > end).all() and (ridge(cut.across) > -7).all()
    good = Score(30, 0.01, 0.01)
    check = Check(60, 2, good, 0.01, good, dense=True)
    whole, found = (
        assess(grounds_of([one], 2, fixed=False, cut_short=False))
        for one in (check, replace(check, cuts={Code.TAIL: cut.shift}))
    )
    assert whole.verdict == "reliable"
    assert found.error >= cut.shift
    assert end > 1.5 or (found.verdict != "reliable" and "cut off" in str(found))


@pytest.mark.parametrize(("end", "forced"), [(4.5, True), (1.0, False)])
def test_a_far_fall_or_a_fitted_one_costs_nothing(end, forced):
    assert cut_ridge(end, forced=forced).shift < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SHIFT, SHIFT + 2))
def test_a_black_box_with_a_thin_curved_tail_is_right_or_says_so(seed):
    info = black_box(lambda x: ridge(x, 0.01), {"x": (-6, 6), "y": (-5, 25)}, x=0.1, y=1.0)
    surrogate, chain = sampled(info, seed=seed, ess=10_000)
    found = quantiles(chain[["x"]].to_numpy(), chain["weight"].to_numpy())[:, 0]
    error = np.abs(found - stats.norm.ppf(LEVELS)).max()
    assert error < 0.2 or surrogate.verdict != "reliable"


@pytest.mark.slow
def test_mass_that_only_the_chain_finds_gets_calls_and_spoils_the_verdict(monkeypatch):
    usual, make = decay_surrogate(), ChainLength.chain

    def with_another_mode(*arguments, **options):
        chain = make(*arguments, **options)
        points = chain.points.copy()
        points[: len(points) // 5] += [1.2, 0]
        return replace(chain, points=points)

    monkeypatch.setattr(ChainLength, "chain", with_another_mode)
    # The mode is taken to lie between the calls.
    monkeypatch.setattr(Cover, "outside", property(lambda own: np.zeros(len(own.sample), bool)))
    surrogate = build(decay_input())
    assert surrogate.verdict == "unreliable" and "unseen" in surrogate.assessment.codes
    assert surrogate.n_calls > usual.n_calls


def test_an_abrupt_end_is_tested_only_where_the_fit_is_unsure():
    sample = np.random.default_rng(0).normal(size=(6000, 2))
    sample = sample[sample[:, 0] < 1]
    cut = unsure_ends(sample, lambda x: np.where(x[:, 0] > 0.9, 50, 0.5), 0.01)
    assert cut.shift > 0.3 and len(cut.across) and (cut.across[:, 0] > 0.9).all()
    assert unsure_ends(sample, lambda x: np.full(len(x), 0.5), 1.0).shift == 0


def test_an_abrupt_end_counts_until_a_call_has_reached_it():
    sample = np.random.default_rng(0).normal(size=(6000, 2))
    sample = sample[sample[:, 0] < 1]
    called = np.array([[-2.6, 0], [0.5, 2.5], [0, -2.5], [0.99, 0]])
    assert unreached_ends(sample, called[:3]) > 0.3 and unreached_ends(sample, called) == 0
