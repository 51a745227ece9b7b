"""The quadratic forms inside functions of numpy and scipy, whose own steps no tape sees."""

import numpy as np
from scipy.linalg import solve_triangular

from cobaya_dali.arrays import Array
from cobaya_dali.reading.forms import Form, Linear
from cobaya_dali.reading.linear import array_of
from cobaya_dali.reading.tape import Step, Value


def onto(weights: Array, shape: tuple[int, ...]) -> Array:
    """The weights of an operand of that `shape`, which was broadcast to theirs."""
    if weights.size == np.prod(shape, dtype=int):
        return weights.reshape(shape)
    weights = np.broadcast_to(weights, np.broadcast_shapes(weights.shape, shape))
    padded = (1,) * (weights.ndim - len(shape)) + shape
    axes = tuple(axis for axis, length in enumerate(padded) if length == 1)
    return weights.sum(axis=axes).reshape(shape)


def weighted(weights: Array, numbers: Array) -> Array:
    """A number that is not summed may be NaN."""
    return np.where(weights == 0, 0.0, weights * numbers)


def diagonal(base: Value, weights: Array) -> Form:
    terms = weighted(weights.ravel(), array_of(base).ravel() ** 2)
    return Form(base, (Linear("scale", weights.ravel()),), (), terms)


def uniform(weight: float, like: Value) -> Linear:
    return Linear("scale", np.full(np.size(like.it), weight))


def of_logpdf(step: Step, weights: Array) -> list[Form]:
    """Of scipy's `norm` and `multivariate_normal`, frozen or not."""
    owner, *given = (value.it for value in step.operands)
    x, *given = [step.keywords["x"]] if "x" in step.keywords else given
    kind, keywords = type(getattr(owner, "dist", owner)).__name__, dict(step.keywords)
    if kind == "norm_gen":
        given, keywords = getattr(owner, "args", given), getattr(owner, "kwds", keywords)
        named = dict(zip(("loc", "scale"), given, strict=False)) | keywords
        z = (np.asarray(x) - np.asarray(named.get("loc", 0))) / np.asarray(named.get("scale", 1))
        scales = np.broadcast_to(-weights / 2, z.shape).ravel()
        return [Form(Value(z), (Linear("scale", scales),), (), scales * z.ravel() ** 2)]
    if not kind.startswith("multivariate_normal") or weights.size != 1:
        return []
    named = dict(zip(("mean", "cov"), given, strict=False)) | keywords
    named = {"mean": owner.mean, "cov": owner.cov} if kind.endswith("frozen") else named
    offset = np.ravel(x) - np.ravel(0 if named.get("mean") is None else named["mean"])
    covariance = named.get("cov", 1)
    covariance = np.asarray(getattr(covariance, "covariance", covariance), dtype=float)
    if covariance.ndim < 2:
        covariance = np.diag(np.broadcast_to(covariance, offset.shape))
    # Not scipy's own whitening, whose eigenvectors jump about as the covariance changes.
    z = solve_triangular(np.linalg.cholesky(covariance), offset, lower=True)
    weight = -weights.item() / 2
    return [Form(Value(z), (uniform(weight, Value(z)),), (), weight * z**2)]


def of_variance(step: Step, weights: Array) -> list[Form]:
    """Of numpy's `var`, or the square of its `std`, over a whole array."""
    numbers = array_of(step.operands[0]).ravel()
    weight = weights.item() / (len(numbers) - step.keywords.get("ddof", 0))
    return [diagonal(Value(numbers - numbers.mean()), np.full(len(numbers), weight))]


def of_length(step: Step, weights: Array) -> list[Form]:
    """Of the square of a function that gives a length; none for any other."""
    name, (first, *others) = step.name, step.operands
    if name == "mahalanobis":
        offset, matrix = Value(array_of(first) - array_of(others[0])), array_of(others[1])
        left, right = uniform(weights.item(), offset), Linear("times", matrix)
        return [Form(offset, (left,), (right,), np.ravel(weights * step.result**2))]
    if name == "std":
        return of_variance(step, weights)
    if name == "norm" and (axis := step.keywords.get("axis")) is not None:
        weights = weights if step.keywords.get("keepdims") else np.expand_dims(weights, axis)
    parts = {"abs": [first], "norm": [first], "hypot": [first, *others[:1]]}.get(name, [])
    if parts and np.iscomplexobj(first.it):
        parts = [Value(np.array([np.real(first.it), np.imag(first.it)]))]
    shapes = [np.shape(part.it) for part in parts]
    spread = (onto(weights + np.zeros(shape), shape) for shape in shapes)
    return list(map(diagonal, parts, spread))
