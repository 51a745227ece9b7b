"""The loop and its steps, each on a function whose answer is known. No Cobaya model is made."""

import logging

import numpy as np
import pytest
from scipy import stats
from steps import (
    GAUSSIAN,
    SEED,
    fitted_state,
    fitter_for,
    flat_prior,
    goal_for,
    guessed_state,
    objective_of,
    on_a_line,
)
from support import LEVELS

from cobaya_dali.active.acquisition import (
    Round,
    acquire,
    at_suspects,
    at_walls,
    in_open_tails,
    on_steps,
    pivots,
)
from cobaya_dali.active.noise import replicates_of, scatter
from cobaya_dali.active.posterior_goal import learn_posterior
from cobaya_dali.active.stopping import Aim, Need
from cobaya_dali.evaluate.objective import Budget
from cobaya_dali.fit.errors import DepthScale, Errors, Sensitivity
from cobaya_dali.posterior.quantiles import Marginals
from cobaya_dali.seeds import Seed

PLANE = flat_prior((-8, 8), (-8, 12))


def banana(x):
    """The first parameter is standard normal."""
    return [x[0], 2 * (x[1] - np.cosh(x[0] / 2))]


def test_the_loop_learns_a_banana_and_knows_it():
    objective = objective_of(banana, PLANE, limit=100)
    objective(np.array([[0.0, 1], [0.5, 1], [0, 1.5]]))
    goal, start = goal_for(objective), guessed_state(objective, np.array([0.0, 1]))
    end = learn_posterior(objective, fitter_for(objective), goal, start, SEED)
    found = np.quantile(end.sample.draws.chain.points[:, 0], LEVELS)
    np.testing.assert_allclose(found, stats.norm.ppf(LEVELS), atol=0.2)
    assert not goal.aim.shortcomings(end.history) and objective.cache.paid < 60
    # The state that it was given is as it was.
    assert len(start.data.calls) == 3 and not start.history


def test_a_stream_does_not_depend_on_the_use_of_another():
    seed = Seed(3)
    before = (seed / "fit" / 1).rng("walls").random()
    seed.rng("acquisition").random(100)
    others = [
        (seed / "fit" / 2).rng("walls"),
        (seed / "fit" / 1).rng("draws"),
        (Seed(4) / "fit" / 1).rng("walls"),
    ]
    assert (
        before == (seed / "fit" / 1).rng("walls").random() not in [rng.random() for rng in others]
    )


@pytest.mark.parametrize("size", [4, 9, 60])
def test_a_round_has_its_size_in_new_points_and_the_debug_log_says_why(size, caplog):
    objective = objective_of(banana, PLANE)
    state = fitted_state(objective, SEED.rng("calls").normal([0, 1], 1, (20, 2)))
    with caplog.at_level(logging.DEBUG, "dali"):
        choices = acquire(state, [Need.ACCURACY], size, 0.05, SEED)
    points = np.array([choice.point for choice in choices])
    assert len(objective.cache.new_among(points)) == size and PLANE.allows(points).all()
    assert [record.rule for record in caplog.records] == [choice.rule for choice in choices]


def test_pivots_are_the_greedy_choice_by_determinant():
    features, taken = SEED.rng("features").normal(size=(30, 5)), [0, 1]
    for _ in range(4):
        grown = [features[[*taken, row]] for row in range(30)]
        gains = [np.linalg.slogdet(np.eye(5) + rows.T @ rows)[1] for rows in grown]
        taken.append(max((row for row in range(30) if row not in taken), key=gains.__getitem__))
    assert pivots(features, 2, 4) == taken[2:]


def test_calls_cover_a_posterior_only_if_they_reach_both_tails():
    assert on_a_line(-2.6, -1, -0.5, 0, 0.5, 1, 2.6).sample.cover.is_whole
    lopsided = on_a_line(-2.6, -1, -0.5, 0, 0.5, 1).sample.cover
    assert lopsided.strays and lopsided.has_open_tail
    # The region is 25 % wider than the calls, so it ends at 1.45.
    assert lopsided.outside.mean() == pytest.approx(stats.norm.sf(1.45), abs=0.002)


def test_a_tail_that_keeps_a_run_going_gets_a_call():
    """One call lies far out in each tail: too far to speak for it, though not for the very end."""
    places = (-3.72, -1, -0.5, 0, 0.5, 1, 3.72)
    state = on_a_line(*places)
    assert state.sample.cover.has_open_tail
    aimed = in_open_tails(Round(state, [Need.COVERAGE], 8, 0.05, SEED), GAUSSIAN[:0])
    assert on_a_line(*places, *aimed[:, 0]).sample.cover.is_whole


def test_calls_go_to_the_gap_between_answers_and_failures():
    objective = objective_of(lambda x: x if x[0] < 1 else [np.nan], flat_prior((-9, 9)))
    state = fitted_state(objective, np.array([-2.5, -2, -1, -0.5, 0, 0.4, 1.6, 2.5])[:, None])
    aimed = at_walls(Round(state, [Need.ACCURACY], 12, 0.05, SEED), GAUSSIAN[:0])
    assert len(aimed) and ((aimed > 0.4) & (aimed < 1.6)).all()


def test_calls_go_to_the_gap_across_which_a_cliff_rises():
    objective = objective_of(lambda x: x + 0.8 * (x > 0.5), flat_prior((-9, 9)))
    places = np.append(np.linspace(-3, 0.2, 22), np.linspace(0.8, 3, 14))
    aimed = on_steps(
        Round(fitted_state(objective, places[:, None]), [Need.ACCURACY], 12, 0.05, SEED),
        GAUSSIAN[:0],
    )
    assert len(aimed) and ((aimed > 0.2) & (aimed < 0.8)).all()


@pytest.mark.parametrize("kink", [0, 0.3])
def test_a_far_point_is_suspect_only_where_the_fit_is_unsure(kink):
    objective = objective_of(lambda x: x + kink * np.abs(x), flat_prior((-20, 20)))
    state = fitted_state(objective, np.linspace(-2, 2, 7)[:, None])
    aimed = at_suspects(Round(state, [Need.ACCURACY], 12, 0.05, SEED), GAUSSIAN[:0])
    assert bool(len(aimed)) == bool(kink) and (np.abs(aimed) > 3).all()


def test_calls_keep_their_weight_as_far_down_as_the_posterior_reaches():
    """95 % lie within a Δχ² of 6 for a Gaussian, and of 9.5 for exp(-|x|)."""
    points, edges = SEED.rng("cone").normal(0, np.linspace(0, 4, 60), (2, 60)).T, []
    for residuals in (lambda x: x, lambda x: x * (4 / (x @ x + 0.1)) ** 0.25):
        objective = objective_of(residuals, flat_prior((-12, 12), (-12, 12)))
        state = fitted_state(objective, points)
        edges.append(goal_for(objective).weigh(state, SEED).scale.edge)
    assert edges[1] > 1.1 * edges[0]


@pytest.mark.parametrize(("rows", "length"), [(60, 1), (8, 9)])
def test_replicates_give_the_noise_of_a_model(rows, length):
    """A residual of 5 turns noise of 0.02 into 0.2 in χ²."""
    rng = SEED.rng("noise")
    objective = objective_of(lambda x: [*banana(x), 5 + 0.02 * rng.normal()], PLANE)
    state = fitted_state(objective, rng.normal([0, 1], 1, (30, 2)))
    core = state.sample.draws.core
    replicates = [
        objective(np.vstack([x, replicates_of(x, length, core, PLANE, rng)])) for x in core[:rows]
    ]
    assert scatter(replicates, state.fit, PLANE) == pytest.approx(0.2, rel=0.4)
    assert scatter([row[:2] for row in replicates[:2]], state.fit, PLANE) is None


@pytest.mark.parametrize("tilt", [0.05, 0.3])
def test_a_tilt_of_ln_p_is_scored_as_the_shift_that_it_makes(tilt):
    """exp(tilt x) moves a standard normal by `tilt`."""
    rng = SEED.rng("tilt")
    sample = rng.normal(size=(20_000, 2))
    heights = -np.square(points := sample[:80]).sum(axis=1) / 2
    errors = Errors.between(heights + tilt * points[:, 0], heights, DepthScale(0.0, 6.0))
    assert Sensitivity(Marginals(sample)).shift(errors, points, rng) == pytest.approx(tilt, rel=0.3)


@pytest.mark.parametrize("batch", [1, 8])
@pytest.mark.parametrize("left", [1, 5, 13, 40, np.inf])
def test_a_round_keeps_to_the_budget_and_fills_its_batch(left, batch):
    size = Aim(0.05, 1, batch).round_size(on_a_line(-2, -1, 0, 0.5, 1, 2), Budget(60, left))
    assert 0 < size <= left and (size % batch == 0 or size == left)
