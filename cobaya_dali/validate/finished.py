"""Finished runs, read back from their files."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

import numpy as np
from getdist import MCSamples

from cobaya_dali.arrays import Array, Density
from cobaya_dali.core.surrogate import Surrogate, load
from cobaya_dali.errors import DALIError, require_known
from cobaya_dali.evaluate.earlier import prefix_of
from cobaya_dali.files.chains import read_columns
from cobaya_dali.files.paths import PathName
from cobaya_dali.files.run_record import RunRecord
from cobaya_dali.forecast.draws import samples
from cobaya_dali.posterior.quantiles import effective_size
from cobaya_dali.results.outputs import EXACT_MARK
from cobaya_dali.validate.columns import as_samples, declared_params

log = logging.getLogger("dali")

# getdist cannot smooth fewer points than the first. With fewer effective ones than the second, a
# 68 % limit is off by 0.15 σ from chance alone.
FEWEST_ROWS, FEW_EFFECTIVE = 20, 100
# A chain holds its own surrogate's χ², but for Cobaya's rounding to eight digits. Surrogates that
# differ by less than `SAME_CHI2` give the same limits. So many rows are compared.
ROUNDING, SAME_CHI2, COMPARED_ROWS = 1e-7, 0.05, 50


@dataclass(frozen=True, eq=False)
class Finished:
    """A run's `posterior`; and its `surrogate`, unless the chain was made in another way.

    The posterior lacks the parameters that are `undefined`, each for the given share of its mass.
    `info` has its input's blocks `params`, `prior` and `likelihood`, as far as they are known.
    """

    label: str
    posterior: MCSamples
    undefined: dict[str, float]
    surrogate: Surrogate | None
    info: Mapping[str, Any]

    @classmethod
    def read(
        cls, name: PathName, label: str | None = None, burn_in: float | None = None
    ) -> "Finished":
        """From a run's `output`, or from a surrogate file. `burn_in` is for Markov chains."""
        record, file = record_of(name), Path(name).expanduser()
        label, named = (
            label or record.name,
            file.is_file() and (file.suffix == ".npz" or is_zipfile(file)),
        )
        if named and not _is_own(record):
            return cls._of_surrogate(load(file), label)
        if not (files := record.chain_files()):
            return cls._of_surrogate(load(file if named else _file_alone(record)), label)
        params = declared_params(record)
        sampled = [name for name, entry in params.items() if entry.get("prior")]
        columns = read_columns(record, files, record.burn_in(burn_in), sampled)
        candidates = [file] if named else _surrogate_files(record)
        surrogate = next((s for s in map(load, candidates) if _made(s, columns)), None)
        if named and surrogate is None:
            return cls._of_surrogate(load(file), label)
        if candidates and surrogate is None:
            log.warning("%s did not make the chain beside it, and is left out.", candidates[0])
        _check_size(record, columns["weight"])
        info = record.info | {"params": params}
        return cls(label, *as_samples(columns, params, record.kind, label), surrogate, info)

    @classmethod
    def _of_surrogate(cls, surrogate: Surrogate, label: str) -> "Finished":
        drawn = samples(surrogate)
        columns = {"weight": drawn.weights} | {name: drawn[name] for name in drawn.index}
        info = {**surrogate.provenance.get("input", {}), "params": surrogate.params}
        info["prior"] = surrogate.priors
        return cls(label, *as_samples(columns, surrogate.params, None, label), surrogate, info)

    @property
    def known(self) -> list[str]:
        return [*self.posterior.index, *self.undefined]

    @property
    def sampled(self) -> list[str]:
        return [param.name for param in self.posterior.paramNames.names if not param.isDerived]


def drawable(runs: Sequence[Finished], names: Sequence[str]) -> list[str]:
    """Those of `names` that some run can draw. The others must be undefined, and are told of."""
    for name in names:
        require_known(name, dict.fromkeys(n for run in runs for n in run.known), "parameter")
        for run in (run for run in runs if name in run.undefined):
            log.warning(
                "In %s, %s is NaN or infinite for %.2g%% of the posterior, so it is not drawn.",
                *(run.label, name, 100 * run.undefined[name]),
            )
    if not (found := [name for name in names if any(name in r.posterior.index for r in runs)]):
        raise DALIError("None of these parameters can be drawn. Name others with --params.")
    return found


def record_of(name: PathName) -> RunRecord:
    """From a run's `output`, or from the name of its surrogate file or of its store."""
    return RunRecord.of(prefix_of(name) or f".{os.sep}")


def _is_own(record: RunRecord) -> bool:
    """Whether the chain is a surrogate's own, which nothing has reweighted since."""
    return record.is_dali and not record.is_post and not record.text.startswith(EXACT_MARK)


def _surrogate_files(record: RunRecord) -> list[Path]:
    """Newest first. A run writes `.new.dali.npz` if its input reads `.dali.npz`."""
    found = list[Path]()
    while _is_own(record):
        if not (file := Path(f"{record.stem}{'.new' * len(found)}.dali.npz")).is_file():
            break
        found.append(file)
    return sorted(found, key=os.path.getmtime, reverse=True)


def _file_alone(record: RunRecord) -> Path:
    """The surrogate that `cobaya-dali build` wrote under a name that no run has used."""
    chain = record.file("1.txt")
    if record.file("minimize.updated.yaml").is_file() and not record.info:
        raise DALIError(f"{record.stem} is a run of `minimize`, which samples no posterior.")
    files = [Path(record.stem + ending) for ending in (".dali.npz", ".npz")]
    if not (file := next(filter(Path.is_file, files), None)):
        raise DALIError(
            f"There is no chain {chain} and no surrogate {files[0]}. Give the `output` of a run "
            "that has finished."
        )
    if record.info:
        raise DALIError(
            f"The run {record.stem} has written no chain {chain}, so {file} may be an earlier "
            "run's. Let the run finish, or name that file itself."
        )
    return file


def _made(surrogate: Surrogate, columns: Mapping[str, Array]) -> bool:
    """Whether these are the columns of a chain of `surrogate`."""
    terms = {f"chi2__{like.name}": like.term for like in surrogate.likelihoods}
    if not {*surrogate.names, *terms} <= set(columns):
        return False
    # A corrected chain holds the real likelihoods' values.
    if surrogate.uncorrected:
        return True
    rows = slice(None, None, len(columns["weight"]) // COMPARED_ROWS + 1)
    points = np.column_stack([columns[name][rows] for name in surrogate.names])
    return all(_holds(columns[name][rows], term.chi2, points) for name, term in terms.items())


def _holds(printed: Array, chi2: Density, points: Array) -> bool:
    values, nudges = chi2(points), 1 + ROUNDING * np.eye(points.shape[1])
    rounding = sum(np.abs(chi2(points * nudge) - values) for nudge in nudges)
    slack = SAME_CHI2 + rounding + ROUNDING * np.abs(printed)
    return bool(np.median(np.abs(values - printed) / slack) < 1)


def _check_size(record: RunRecord, weights: Array) -> None:
    if len(weights) < FEWEST_ROWS:
        raise DALIError(f"The chain {record.stem} holds only {len(weights)} points. Run it longer.")
    if (size := effective_size(weights)) < FEW_EFFECTIVE:
        log.warning(
            "The weights of %s leave it about %.0f points, so its limits are rough.",
            *(record.stem, size),
        )
