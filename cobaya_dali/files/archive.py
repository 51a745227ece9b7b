"""The surrogate file: a tree of dataclasses as one JSON header and plain arrays in an `.npz`."""

import dataclasses
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from tokenize import TokenError
from typing import Any, TypeVar

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.errors import DALIError
from cobaya_dali.files.paths import PathName, locate, replacing

FORMAT = "cobaya_dali surrogate"
# Each version adds types, and fields whose defaults give the earlier ones their meaning.
VERSION = 3
MAX_BYTES = 1_000_000_000

T = TypeVar("T")


def write(path: PathName, root: object) -> None:
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": VERSION, "surrogate": _encode(root, "", arrays)}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    size = sum(array.nbytes for array in arrays.values())
    if size > 0.99 * MAX_BYTES:
        raise DALIError(
            f"The surrogate takes {size / 1e9:.1f} GB, and the limit for a file is "
            f"{MAX_BYTES / 1e9:.0f} GB. Use `form: deviance`, whose size is free of the data's."
        )
    write_arrays(path, arrays)


def write_arrays(path: PathName, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def read(name: PathName, types: Sequence[type], check: Callable[[object], T]) -> T:
    """Rebuild the tree from `types` alone, and pass it through `check`."""
    path = locate(name)
    try:
        arrays = read_arrays(path)
        header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
        if header.get("format") != FORMAT:
            raise ValueError("it has no surrogate header")
        if header["version"] > VERSION:
            raise DALIError(
                f"{path} has format version {header['version']}, and this release reads up to "
                f"version {VERSION}. Upgrade cobaya_dali."
            )
        return check(_decode(header["surrogate"], {t.__name__: t for t in types}, arrays))
    except DALIError:
        raise
    except (
        ValueError,
        ArithmeticError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        raise DALIError(
            f"{path} is no surrogate file, or is damaged: {error}. Copy it again, or make one "
            "with `cobaya-dali build`."
        ) from error


def read_arrays(path: Path) -> dict[str, Array]:
    """The arrays of an `.npz`. Sizes are checked before anything is allocated."""
    try:
        with zipfile.ZipFile(path) as folder:
            claimed = sum(_claimed_bytes(folder, member) for member in folder.infolist())
        if claimed > MAX_BYTES:
            raise DALIError(
                f"{path} claims {claimed / 1e9:,.1f} GB of arrays, and the limit is "
                f"{MAX_BYTES / 1e9:.0f} GB. It is damaged or too large: make it again."
            )
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        RuntimeError,
        TokenError,
        SyntaxError,
    ) as error:
        raise ValueError(f"it is cut short, unreadable or no .npz archive ({error})") from error


def _claimed_bytes(folder: zipfile.ZipFile, member: zipfile.ZipInfo) -> int:
    npy = np.lib.format
    with folder.open(member) as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return max(math.prod(shape) * dtype.itemsize, member.file_size)


def plain(value: Any) -> Any:
    """`value` in JSON's types. Functions and other objects leave only their name."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Path):
        return str(value)
    return f"<{getattr(value, '__qualname__', type(value).__name__)}>"


def _encode(value: Any, key: str, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        name = key.lstrip("/") + (f"~{len(arrays)}" if key.lstrip("/") in arrays else "")
        arrays[name] = value
        return {"$array": name}
    if dataclasses.is_dataclass(value):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        return {"$type": type(value).__name__, **_encode(fields, key, arrays)}
    if isinstance(value, Mapping):
        return {str(k): _encode(v, f"{key}/{k}", arrays) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item, f"{key}/{i}", arrays) for i, item in enumerate(value)]
    return plain(value)


def _decode(value: Any, types: dict[str, type], arrays: dict[str, Array]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, types, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return arrays[value["$array"]]
    fields = {k: _decode(v, types, arrays) for k, v in value.items() if k != "$type"}
    return types[value["$type"]](**fields) if "$type" in value else fields
