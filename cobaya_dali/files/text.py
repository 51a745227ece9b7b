"""Text and numbers as people save them."""

import codecs
import logging
import math
import re
from pathlib import Path
from typing import Any

from cobaya_dali.errors import DALIError

log = logging.getLogger("dali")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPELLINGS = str.maketrans({"\u2212": "-", "\u2013": "-", "D": "e", "d": "e"})
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|\.?inf|infinity)", re.I | re.A)


def read_text(path: Path) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or cp1252 file, with plain line ends."""
    try:
        text = _decode(path.read_bytes(), path)
    except OSError as error:
        raise DALIError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise DALIError(f"{path} is no text file in a known encoding. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def _decode(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:64]:
        return raw.decode("utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        log.warning("%s is not UTF-8; reading it as cp1252.", path)
        return raw.decode("cp1252")


def parse_number(word: str) -> float | None:
    """The value of `1.5`, `-.5`, `1.5D-3`, `inf` and the like; None for anything else."""
    plain = word.strip().translate(_SPELLINGS)
    return float(plain.lower().replace(".inf", "inf")) if _NUMBER.fullmatch(plain) else None


def respelled(value: Any) -> Any:
    """A YAML value in which `None` and numbers that arrived as strings have their meaning."""
    if isinstance(value, dict):
        return {key: respelled(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [respelled(item) for item in value]
    if not isinstance(value, str):
        return value
    if value == "None":
        return None
    number = parse_number(value)
    return value if number is None else number


def rounded(value: float, error: float) -> str:
    """`value` to the place of the second digit of its `error`."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    places = 1 - math.floor(math.log10(float(f"{error:.1e}")))
    if not (value := round(value, places) + 0.0) or (places >= -3 and abs(value) >= 1e-4):
        return f"{value:.{min(max(places, 0), 16)}f}" if value else "0"
    return f"{value:.{max(places + math.floor(math.log10(abs(value))), 0)}e}"


def with_error(value: float, error: float) -> str:
    return f"{rounded(value, error)} +- {rounded(error, error)}"
