"""Every column that Cobaya's own chain would have, by its names."""

from collections.abc import Mapping, Sequence

import numpy as np
from cobaya.model import Model

from cobaya_dali.arrays import Array
from cobaya_dali.evaluate.objective import Call, points_of
from cobaya_dali.posterior.functions import as_column
from cobaya_dali.posterior.prior import Prior


def exact_columns(model: Model, prior: Prior, calls: Sequence[Call]) -> dict[str, Array]:
    """At answered `calls`, from their own values."""
    records = [call.record() for call in calls]
    loglikes = dict(zip(model.likelihood, np.transpose([c.loglikes for c in calls]), strict=True))
    derived = {
        name: as_column([record.get(f"derived/{name}", np.array(np.nan))[()] for record in records])
        for name in model.output_params
    }
    return columns_at(model, prior, points_of(calls), loglikes, derived)


def columns_at(
    model: Model,
    prior: Prior,
    points: Array,
    loglikes: Mapping[str, Array],
    derived: Mapping[str, Array],
) -> dict[str, Array]:
    """All but the weight. A likelihood that `loglikes` lacks has the value 0."""
    loglikes = {name: loglikes.get(name, np.zeros(len(points))) for name in model.likelihood}
    known = {name: np.full(len(points), np.nan) for name in model.output_params}
    known |= derived
    labels: dict[str, Array] = {}
    for name, like in model.likelihood.items():
        for label in {name, *like.type_list}:
            labels[f"chi2__{label}"] = labels.get(f"chi2__{label}", 0) - 2 * loglikes[name]
    known |= labels
    columns = dict(zip(prior.names, prior.wrapped(points).T, strict=True))
    columns |= {n: np.array(prior.derived(n, points, known), float) for n in model.derived_params}
    priors = dict(zip(model.prior, prior.parts(points), strict=True))
    columns |= {f"minuslogprior__{name}": -values for name, values in priors.items()}
    columns |= {f"chi2__{name}": -2 * values for name, values in loglikes.items()}
    columns["minuslogprior"] = -np.sum(list(priors.values()), axis=0)
    columns["chi2"] = -2 * np.sum(list(loglikes.values()), axis=0)
    return columns | {"minuslogpost": columns["minuslogprior"] + columns["chi2"] / 2}
