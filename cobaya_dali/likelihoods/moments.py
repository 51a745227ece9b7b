"""The moments of a Gaussian likelihood, as users give them and as the core takes them."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from cobaya_dali.arrays import Array
from cobaya_dali.core import blocks
from cobaya_dali.core.gaussian import Observed
from cobaya_dali.errors import DALIError, PointError
from cobaya_dali.files.store import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class Moments:
    """What a likelihood's `moments(**params)` method returns.

    covariance: shape (n,) for a diagonal one, (n, n) for a dense one or (b, k, k) for blocks.
    mean, data: n values each; zero by default.
    modes: how many independent modes each block stands for; one number or b of them.
    data_covariance: the measured covariance of those modes, shaped like `covariance`.
    constant_covariance: set it where no parameter changes the covariance, to save work.
    """

    covariance: ArrayLike
    mean: ArrayLike | None = None
    data: ArrayLike | None = None
    modes: ArrayLike = 1.0
    data_covariance: ArrayLike | None = None
    constant_covariance: bool = False


@dataclass(frozen=True, eq=False)
class Model:
    """A `mean` (b, k), and a `covariance` (b, k, k) with its Cholesky factor."""

    mean: Array
    covariance: Array
    lower: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Checked(Moments):
    """Moments that come with their `model`, so that no covariance is factorised twice."""

    model: Model


def read_model(moments: Moments, earlier: Model | None = None) -> Model:
    """Check the model's moments; a constant covariance is taken from the `earlier` ones."""
    if isinstance(moments, Checked) and moments.covariance is moments.model.covariance:
        return replace(
            moments.model, mean=_per_datum(moments.mean, moments.model.covariance, "mean")
        )
    if earlier is not None and moments.constant_covariance:
        covariance, lower = earlier.covariance, earlier.lower
    else:
        covariance = blocks.as_blocks(_finite(moments.covariance, "covariance"))
        if earlier is not None and covariance.shape != earlier.covariance.shape:
            raise DALIError("The covariance changes its shape with the parameters. Keep it fixed.")
        lower = blocks.cholesky(covariance)
        if np.isnan(lower).any():
            raise PointError("the covariance is not positive definite")
    return Model(_per_datum(moments.mean, covariance, "mean"), covariance, lower)


def read_data(moments: Moments, model: Model) -> Observed:
    scatter = None
    try:
        data = _per_datum(moments.data, model.covariance, "data")
        if moments.data_covariance is not None:
            what = "measured covariance"
            scatter = blocks.as_blocks(_finite(moments.data_covariance, what), what)
    except PointError as error:
        raise DALIError(f"The data cannot be used: {error}. Remove such entries.") from error
    if scatter is not None and scatter.shape != model.covariance.shape:
        raise DALIError(
            f"The measured covariance holds blocks of shape {scatter.shape} and the "
            f"model's of {model.covariance.shape}. They must agree."
        )
    modes = real_array(moments.modes, "option `modes`").ravel()
    if modes.size not in (1, len(data)) or not (np.isfinite(modes) & (modes > 0)).all():
        raise DALIError(
            f"`modes` must be one positive number, or {len(data)} of them: one for each block."
        )
    return Observed.with_scatter(data, np.resize(modes, len(data)), scatter)


def real_array(value: ArrayLike, what: str) -> Array:
    """A copy, because a model may fill the same buffer at its next call."""
    try:
        array = np.asarray(value)
        if not (np.iscomplexobj(array) and array.imag.any()):
            return np.array(array.real, dtype=float)
    except (TypeError, ValueError) as error:
        raise DALIError(f"The {what} is no array of numbers: {error}") from error
    raise DALIError(
        f"The {what} is complex. Give the real and the imaginary parts as separate values, as in "
        "np.concatenate([z.real, z.imag]), with a variance for each."
    )


def _finite(value: ArrayLike, what: str) -> Array:
    array = real_array(value, what)
    if not np.isfinite(array).all():
        raise PointError(f"the {what} holds NaN or infinity")
    return array


def _per_datum(value: ArrayLike | None, covariance: Array, what: str) -> Array:
    shape = covariance.shape[:2]
    if value is None:
        return np.zeros(shape)
    array, count = _finite(value, what), shape[0] * shape[1]
    if array.shape != shape and not (array.size == count and array.squeeze().ndim <= 1):
        raise DALIError(
            f"The {what} has shape {array.shape}, but the covariance describes {count} values. "
            "They must agree."
        )
    return array.reshape(shape)


def observed_record(name: str, data: Observed) -> Record:
    root = {} if data.root is None else {f"{name}/data_root": data.root}
    return {f"{name}/data": data.mean, f"{name}/modes": data.modes, **root}


def observed_in(record: Record, name: str) -> Observed:
    return Observed(
        record[f"{name}/data"], record[f"{name}/modes"], record.get(f"{name}/data_root")
    )
