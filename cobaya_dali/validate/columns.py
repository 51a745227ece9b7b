"""A chain's columns as getdist samples, with the labels and bounds that its run declared."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.log import NoLogging
from getdist import MCSamples, ParamNames
from getdist.cobaya_interface import get_info_params
from getdist.parampriors import ParamBounds

from cobaya_dali.arrays import Array
from cobaya_dali.errors import DALIError
from cobaya_dali.files.run_record import RunRecord
from cobaya_dali.forecast.draws import plot_label, range_of

# How the names of Cobaya's own columns begin.
BOOKKEEPING = ("chi2", "minuslog")


def declared_params(record: RunRecord) -> dict[str, Any]:
    """Cobaya's `params` block, or one made from getdist's `.paramnames` and `.ranges`."""
    if record.info:
        blocks = {key: record.info.get(key) or {} for key in ("params", "prior", "likelihood")}
        entries = get_info_params(blocks).items()
        return {name: entry if isinstance(entry, Mapping) else {} for name, entry in entries}
    listing, ranges = (Path(f"{record.stem}.{ending}") for ending in ("paramnames", "ranges"))
    try:
        names = ParamNames(str(listing)).names if listing.is_file() else []
        bounds = ParamBounds(str(ranges) if ranges.is_file() else None)
    except ValueError as error:
        raise DALIError(f"getdist cannot read {listing} or {ranges}: {error}.") from error
    params = {one.name: {"latex": one.label, "derived": one.isDerived} for one in names}
    for name in bounds.names:
        limits = {"min": bounds.getLower(name), "max": bounds.getUpper(name)}
        params[name] = params.get(name, {}) | limits | {"periodic": name in bounds.periodic}
    return params


def as_samples(
    columns: Mapping[str, Array], params: Mapping[str, Any], kind: str | None, label: str
) -> tuple[MCSamples, dict[str, float]]:
    """The samples; and for each column that they lack, the share of mass where it is no number."""
    weights = columns["weight"]
    values = {n: column for n, column in columns.items() if n not in ("weight", "minuslogpost")}
    undefined = {
        name: float(np.average(~np.isfinite(column), weights=weights))
        for name, column in values.items()
        if not np.isfinite(column).all()
    }
    entries = {name: params.get(name, {}) for name in values if name not in undefined}
    with NoLogging():
        samples = MCSamples(
            samples=np.column_stack([values[name] for name in entries]),
            weights=weights,
            names=[name + "*" * _is_derived(name, entry) for name, entry in entries.items()],
            labels=[_label(name, entry) for name, entry in entries.items()],
            ranges={name: range_of(name, entry) for name, entry in entries.items()},
            renames={name: entry.get("renames") or [] for name, entry in entries.items()},
            sampler=kind if kind in ("nested", "uncorrelated") else "mcmc",
            label=label,
        )
    return samples, undefined


def _is_derived(name: str, entry: Mapping[str, Any]) -> bool:
    return not entry.get("prior") and bool(entry.get("derived") or name.startswith(BOOKKEEPING))


def _label(name: str, entry: Mapping[str, Any]) -> str:
    # A bare name is fine as LaTeX, unless it has underscores.
    return plot_label(name, {name: {"latex": entry.get("latex") or name * name.isalnum()}})
