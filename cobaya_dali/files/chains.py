"""Chains that a user already has, in Cobaya's or getdist's text layout."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.files.paths import PathName
from cobaya_dali.files.run_record import RunRecord
from cobaya_dali.files.tables import Table, read_table
from cobaya_dali.files.text import read_text

log = logging.getLogger("dali")

# Fewer points cannot serve as a reference.
FEWEST_POINTS = 100


def read_chains(root: PathName, names: Sequence[str], burn_in: float) -> tuple[Array, Array, Array]:
    """Points in `names`, weights and log-posteriors, from chains of an exact likelihood."""
    record, path = RunRecord.of(root), Path(root).expanduser()
    _refuse_own(record)
    files = [path] if path.is_file() else record.chain_files()
    if not files:
        raise DALIError(
            f"There are no chains like {record.file('1.txt')}. Give the run's `output` prefix."
        )
    columns = read_columns(record, files, burn_in, names)
    if (count := len(columns["weight"])) < FEWEST_POINTS:
        raise DALIError(f"The chains at {root} hold only {count} points. Run them for longer.")
    points = np.column_stack([columns[name] for name in names])
    return points, columns["weight"], -columns["minuslogpost"]


def read_columns(
    record: RunRecord, files: Sequence[Path], burn_in: float, needed: Sequence[str] = ()
) -> dict[str, Array]:
    """The columns that all `files` have, cooled, and without the first share `burn_in` of each.

    Those that are `needed` must be there, and be finite.
    """
    chains = [_one_chain(record, path, burn_in, needed) for path in files]
    shared = (name for name in chains[0] if all(name in chain for chain in chains))
    columns = {name: np.concatenate([chain[name] for chain in chains]) for name in shared}
    return {name: column[columns["weight"] > 0] for name, column in columns.items()}


def _one_chain(
    record: RunRecord, path: Path, burn_in: float, needed: Sequence[str]
) -> dict[str, Array]:
    table = read_table(path, allow_nan=True)
    values = table.rectangle()
    header = ["weight", "minuslogpost", *_header(record, table, values.shape[1])[2:]]
    for name in needed:
        require_known(name, header, f"column in {path}")
    wanted = [0, 1, *map(header.index, needed)]
    if (bad := ~np.isfinite(values[:, wanted]).all(axis=1) | (values[:, 0] < 0)).any():
        line = table.lines[bad.argmax()]
        raise DALIError(f"{path}, line {line}: a negative weight, NaN or infinity. Remove it.")
    columns = dict(zip(header, values[int(burn_in * len(values)) :].T, strict=True))
    return _cooled(columns, record.temperature, path)


def _refuse_own(record: RunRecord) -> None:
    parts = [record.sampler, record.info.get("likelihood"), record.info.get("theory")]
    if found := re.search(r"cobaya_dali\.[\w.]*DALI\w+", str(parts)):
        raise DALIError(
            f"The chains at {record.stem} were made with {found[0]}, so they are no exact "
            "reference. Give those of an MCMC on the exact likelihood."
        )


def _header(record: RunRecord, table: Table, columns: int) -> list[str]:
    """The column names: from a heading that starts with `weight`, or from a .paramnames file."""
    for words in reversed(table.headings):
        if len(words) == columns and words[0].lower() == "weight":
            return [word.rstrip("*") for word in words]
    listing = Path(f"{record.stem}.paramnames")
    if listing.is_file():
        names = [
            line.split()[0].rstrip("*") for line in read_text(listing).split("\n") if line.strip()
        ]
        if len(names) + 2 == columns:
            return ["weight", "minuslogpost", *names]
    raise DALIError(
        f"{table.path} does not name its {columns} columns. Give it a first line "
        f"'# weight minuslogpost NAME ...', or list the parameters in {listing.name}."
    )


def _cooled(columns: dict[str, Array], temperature: float | None, path: Path) -> dict[str, Array]:
    """A temperature divides the second column. Without a record, Cobaya's other columns show it."""
    hot = columns["minuslogpost"]
    if temperature is None and {"minuslogprior", "chi2"} <= set(columns):
        true = columns["minuslogprior"] + columns["chi2"] / 2
    else:
        true = hot * (temperature or 1)
    # Rounding in the file alone spreads the excess by less than this.
    if not np.ptp(excess := true - hot) > 0.01:
        return columns
    log.info("%s was sampled at a temperature other than 1, and is reweighted to 1.", path)
    weights = columns["weight"] * np.exp(excess.min() - excess)
    weights *= columns["weight"].sum() / weights.sum()
    return columns | {"weight": weights, "minuslogpost": true}
