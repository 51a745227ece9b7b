"""What a run's own record says of its chains: who made them, and at what temperature.

The record is Cobaya's `.updated.yaml`, or else getdist's `.properties.ini`. Nothing is concluded
from a run's name, or from other files beside it, which an earlier run may have left.
"""

import logging
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cobaya.yaml import InputSyntaxError, yaml_load

from cobaya_dali.errors import DALIError
from cobaya_dali.files.paths import PathName
from cobaya_dali.files.text import parse_number, read_text

log = logging.getLogger("dali")

# The share of a Markov chain that is dropped, as is usual with getdist.
BURN_IN = 0.3
_ANY_CHAIN = r"([._]\d+)?\.txt"


@dataclass(frozen=True, eq=False)
class RunRecord:
    """`stem` starts the name of each of the run's files. That of `output: first/` is "first/".

    `kind` is getdist's word for the sample, "mcmc", "nested" or "uncorrelated". It, the `sampler`
    and the `temperature` are None where no record tells. A `settled` chain has no burn-in.
    """

    stem: str
    text: str = ""
    info: dict[str, Any] = field(default_factory=dict)
    sampler: str | None = None
    kind: str | None = None
    temperature: float | None = None
    settled: bool = False
    is_post: bool = False

    @classmethod
    def of(cls, name: PathName) -> "RunRecord":
        """From a run's `output`, or from the name of one of its chain files."""
        stem = _stem_of(os.path.expanduser(name))
        if not (file := _file(stem, "updated.yaml")).is_file():
            return _of_getdist(stem)
        text, info = read_text(file), _read_yaml(file)
        if info.get("sampler"):
            return replace(_of_sampler(stem, info), text=text, info=info)
        # The record of `post` names no sampler. Its input does, and says what was skipped.
        given = _read_yaml(file) if (file := _file(stem, "input.yaml")).is_file() else {}
        if not (post := given.get("post")):
            return cls(stem, text, info)
        origin = _of_sampler(stem, given) if given.get("sampler") else cls(stem)
        if not origin.sampler and stem.endswith(ending := f".post.{post.get('suffix')}"):
            origin = cls.of(stem.removesuffix(ending))
        settled = origin.settled or bool(post.get("skip"))
        return cls(stem, text, info, origin.sampler, origin.kind, 1.0, settled, is_post=True)

    @property
    def name(self) -> str:
        return Path(self.stem).name or Path(self.stem).resolve().name

    @property
    def is_dali(self) -> bool:
        return str(self.sampler).rpartition(".")[2] == "DALISampler"

    def file(self, ending: str) -> Path:
        return _file(self.stem, ending)

    def chain_files(self) -> list[Path]:
        if self.sampler == "evaluate":
            raise DALIError(f"{self.stem} is a run of `evaluate`, which samples no posterior.")
        # Cobaya writes one layout only, so a file in another is not this run's.
        return _matching(self.stem, r"\.\d+\.txt" if self.info else _ANY_CHAIN)

    def would_read(self, path: Path) -> bool:
        """Whether getdist would take `path` for one of the chains."""
        folder, pattern = _pattern(self.stem, _ANY_CHAIN)
        return path.parent.resolve() == folder.resolve() and bool(pattern.fullmatch(path.name))

    def burn_in(self, asked: float | None) -> float:
        """The share of each chain to drop. Unless the record rules one out, it can be `asked`."""
        if asked is not None and not 0 <= asked < 1:
            raise DALIError(
                f"The burn-in is a share of each chain, from 0 to below 1, not {asked}."
            )
        if asked is not None and not self.is_dali and self.kind != "nested":
            return asked
        if not self.settled and self.kind != "mcmc":
            log.warning(
                "No record says how %s was sampled, so its first %.0f%% are dropped, as a Markov "
                "chain's burn-in. Give --burn-in if that is wrong.",
                *(self.stem, 100 * BURN_IN),
            )
        return 0.0 if self.settled else BURN_IN


def _of_sampler(stem: str, info: dict[str, Any]) -> RunRecord:
    ((sampler, options),) = info["sampler"].items()
    options = options or {}
    kind = options.get("sampler_type") or {"mcmc": "mcmc", "polychord": "nested"}.get(sampler)
    record = RunRecord(stem, sampler=sampler, kind=kind)
    if record.is_dali:
        return replace(record, temperature=1.0, settled=True)
    temperature = parse_number(str(options.get("temperature"))) or 1.0
    return replace(record, temperature=temperature, settled=kind in ("nested", "uncorrelated"))


def _of_getdist(stem: str) -> RunRecord:
    if not (file := Path(f"{stem}.properties.ini")).is_file():
        return RunRecord(stem)
    said = dict(re.findall(r"^\s*(\w+)[ \t]*=[ \t]*(\S+)", read_text(file), re.M))
    kind = said.get("sampler", "mcmc").lower()
    return RunRecord(
        stem,
        kind=kind,
        temperature=parse_number(said.get("temperature", "1")),
        settled=kind != "mcmc" or said.get("burn_removed", "F").upper().startswith("T"),
    )


def _read_yaml(path: Path) -> dict[str, Any]:
    try:
        info = yaml_load(read_text(path))
        sampler = info.get("sampler") or {None: None}
        if len(sampler) == 1 and isinstance(next(iter(sampler.values())) or {}, dict):
            return dict(info)
    except (InputSyntaxError, AttributeError, TypeError):
        pass
    raise DALIError(f"{path} is not as Cobaya writes it. Restore it, or move it away.")


def _stem_of(name: str) -> str:
    if os.path.isfile(name) and name.endswith(".txt"):
        folder, file = os.path.split(name)
        if re.fullmatch(r"\d+\.txt", file):
            return os.path.join(folder or ".", "")
        return re.sub(f"{_ANY_CHAIN}$", "", name)
    # A shell adds the slash to a folder's name, and users leave it out.
    other = name.rstrip(os.sep) if name.endswith(os.sep) else name + os.sep
    return other if _has_files(other) and not _has_files(name) else name


def _has_files(stem: str) -> bool:
    return _file(stem, "updated.yaml").is_file() or bool(_matching(stem, _ANY_CHAIN))


def _file(stem: str, ending: str) -> Path:
    return Path(stem + ending if stem.endswith(os.sep) else f"{stem}.{ending}")


def _pattern(stem: str, ending: str) -> tuple[Path, re.Pattern[str]]:
    folder, prefix = os.path.split(stem)
    return Path(folder), re.compile(re.escape(prefix) + ending if prefix else r"\d+\.txt")


def _matching(stem: str, ending: str) -> list[Path]:
    folder, pattern = _pattern(stem, ending)
    return sorted(path for path in folder.glob("*.txt") if pattern.fullmatch(path.name))
