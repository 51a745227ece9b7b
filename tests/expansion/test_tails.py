"""Tails that no call has reached: they get calls, or they count as an error."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import LEVELS, SHIFT, black_box, quantiles, sampled

from cobaya_dali.active.acquisition import Selector
from cobaya_dali.active.error import Check, Finding, assess
from cobaya_dali.active.truncation import truncated_tails
from cobaya_dali.evaluate.cache import Call
from cobaya_dali.fit.errors import Relief
from cobaya_dali.fit.training import Approximation, Training
from cobaya_dali.fit.walls import Walls
from cobaya_dali.posterior.draws import Survey
from cobaya_dali.posterior.population import Target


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
    good = Finding(30, 0.01, 0.01)
    check = Check(60, good, good, True, 0.01, 0.0, 0.0, 0.0, None, 2)
    assert assess([check], 2, fixed=False).verdict == "reliable"
    found = assess([replace(check, tails=cut.shift)], 2, fixed=False)
    assert found.error >= cut.shift
    assert end > 1.5 or (found.verdict != "reliable" and "cut off" in str(found))


@pytest.mark.parametrize(("end", "forced"), [(4.5, True), (1.0, False)])
def test_a_far_fall_or_a_fitted_one_costs_nothing(end, forced):
    assert cut_ridge(end, forced=forced).shift < 0.05


@pytest.mark.parametrize("seed", range(SHIFT, SHIFT + 2))
def test_a_black_box_with_a_thin_curved_tail_is_right_or_says_so(seed):
    info = black_box(lambda x: ridge(x, 0.01), {"x": (-6, 6), "y": (-5, 25)}, x=0.1, y=1.0)
    surrogate, chain = sampled(info, seed=seed, ess=10_000)
    found = quantiles(chain[["x"]].to_numpy(), chain["weight"].to_numpy())[:, 0]
    error = np.abs(found - stats.norm.ppf(LEVELS)).max()
    assert error < 0.2 or surrogate.verdict != "reliable"


def test_a_tail_that_keeps_a_run_going_gets_a_call():
    """One call lies far out in each tail: too far to speak for it, though not for the very end."""
    rng = np.random.default_rng(SHIFT)
    core = stats.norm.ppf(np.linspace(0.001, 0.999, 4000))[:, None]
    points = np.array([-3.72, -1, -0.5, 0, 0.5, 1, 3.72])[:, None]

    def logpost(x):
        return -(x[..., 0] ** 2) / 2

    def selector(points):
        calls = [Call(x, logpost(x)[None], logpost(x), None, 0.0, dict) for x in points]
        walls = Walls.between(points, points[:0], rng)
        training = Training(calls, np.ones(len(calls), bool), Relief(0.0, 4.0), walls)
        return Selector(Approximation(Target(logpost), Survey(core, core, core), None), training)

    before = selector(points)
    assert not before.covers(core)
    aimed = core[before._tail_fillers(core, np.ones(len(core)), 2)]
    assert selector(np.vstack([points, aimed])).covers(core)
