"""The trust region on standard functions (Moré, Garbow & Hillstrom 1981)."""

import numpy as np
import pytest
from steps import SEED, flat_prior, likelihoods_about, objective_of

from cobaya_dali.optimize.direct import DirectModel, Surface
from cobaya_dali.optimize.local_regression import LocalRegression
from cobaya_dali.optimize.multistart import Region, Starts, next_start
from cobaya_dali.optimize.trust_region import trust_region


def rosenbrock(x):
    return 10 * np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def beale(x):
    return 10 * (np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4)))


def powell_singular(x):
    a, b, c, d = x
    return 10 * np.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def badly_scaled(x):
    return [(x[0] - 3e5) / 1e3, (x[1] - 2e-6) / 1e-8, (x[0] * x[1] - 0.6) / 0.01]


def climbed(objective, start, *, black_box=False, tolerance=0.01, **options):
    (centre,), prior = objective(np.array([start], dtype=float)), objective.prior
    surface = Surface(
        objective, likelihoods_about(centre, black_box=black_box), objective.background
    )
    model = DirectModel.from_probes(surface, centre, np.diag(0.01 * prior.widths))
    model, _, reached = trust_region(objective, model, tolerance, **options)
    return model.centre, reached


@pytest.mark.parametrize(
    ("residuals", "start", "bounds", "most"),
    [
        (rosenbrock, [-1.2, 1], [(-5, 5)] * 2, 40),
        (beale, [1, 1], [(-5, 5)] * 2, 40),
        (powell_singular, [3, -1, 0, 1], [(-5, 5)] * 4, 80),
        (badly_scaled, [1e4, 1e-7], [(0, 1e6), (0, 1e-5)], 40),
    ],
)
def test_it_finds_a_zero_of_the_residuals_in_few_calls(residuals, start, bounds, most):
    objective = objective_of(residuals, flat_prior(*bounds))
    peak, reached = climbed(objective, start)
    assert reached and -2 * peak.loglikes.sum() < 0.1 and objective.cache.paid <= most


def test_it_follows_a_valley_from_chi2_alone():
    objective = objective_of(rosenbrock, flat_prior((-5, 5), (-5, 5)))
    peak, reached = climbed(objective, [-1.2, 1], black_box=True)
    assert reached and -2 * peak.loglikes.sum() < 1 and objective.cache.paid < 300


def test_it_stops_on_a_bound():
    """With x ≤ 0.5, Rosenbrock's minimum is at (0.5, 0.25)."""
    peak, _ = climbed(objective_of(rosenbrock, flat_prior((-2, 0.5), (-5, 5))), [-1.2, 1])
    np.testing.assert_allclose(peak.point, [0.5, 0.25], atol=0.005)


def test_it_goes_round_failures():
    def residuals(x):
        return rosenbrock(x) if x[1] > -0.2 else [np.nan] * 2

    peak, _ = climbed(objective_of(residuals, flat_prior((-5, 5), (-5, 5))), [-1.2, 1])
    np.testing.assert_allclose(peak.point, 1, atol=0.1)


def test_it_leaves_the_reserve_and_says_that_it_has_not_arrived():
    objective = objective_of(powell_singular, flat_prior(*[(-5, 5)] * 4), limit=30)
    assert not climbed(objective, [3, -1, 0, 1], reserve=22)[1] and objective.remaining >= 22


def test_a_geometry_point_leaves_the_line_on_which_all_calls_lie():
    objective = objective_of(lambda x: x, flat_prior((-50, 50), (-50, 50)))
    centre, *_ = objective(np.outer([0, 1, -1, 2], [1.0, 1.0]))
    surface = Surface(objective, likelihoods_about(centre), objective.background)
    (x, y), *_ = DirectModel.from_calls(surface, centre, np.ones(2)).geometry(failing=False)
    assert abs(x - y) > 1 and abs(x + y) < 0.1 * abs(x - y)
    objective(np.array([[x, y], [-x, -y]]))
    assert not DirectModel.from_calls(surface, centre, np.ones(2)).geometry(failing=False)


def test_a_local_regression_finds_the_slopes_and_curvatures_of_a_quadratic():
    moves = np.vstack([[0, 0], 3 * SEED.rng("moves").normal(size=(14, 2))])
    x, y = moves.T
    local = LocalRegression.fitted(moves, (x - 0.5 * y + 0.01 * x * y + 0.02 * y**2)[:, None])
    np.testing.assert_allclose(local.slopes[:, 0], [1, -0.5], atol=0.02)
    np.testing.assert_allclose(local.curvatures[..., 0], [[0, 0.005], [0.005, 0.02]], atol=0.003)


def test_the_multi_start_hands_out_the_highest_first_and_keeps_to_its_draws():
    objective = objective_of(lambda x: x, prior := flat_prior((-5, 5), (-5, 5)))
    starts, heights = Starts(Region(prior.pdfs), size=10, draws=2, most=3), []
    while (found := next_start(starts, objective, lambda w, _: np.ones(len(w)), SEED))[0]:
        heights.append(found[0].height)
        starts = found[1]
    first = sorted((call.height for call in objective.calls[:10]), reverse=True)
    assert heights[:3] == first[:3] and len(heights) == 6 and objective.cache.paid == 20
    # A Latin hypercube has one point in each tenth of each axis.
    assert sorted(int(call.point[0] + 5) for call in objective.calls[:10]) == list(range(10))
