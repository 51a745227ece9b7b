"""The derived parameters that a surrogate holds, by name."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.posterior.functions import as_column
from cobaya_dali.posterior.prior import Prior
from cobaya_dali.tuning import Resources


def quantity_of(
    surrogate: Surrogate, prior: Prior, name: str, chi2: Callable[[Array], dict[str, Array]]
) -> Density:
    """A sampled or derived parameter as a function of points. A periodic one is left unwrapped.

    `chi2` gives the χ² by likelihood and by type. An output that the surrogate lacks is NaN.
    """
    if name in prior.names:
        return lambda points: points[:, prior.names.index(name)].copy()
    outputs = [
        n for n, e in surrogate.params.items() if e.get("derived") is True and "value" not in e
    ]

    def quantity(points: Array) -> Array:
        points = prior.into_bounds(points)
        known = dict.fromkeys(outputs, np.full(len(points), np.nan)) | derived_at(surrogate, points)
        known |= {f"chi2__{label}": column for label, column in chi2(points).items()}
        return np.array(prior.derived(name, points, known), float)

    return quantity


def with_types(chi2: Mapping[str, Array], types: Mapping[str, Sequence[str]]) -> dict[str, Array]:
    """Each likelihood's `chi2`, and the sums for their `types`, as Cobaya aggregates them."""
    sums: dict[str, Array] = {}
    for name, column in chi2.items():
        for label in {name, *types.get(name, ())}:
            sums[label] = sums.get(label, 0) + column
    return sums


def derived_names(surrogate: Surrogate) -> list[str]:
    names = (name.partition("[")[0] for part in surrogate.derived for name in part.names)
    return list(dict.fromkeys(names))


def derived_at(surrogate: Surrogate, points: Array) -> dict[str, Array]:
    """A column for each; that of a vector holds an array for each point."""
    columns: dict[str, Array] = {}
    vectors: dict[str, dict[int, Array]] = {}
    for part in surrogate.derived:
        chunks = np.array_split(points, len(points) // Resources.CHUNK + 1)
        values = np.vstack([part.values(chunk) for chunk in chunks])
        for name, column in zip(part.names, values.T, strict=True):
            stem, bracket, index = name.partition("[")
            if bracket:
                vectors.setdefault(stem, {})[int(index[:-1])] = column
            else:
                columns[name] = column
    for name, parts in vectors.items():
        blank = np.full(len(points), np.nan)
        table = np.column_stack([parts.get(index, blank) for index in range(max(parts) + 1)])
        columns[name] = as_column(list(table))
    return columns
