"""How a Gaussian likelihood answers a change of its data, which forecasts of bias need."""

from dataclasses import replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core import blocks
from cobaya_dali.core.polynomial import Polynomial
from cobaya_dali.core.surrogate import Response
from cobaya_dali.evaluate.objective import Call
from cobaya_dali.fit.derived import fit_columns, units_of
from cobaya_dali.fit.differences import anchored_at
from cobaya_dali.fit.expansion import Expansion, Regression
from cobaya_dali.fit.residuals import Residuals
from cobaya_dali.fit.training import Training
from cobaya_dali.likelihoods.adapters import Adapter
from cobaya_dali.tuning import Selection


def response_of(
    residuals: Residuals,
    adapter: Adapter,
    fit: Expansion,
    calls: list[Call],
    training: Training | None,
) -> Response | None:
    if residuals.frame is None:
        rows = residuals.differences("paper")
        if len(rows.anchor) > Selection.LARGEST_RESPONSE:
            return None
        pulls = adapter.pulls(fit.coefficients(rows.whole(calls)), residuals.first)
        return None if pulls is None else Response(Polynomial(fit.basis, pulls))
    if residuals.frame.lower.size > Selection.LARGEST_RESPONSE:
        return None
    data, means, precisions = residuals.frame.observed, [], []
    for mean, covariance in map(residuals.moments, calls):
        precision = np.linalg.inv(covariance) * data.modes[:, None, None]
        means.append((precision @ (mean - data.mean)[..., None]).ravel())
        precisions.append(blocks.pack(precision).ravel())

    def expanded(values: Array) -> Polynomial:
        if training and isinstance(fit, Regression):
            warm = None if fit.options.order else fit.options.warm
            options = replace(fit.options, order=None, enough=Selection.RESPONSE_ERROR, warm=warm)
            points, weights = training.points, training.weights
            return fit_columns(points, weights, values, options, Selection.RESPONSE_COMPRESSION)[0]
        coefficients = fit.coefficients(anchored_at(values, 0))
        return Polynomial.compressed(fit.basis, coefficients, 1e-9, units_of(values))

    return Response(expanded(np.array(means)), expanded(np.array(precisions)))
