"""The papers' method: `form: paper` with `refine: false`."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.optimize import minimize
from support import (
    DECAY_BOUNDS,
    DECAY_DATA,
    TAYLOR,
    T,
    decay,
    decay_input,
    decay_loglike,
    gaussian_input,
    grid,
    hollow,
    hollow_loglike,
    overlap,
)

from cobaya_dali import build

CORNER = (2**-0.25, 2**-0.25)
POINTS = np.random.default_rng(0).uniform([0.7, 1.2], [1.3, 2.8], size=(20, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("power", "fiducial", "expected"),
    [
        (2, (1, 0), [0.204, 0.885, 0.885, 0.885]),
        (4, (1, 0), [0.218, 0.232, 0.226, 0.892]),
        (4, CORNER, [0.106, 0.156, 0.239, 0.892]),
    ],
)
def test_overlaps_of_the_ring_and_the_box(power, fiducial, expected):
    found = [
        overlap(build(hollow(power, fiducial), order=k, **TAYLOR), power) for k in (1, 2, 3, 4)
    ]
    np.testing.assert_allclose(found, expected, atol=0.005)


@pytest.mark.parametrize("form", ["resummed", "auto"])
@pytest.mark.parametrize(("power", "fiducial"), [(2, (1, 0)), (4, (1, 0)), (4, CORNER)])
def test_the_resummed_form_is_exact_on_them(power, fiducial, form):
    surrogate = build(hollow(power, fiducial), order=power, form=form, refine=False)
    points, _ = grid([(-2, 2)] * 2, 20)
    points = points[(points**power).sum(axis=1) > 0.2]
    np.testing.assert_allclose(surrogate.loglike(points), hollow_loglike(points, power), atol=1e-6)


class RandomPolynomials:
    """A mean and a dense covariance of a given degree in three parameters."""

    def __init__(self, seed, degree):
        rng = np.random.default_rng(seed)
        self.powers = np.array(
            [e for e in product(range(degree + 1), repeat=3) if 0 < sum(e) <= degree]
        )
        root = rng.normal(size=(6, 12))
        self.base = root @ root.T / 12 + np.eye(6)
        terms = 0.1 * rng.normal(size=(len(self.powers), 6, 6))
        self.terms, self.means = (
            terms + terms.swapaxes(1, 2),
            rng.normal(size=(len(self.powers), 6)),
        )

    def truncated(self, point, order=99):
        monomials = np.prod(np.asarray(point) ** self.powers, axis=1) * (
            self.powers.sum(1) <= order
        )
        return monomials @ self.means, self.base + np.tensordot(monomials, self.terms, 1)

    def input(self):
        return gaussian_input(
            dict.fromkeys("abc", (-1, 1)),
            mean=lambda a, b, c: self.truncated([a, b, c])[0],
            covariance=lambda a, b, c: self.truncated([a, b, c])[1],
            fiducial=dict.fromkeys("abc", 0),
        )


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize(("seed", "degree"), [(0, 2), (1, 3), (2, 4), (3, 4)])
def test_any_order_agrees_with_the_trace_formula(seed, degree, order):
    model = RandomPolynomials(seed, degree)
    surrogate, inverse = build(model.input(), order=order, **TAYLOR), np.linalg.inv(model.base)
    for point in np.random.default_rng(seed).uniform(-0.5, 0.5, size=(10, 3)):
        mean, covariance = model.truncated(point, order)
        change = inverse @ (covariance - model.base)
        expected = -mean @ inverse @ mean / 2 - np.trace(change @ change) / 4
        assert surrogate.loglike(point) == pytest.approx(expected, rel=1e-6)
    linear = [np.flatnonzero((model.powers == row).all(axis=1))[0] for row in np.eye(3)]
    slopes = inverse @ model.terms[linear]
    fisher = (
        model.means[linear] @ inverse @ model.means[linear].T
        + np.einsum("aij,bji->ab", slopes, slopes) / 2
    )
    np.testing.assert_allclose(surrogate.fisher, fisher, atol=1e-6 * fisher.max())


@pytest.mark.slow
@pytest.mark.parametrize("form", ["paper", "deviance", "resummed"])
@pytest.mark.parametrize("data", [{"fiducial": {"a": 1, "b": 2}}, {"data": DECAY_DATA}])
def test_diagonal_block_and_dense_input_give_one_answer(form, data):
    def variances(a, b):
        return 0.02 * (1 + a * T + 0.1 * b**2)

    def stacked(a, b):
        return variances(a, b).reshape(-1, 2, 1) * np.eye(2)

    layouts = [variances, stacked, lambda a, b: block_diag(*stacked(a, b))]
    values = [
        build(
            gaussian_input(DECAY_BOUNDS, mean=decay, covariance=c, **data), form=form, refine=False
        ).loglike(POINTS)
        for c in layouts
    ]
    # For one measured vector the papers' form also squares the empty off-diagonal entries of D.
    for other in values[1:]:
        np.testing.assert_allclose(other, values[0], rtol=1e-5, atol=1e-5)


def test_modes_count_as_repeated_data():
    many = gaussian_input(
        {"a": (0.1, 3)}, covariance="lambda a: np.full(30, a**3)", fiducial={"a": 1}
    )
    one = gaussian_input(
        {"a": (0.1, 3)}, covariance="lambda a: [a**3]", modes=30, fiducial={"a": 1}
    )
    points = np.linspace(0.5, 2, 7)[:, None]
    np.testing.assert_allclose(
        *(build(i, **TAYLOR).loglike(points) for i in (many, one)), atol=1e-5
    )


@pytest.mark.slow
@given(
    units=st.sampled_from([1e-9, 1.0, 1e9]),
    origin=st.sampled_from([0.0, 2.0, -50.0]),
    seed=st.integers(0, 100),
    swapped=st.booleans(),
)
def test_units_origin_and_order_do_not_matter(units, origin, seed, swapped):
    rows = np.random.default_rng(seed).permutation(len(T))
    bounds = {"a": (0, 3), "b": (-origin * units, (8 - origin) * units)}
    moved = gaussian_input(
        dict(reversed(bounds.items())) if swapped else bounds,
        mean=lambda a, b: decay(a, b / units + origin)[rows],
        covariance=lambda a: (0.04 * (1 + a * T))[rows],
        fiducial={"a": 1, "b": (2 - origin) * units},
    )
    plain = gaussian_input(
        DECAY_BOUNDS, mean=decay, covariance=lambda a: 0.04 * (1 + a * T), fiducial={"a": 1, "b": 2}
    )
    points = (POINTS - [0, origin]) * [1, units]
    found = build(moved, **TAYLOR).loglike(points[:, ::-1] if swapped else points)
    np.testing.assert_allclose(found, build(plain, **TAYLOR).loglike(POINTS), rtol=1e-5)
    assert (found <= 0).all()


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("bounds", [{"a": (1, 3), "b": (0, 8)}, {"a": (0, 1), "b": (2, 8)}])
def test_a_fiducial_on_a_bound_is_called_once_and_only_inside(bounds, order):
    seen = []

    def mean(a, b):
        seen.append((a, b))
        return decay(a, b)

    common = {"covariance": [0.04] * 20, "fiducial": {"a": 1, "b": 2}}
    surrogate = build(gaussian_input(bounds, mean=mean, **common), order=order, **TAYLOR)
    free = build(gaussian_input(DECAY_BOUNDS, mean=decay, **common), order=order, **TAYLOR)
    np.testing.assert_allclose(surrogate.loglike(POINTS), free.loglike(POINTS), rtol=1e-4)
    low, high = np.transpose(list(bounds.values()))
    assert ((low <= seen) & (seen <= high)).all()
    assert len(set(seen)) == len(seen) == surrogate.n_calls


def test_given_steps_are_used():
    seen = set()

    def mean(a, b):
        seen.add((round(a, 9), round(b, 9)))
        return decay(a, b)

    info = gaussian_input(
        DECAY_BOUNDS, mean=mean, covariance=[0.04] * 20, fiducial={"a": 1, "b": 2}
    )
    build(info, order=1, steps={"a": 0.1, "b": "2.5e-1"}, **TAYLOR)
    assert seen == {(1, 2), (1.1, 2), (0.9, 2), (1, 2.25), (1, 1.75)}


def test_data_are_expanded_at_the_peak_with_the_exact_value():
    surrogate = build(decay_input(), **TAYLOR)
    best = minimize(lambda x: -decay_loglike(x[None])[0], [1, 2], method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(surrogate.centre, best.x, atol=5e-3)
    assert surrogate.loglike(surrogate.centre) == pytest.approx(-best.fun, abs=1e-3)
    assert surrogate.verdict == "unchecked" and surrogate.n_calls < 60


def test_the_peak_heeds_bounds_and_gaussian_priors():
    info = decay_input()
    info["params"] = {
        "a": {"prior": {"dist": "norm", "loc": 0.6, "scale": 0.05}},
        "b": {"prior": [3, 8]},
    }
    best = minimize(
        lambda a: ((a[0] - 0.6) / 0.05) ** 2 / 2 - decay_loglike(np.array([[a[0], 3]]))[0], [1]
    )
    np.testing.assert_allclose(build(info, **TAYLOR).centre, [best.x[0], 3], atol=1e-3)


def test_a_noisy_model_gets_long_steps():
    def noisy(a, b):
        return decay(a, b) + 1e-4 * np.sin(1e7 * (a + 3 * b) * (1 + T))

    common = {"covariance": [1e-4] * 20, "fiducial": {"a": 1, "b": 2}}
    rough, clean = (
        build(gaussian_input(DECAY_BOUNDS, mean=m, **common), **TAYLOR) for m in (noisy, decay)
    )
    np.testing.assert_allclose(rough.fisher, clean.fisher, rtol=0.05)
