"""Chains that a user already has, in Cobaya's or getdist's text layout."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.files.paths import PathName
from cobaya_dali.files.tables import Table, read_table
from cobaya_dali.files.text import read_text

_CHAIN_ENDING = r"([._]\d+)?\.txt$"


def read_chains(root: PathName, names: Sequence[str], burn_in: float) -> tuple[Array, Array, Array]:
    """Points in `names`, weights and log-posteriors, without the first share `burn_in` of each."""
    if not 0 <= burn_in < 1:
        raise DALIError(f"The burn-in is a share of each chain, from 0 to below 1, not {burn_in}.")
    _refuse_own(Path(root).expanduser())
    parts = []
    for path in _files(Path(root).expanduser()):
        table = read_table(path, allow_nan=True)
        values = table.rectangle()
        header = _header(table, values.shape[1])
        for name in names:
            require_known(name, header, f"column in {path}")
        wanted = [0, 1, *map(header.index, names)]
        if (bad := ~np.isfinite(values[:, wanted]).all(axis=1) | (values[:, 0] < 0)).any():
            line = table.lines[bad.argmax()]
            raise DALIError(f"{path}, line {line}: a negative weight, NaN or infinity. Remove it.")
        parts.append(_untempered(values, header)[int(burn_in * len(values)) :, wanted])
    rows = np.vstack(parts)
    if len(rows := rows[rows[:, 0] > 0]) < 100:
        raise DALIError(f"The chains at {root} hold only {len(rows)} points. Run them for longer.")
    return rows[:, 2:], rows[:, 0], -rows[:, 1]


def _beside(chain: Path, extension: str) -> Path:
    """Another file of the run that `chain`, a chain file or its prefix, belongs to."""
    return chain.with_name(re.sub(_CHAIN_ENDING, "", chain.name) + extension)


def _refuse_own(root: Path) -> None:
    record = _beside(root, ".updated.yaml")
    if record.is_file() and (found := re.search(r"cobaya_dali\.DALI\w+", read_text(record))):
        raise DALIError(
            f"The chains at {root} were made with {found[0]}, so they are no exact reference. "
            "Give those of an MCMC on the exact likelihood."
        )


def _files(root: Path) -> list[Path]:
    if root.is_file():
        return [root]
    pattern = re.compile(re.escape(root.name) + _CHAIN_ENDING)
    found = sorted(path for path in root.parent.glob("*.txt") if pattern.fullmatch(path.name))
    if not found:
        raise DALIError(f"There are no chains like {root}.1.txt. Give the run's `output` prefix.")
    return found


def _header(table: Table, columns: int) -> list[str]:
    """The column names: from a heading that starts with `weight`, or from a .paramnames file."""
    for words in reversed(table.headings):
        if len(words) == columns and words[0].lower() == "weight":
            return [word.rstrip("*") for word in words]
    listing = _beside(table.path, ".paramnames")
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


def _untempered(values: Array, header: list[str]) -> Array:
    """Cobaya's `temperature` divides the second column; undo it, and weight the points."""
    if not {"minuslogprior", "chi2"} <= set(header):
        return values
    true = values[:, header.index("minuslogprior")] + values[:, header.index("chi2")] / 2
    excess = true - values[:, 1]
    if not np.ptp(excess) > 0.01:
        return values
    weights = values[:, 0] * np.exp(excess.min() - excess)
    return np.column_stack([weights * values[:, 0].sum() / weights.sum(), true, values[:, 2:]])
