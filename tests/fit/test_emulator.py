"""The fit of a theory's products, against the functions that made them."""

import numpy as np
from support import SHIFT

from cobaya_dali.fit.emulator import Layout, fit_products
from cobaya_dali.fit.expansion import FitOptions


def spectrum(points):
    x, y = points.T
    return np.outer(x + x * y / 3 + y**3 / 20, np.linspace(-1, 1, 8))


def test_a_product_that_is_pure_noise_costs_the_others_nothing():
    rng = np.random.default_rng(SHIFT)
    points, new = rng.normal(size=(2, 25, 2))
    values = np.column_stack([spectrum(points), rng.exponential(size=25)])
    layout = Layout(np.repeat([0, 1], [8, 1]), np.repeat([8**-0.5, 1], [8, 1]))
    options = FitOptions(np.arange(2), np.zeros(2, dtype=bool), enough=1e-3)
    fit = fit_products(points, np.ones(25), values, layout, options)
    np.testing.assert_allclose(fit.polynomial()(new)[:, :8], spectrum(new), atol=0.01)
