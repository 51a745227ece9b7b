"""The files that hold a run's findings, in the layouts of Cobaya's own samplers."""

import json
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.model import Model

from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import load
from cobaya_dali.errors import DALIError
from cobaya_dali.results.findings import Findings
from cobaya_dali.results.local_maxima import Row

# By what is maximised, as `minimize` names them.
POINT_ENDINGS = {"likelihood": ".bestfit", "posterior": ".minimum"}
EXACT, TESTS = "_exact", ".tests.json"
# The first line of an exact chain's input, since a user's own run may well bear that name.
EXACT_MARK = "# An exact chain of cobaya_dali.DALISampler.\n"


def has_foreign_exact(prefix: str) -> bool:
    """Whether another run's files lie where the exact chain of `prefix` goes."""
    record = Path(f"{prefix}{EXACT}.updated.yaml")
    if record.is_file():
        return not record.read_bytes().startswith(EXACT_MARK.encode())
    return Path(f"{prefix}{EXACT}.1.txt").exists()


def endings_of_findings(prefix: str) -> list[str]:
    """Of the files that the run `prefix` has written, before or after it was resumed."""
    try:
        known = load(f"{prefix}.dali.npz").provenance
    except DALIError:
        return []
    points = [ending for ending in POINT_ENDINGS.values() if "best_fit" in known]
    profiles = [f".profile_{one['name']}.txt" for one in known.get("profiles", ())]
    endings = [*points, *(f"{ending}.txt" for ending in points), *profiles]
    endings += [*known.get("earlier_files", ()), *[".logZ"] * ("evidence" in known)]
    endings += [TESTS] * ("tests" in known)
    return sorted({ending for ending in map(str, endings) if Path(ending).name == ending})


def written_before(prefix: str) -> list[Path]:
    """The files of findings that an earlier run with this output `prefix` has left."""
    endings = [] if has_foreign_exact(prefix) else [f"{EXACT}.1.txt", f"{EXACT}.updated.yaml"]
    endings += endings_of_findings(prefix)
    return [path for ending in endings if (path := Path(prefix + ending)).is_file()]


def files_of(findings: Findings, model: Model, columns: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each file's ending and text. `columns` are those of a chain."""
    for kind, row in findings.best.items():
        value = row["minuslogpost"] if kind == "posterior" else row["chi2"] / 2
        yield POINT_ENDINGS[kind], _point(row, value, model)
        table = {name: np.array([number]) for name, number in (row | {"weight": 1.0}).items()}
        yield f"{POINT_ENDINGS[kind]}.txt", _chain(table, columns)
    for profile in findings.profiles:
        yield f".profile_{profile.name}.txt", profile.as_table()
    if found := findings.evidence:
        yield ".logZ", f"logZ: {found.log_z!r}\nlogZstd: {found.error!r}\n"
    if findings.tests:
        yield TESTS, json.dumps(findings.tests, indent=1) + "\n"
    if findings.exact and findings.exact.columns:
        yield f"{EXACT}.1.txt", _chain(findings.exact.columns, columns)


def _chain(table: Mapping[str, Array], columns: Sequence[str]) -> str:
    rows = np.column_stack([table[name] for name in columns])
    lines = (" ".join(f"{value:17.10g}" for value in row) for row in rows)
    return "\n".join(["#" + " ".join(f"{name:>17}" for name in columns), *lines, ""])


def _point(row: Row, minus_log: float, model: Model) -> str:
    """As getdist reads it: sampled, fixed and derived parameters, with a blank line between."""
    parameters, labels = model.parameterization, model.parameterization.labels()
    fixed: dict[str, Any] = {
        n: v for n, v in parameters.constant_params().items() if isinstance(v, Real)
    }
    sampled = {name: row[name] for name in parameters.sampled_params()}
    others = {n: v for n, v in row.items() if n not in sampled and n != "minuslogpost"}
    lines, number = [f" -log(Like) = {minus_log!r}", f"  chi-sq    = {2 * minus_log!r}"], 0
    for section in (sampled, fixed, others):
        lines.append("")
        for number, (name, value) in enumerate(section.items(), number + 1):  # noqa: B020
            label = labels.get(name) or name.replace("_", r"\_")
            lines.append(f"{number:5d}  {value:<19.11e} {name:<24} {label}")
    return "\n".join([*lines, ""])
