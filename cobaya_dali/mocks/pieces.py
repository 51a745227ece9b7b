"""From a fit's terms and the priors that count, to the pieces of an experiment."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core import blocks
from cobaya_dali.evaluate.objective import Call, highest
from cobaya_dali.fit.differences import anchored_at
from cobaya_dali.fit.expansion import Regression
from cobaya_dali.fit.fitter import Fit
from cobaya_dali.fit.model_selection import best_regression
from cobaya_dali.fit.part import Part
from cobaya_dali.fit.residuals import Residuals
from cobaya_dali.fit.terms import Terms
from cobaya_dali.likelihoods.adapters import Adapter
from cobaya_dali.mocks.experiment import Experiment, Piece
from cobaya_dali.mocks.shifted import Shifted, like_a_gaussian
from cobaya_dali.mocks.varying import Reference, Varying
from cobaya_dali.mocks.vectors import Vectors
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import Mocks

OPAQUE = "shows nothing but its ln L"
NO_SQUARES = "has more than a sum of squares, such as the ln det of a covariance that varies"
VARYING_WEIGHTS = "divides by errors that vary with the parameters"
NO_DENSITY = "has `modes` but no measured covariance, so it is no density of any data"
NO_GAUSSIAN = "is no Gaussian"


def experiment_of(
    fit: Fit, prior: Prior, adapters: Mapping[str, Adapter], cloud: Array
) -> Experiment:
    """It is made to hold over the `cloud` (N, p) of points, which the prior must allow."""
    pieces = list(_of_priors(prior, cloud))
    for terms in fit.stages:
        likelihoods = terms.fitter.likelihoods
        for part in terms.parts:
            for spec in (spec for spec in likelihoods.specs if spec.name in part.terms):
                own, flaw = likelihoods.residuals.get(spec.name), OPAQUE
                if own and own.frame is None:
                    pieces += _shifted(own, part, terms, adapters.get(spec.name), cloud)
                    continue
                if own and own.frame:
                    data, flaw = own.frame.observed, NO_DENSITY
                    if data.root is not None or (data.modes == 1).all():
                        pieces.append(_varying(own, part, terms, cloud))
                        continue
                pieces.append(like_a_gaussian(spec.name, part.terms[spec.name].chi2, cloud, flaw))
    return Experiment(pieces)


def _of_priors(prior: Prior, cloud: Array) -> Iterator[Piece]:
    for name in prior.counted:
        if piece := _of_prior(prior.counting([name]), cloud):
            yield piece


def _of_prior(prior: Prior, cloud: Array) -> Piece | None:
    """Of the one prior that counts, unless it is flat. A cut is left to the minimiser."""
    if not (counted := prior.counted_chi2(cloud)):
        return None
    ((name, values),) = counted.items()
    if not np.ptp(values):
        return None

    @np.errstate(all="ignore")
    def chi2(points: Array) -> Array:
        return prior.counted_chi2(points)[name]

    piece = like_a_gaussian(name, chi2, cloud, NO_GAUSSIAN)
    if piece.rest and piece.rest(cloud).std() > Mocks.STILL_REST:
        return piece
    return replace(piece, rest=None, flaw=None, stands_in=False)


def _shifted(
    own: Residuals, part: Part, terms: Terms, adapter: Adapter | None, cloud: Array
) -> Iterator[Shifted]:
    """Of a constant covariance, or of what was read. A spare residual is the root of the rest."""
    size = len(own.differences("paper").anchor)
    if block := part.block:
        rows, term = block
        coefficients = term.tensor.reshape(-1, len(rows))

        def features(points: Array) -> Array:
            amplitudes = np.column_stack([term.linear(points), np.ones(len(points))])
            return (term.basis.at(points)[..., None] * amplitudes[:, None]).reshape(
                -1, len(coefficients)
            )

    else:
        rows, features = np.arange(size), part.fit.basis.at
        coefficients = part.fit.coefficients(own.differences("paper").whole(terms.calls))
    is_spare = rows >= size - (adapter.SPARE if adapter else 1)
    roots = coefficients[:, is_spare]

    def rest(points: Array) -> Array:
        return np.square(features(points) @ roots).sum(axis=1)

    def at_call(call: Call) -> Array:
        return own.paper_residuals(call)[rows[~is_spare]]

    some = terms.calls[:: len(terms.calls) // Mocks.TESTS + 1]
    data = max(int(np.sum(np.abs(at_call(call)) > Mocks.MASKED)) for call in some)
    integrated = adapter.integrated if adapter else own.first.get(f"{own.name}/integrated", 0)
    data -= 0 if part.place else int(integrated)
    vectors = Vectors.of(features, coefficients[:, ~is_spare], cloud)
    piece = Shifted(own.name, vectors, None, at_call, rows[~is_spare], data)
    if own.is_read and (scatter := _scatter_of_weights(own.name, terms)) > Mocks.STILL_REST:
        piece = replace(piece, flaw=VARYING_WEIGHTS, scatter=scatter)
    yield piece
    if rest(cloud).std() > Mocks.STILL_REST:
        yield like_a_gaussian(own.name, rest, cloud, NO_SQUARES)


def _scatter_of_weights(name: str, terms: Terms) -> float:
    """Of their ln det over the posterior's calls. A residual that is 0 shows no weight."""
    assert terms.training
    near = np.arange(len(terms.calls))[terms.training.near][-Mocks.PILOT :]
    records = [terms.calls[row].record() for row in near]
    counts = np.array([np.count_nonzero(record[f"{name}/squares"]) for record in records])
    ln_dets = np.array([record[f"{name}/ln_det"] for record in records])
    return float(np.std(ln_dets[counts == counts.max()]))


def _varying(own: Residuals, part: Part, terms: Terms, cloud: Array) -> Varying:
    assert own.frame and terms.training and isinstance(part.fit, Regression)
    training, calls = terms.training, terms.calls
    mean, covariance = own.moments(centre := highest(calls))
    reference = Reference(mean, blocks.cholesky(covariance), own.frame.observed)
    pairs = (reference.expanded(*own.moments(call)) for call in calls)
    residuals, natural = map(np.array, zip(*pairs, strict=True))
    is_small = covariance.size <= Mocks.FEW_NUMBERS
    residuals = residuals[:, :0] if is_small else residuals
    anchored = anchored_at(np.hstack([residuals, natural]), calls.index(centre))
    options = replace(part.fit.options, warm=None, enough=Mocks.ENOUGH / anchored.shape[1] ** 0.5)
    fit = best_regression(training.points, training.weights, anchored, options)
    halves = np.hsplit(fit.coefficients(anchored), [residuals.shape[1]])
    deviance = None if is_small else Vectors.of(fit.basis.at, halves[0], cloud)
    parameters = Vectors.of(fit.basis.at, halves[1], cloud)
    has_mean = bool(natural[:, : mean.size].any())
    return Varying(own.name, reference, deviance, parameters, own.moments, has_mean)
