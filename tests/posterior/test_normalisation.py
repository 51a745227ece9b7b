"""The normalisation of external priors, and the volume of natural coordinates."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from support import SHIFT

from cobaya_dali import DALIError
from cobaya_dali.posterior.natural import Natural
from cobaya_dali.posterior.normalisation import external_mass

BOX = {name: {"prior": [0, 2]} for name in "abcde"}
BOX["inner"] = {"value": "lambda a, b: np.hypot(a - 1, b - 0.3)"}


def mass_of(*functions, params=BOX):
    """For a posterior at a = b = c = d = e = 1."""
    priors = {f"prior_{k}": function for k, function in enumerate(functions)}
    held = SimpleNamespace(
        names=tuple("abcde"), params=params, priors=priors, draws=np.ones((1, 5))
    )
    return external_mass(held, np.random.default_rng(SHIFT), trusted=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("functions", "truth"),
    [
        ([], 1),
        (["lambda: 3"], np.exp(3)),
        (["lambda a: stats.norm.logpdf(a, 1, 1e-8) + 40"], np.exp(40) / 2),
        ([f"lambda {n}: 0 if abs({n} - 1) < 0.01 else -np.inf" for n in "abcde"], 1e-10),
        (["lambda a, b: 0 if a <= b else -1e30", "lambda b, c: 0 if b <= c else np.nan"], 1 / 6),
        (
            ["lambda a, b, c, d: -5e3 * ((a-1)**2 + (b-1)**2 + (c-1)**2 + (d-1)**2)"],
            (2 * np.pi * 1e-4) ** 2 / 16,
        ),
        (["lambda a, b: stats.norm.logpdf(a * b, 1, 1e-3)"], np.log(4) / 4),
        (["lambda a: stats.norm.logpdf(abs(a - 0.6), 0.4, 1e-6)"], 1),
        (["lambda a: -0.9 * np.log(a)"], 5 * 2**0.1),
    ],
)
def test_the_integral_is_right_within_its_error(functions, truth):
    found = mass_of(*functions)
    assert abs(found.log_z - np.log(truth)) <= 4 * found.error < 0.4


@pytest.mark.parametrize(
    ("family", "shape"),
    [("rel_breitwigner", {"rho": 1}), ("wrapcauchy", {"c": 0.3}), ("vonmises_line", {"kappa": 2})],
)
def test_families_that_scipy_draws_slowly_or_out_of_their_bounds(family, shape):
    own = {"loc": 0.5, "scale": 3} | shape
    params = BOX | {"a": {"prior": {"dist": family} | own}}
    found = mass_of("lambda a: np.where(a < 2, 0, -np.inf)", params=params)
    assert abs(found.log_z - getattr(stats, family)(**own).logcdf(2)) < 4 * found.error < 0.1


def test_a_prior_on_a_derived_input_is_integrated_over_the_sampled_ones():
    # The part of the ring that lies within the box is that above b = 0.
    share = 1 - np.arccos(0.3 / 0.7) / np.pi
    found = mass_of("lambda inner: stats.norm.logpdf(inner, 0.7, 0.003)")
    assert abs(found.log_z - np.log(2 * np.pi * 0.7 * share / 4)) < 4 * found.error < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        ("lambda a, b, c: 0 if (a-1)**2 + (b-1)**2 + (c-1)**2 < 1e-5 else -np.inf", "too narrow"),
        ("lambda a, b: np.logaddexp(-a, 50 - 1e14 * ((a-1)**2 + (b-1)**2))", "too narrow"),
        ("lambda a: -np.log(a)", "does not converge"),
        ("lambda a: -np.log(abs(a - 0.5))", "does not converge"),
        ("lambda a: __import__('math').log(a - 0.5)", "return -inf"),
    ],
)
def test_no_number_is_given_where_its_error_has_no_bound(function, cause):
    with pytest.raises(DALIError, match=f"prior_0 cannot be normalised.*{cause}"):
        mass_of(function)


@pytest.mark.parametrize(
    "pdf", [stats.cauchy(3, 100), stats.t(1.5, 0, 1e-3), stats.lognorm(3), stats.levy_l(0, 7)]
)
def test_a_prior_integrates_to_one_in_natural_coordinates(pdf):
    natural, (y, step) = Natural([pdf], [False]), np.linspace(-40, 40, 80_001, retstep=True)
    points, volume = natural.back(y[:, None])
    assert natural.stretched.all()
    assert pdf.pdf(points[:, 0]) @ np.exp(volume) * step == pytest.approx(1, abs=1e-3)
