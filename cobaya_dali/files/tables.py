"""Vectors, matrices and tables from text, `.npy` and `.npz` files."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.errors import DALIError
from cobaya_dali.files.archive import read_arrays
from cobaya_dali.files.paths import PathName, locate
from cobaya_dali.files.text import parse_number, read_text

log = logging.getLogger("dali")

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*|^\s*(%|!|//).*")
_MISSING = re.compile(r"nan|na|n/a|null|none|#.*|-+|\?", re.I)
_DECIMAL_COMMA = re.compile(r"[+\-\u2212]?\d+,\d+([eEdD][+-]?\d+)?")
_STARTS_AS_NUMBER = re.compile(r"\W*\d")
_PLAIN_ROW = re.compile(r"[ \t]*[0-9.+-][0-9.eE+\- \t]*")


@dataclass(frozen=True)
class Table:
    """Rows of numbers with their line numbers, and the words of each line above them."""

    path: Path
    rows: list[list[float]]
    lines: list[int]
    headings: list[list[str]]

    def rectangle(self) -> Array:
        for row, line in zip(self.rows, self.lines, strict=True):
            if len(row) != len(self.rows[0]):
                raise DALIError(
                    f"{self.path}, line {line}: {len(row)} numbers, but line {self.lines[0]} has "
                    f"{len(self.rows[0])}. Every row needs the same count."
                )
        return np.array(self.rows)


def read_vector(name: PathName) -> Array:
    """One row or one column of numbers. A binary file may hold any shape."""
    path = locate(name)
    if (binary := _read_binary(path)) is not None:
        return binary
    table = read_table(path)
    values = table.rectangle()
    if min(values.shape) > 1:
        raise DALIError(
            f"{path}, line {table.lines[0]}: {values.shape[1]} columns, where one row or one "
            "column is expected. Save the wanted column alone."
        )
    return values.ravel()


def read_covariance(name: PathName) -> Array:
    """Variances in a row or a column, a square, or a line with n and then n² numbers."""
    path = locate(name)
    if (binary := _read_binary(path)) is not None:
        return binary
    table = read_table(path)
    (size, *more), count = table.rows[0], sum(map(len, table.rows[1:]))
    if not more and size >= 2 and size.is_integer() and count == size**2:
        flat = [value for row in table.rows[1:] for value in row]
        return np.reshape(flat, (int(size), int(size)))
    values = table.rectangle()
    if min(values.shape) == 1:
        return values.ravel()
    if values.shape[0] != values.shape[1]:
        raise DALIError(
            f"{path}, line {table.lines[0]}: {values.shape[0]} rows of {values.shape[1]} columns "
            "are no covariance. Give a square, one column of variances, or a line with the "
            "size n and then n*n numbers."
        )
    return values


def _read_binary(path: Path) -> Array | None:
    try:
        if path.suffix.lower() == ".npy":
            # Mapping the file compares its claimed size with its real one.
            arrays = {"": np.array(np.load(path, mmap_mode="r", allow_pickle=False))}
        elif path.suffix.lower() == ".npz":
            arrays = read_arrays(path)
        else:
            return None
    except (ValueError, OSError, EOFError) as error:
        raise DALIError(f"Cannot read {path}: {error}. Save it again with numpy.") from error
    if len(arrays) != 1:
        raise DALIError(f"{path} holds the arrays {list(arrays)}. Save the wanted one alone.")
    (values,) = arrays.values()
    if values.dtype.kind not in "fiu":
        raise DALIError(f"{path} holds {values.dtype} values. Save real numbers.")
    is_line = values.ndim == 2 and 1 in values.shape
    return (values.ravel() if is_line else values).astype(float)


def read_table(path: Path, *, allow_nan: bool = False) -> Table:
    """Numbers split by commas, semicolons, tabs or spaces, below any titles and headers."""
    table = Table(path, [], [], [])
    for number, whole in enumerate(read_text(path).split("\n"), start=1):
        if row := _plain_row(whole):
            table.rows.append(row)
            table.lines.append(number)
            continue
        line = _COMMENT.sub("", whole).replace('"', "").replace("'", "")
        words = _split(line)
        if not words:
            if not table.rows and (comment := _split(whole.lstrip("#%!/ \t"))):
                table.headings.append(comment)
            continue
        values = [np.nan if allow_nan and w.lower() == "nan" else parse_number(w) for w in words]
        if not table.rows and None in values and _is_heading(words):
            log.info("%s, line %d: read as a heading: %.60s", path.name, number, line.strip())
            table.headings.append(words)
            continue
        _check_row(f"{path}, line {number}", line, words, values)
        table.rows.append(values)  # type: ignore[arg-type]
        table.lines.append(number)
    if not table.rows:
        raise DALIError(f"{path} has no line of numbers alone. Remove any columns of text.")
    return table


def _plain_row(line: str) -> list[float]:
    """The numbers of a line as programs write it, which is ten times quicker; else none."""
    try:
        return list(map(float, line.split())) if _PLAIN_ROW.fullmatch(line) else []
    except ValueError:
        return []


def _split(line: str) -> list[str]:
    """The cells of a line. An empty cell between two others is kept, so that it is refused."""
    line = line.strip().strip(",;").strip()
    for separator in (";", "\t", ","):
        if separator in line and (separator != "\t" or "," in line):
            return [cell.strip().strip(",") for cell in line.split(separator)]
    return line.split()


def _is_heading(words: list[str]) -> bool:
    """Whether a line is words, rather than a row of numbers with a slip in it."""
    pieces = " ".join(words).split()
    text = [p for p in pieces if not _STARTS_AS_NUMBER.match(p) and not _MISSING.fullmatch(p)]
    ruler = re.fullmatch(r"[-=_* ]{3,}", " ".join(pieces))
    decimals = [p for p in pieces if "." in p and parse_number(p) is not None]
    if decimals:
        return len(text) > max(len(pieces) - len(text), 1)
    return bool(ruler or (text and (text[0] == pieces[0] or 2 * len(text) > len(pieces))))


def _check_row(where: str, line: str, words: list[str], values: list[float | None]) -> None:
    if "," in line and all(
        _DECIMAL_COMMA.fullmatch(cell) or ("," not in cell and "." not in cell)
        for cell in line.replace(";", " ").split()
    ):
        raise DALIError(
            f"{where}: '{line.strip()[:40]}' may have decimal commas. Write decimal points "
            "(1.5), or a space after a comma that separates numbers."
        )
    if None in values:
        word = words[values.index(None)]
        cause = f"'{word}' is no number" if word else "a cell is empty"
        raise DALIError(f"{where}: {cause}. Mend it, or start the line with # to skip it.")
