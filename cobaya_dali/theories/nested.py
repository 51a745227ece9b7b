"""Numbers, arrays and nested containers of them, as named arrays and back."""

import hashlib
import json
from collections.abc import Callable, Mapping
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np

from cobaya_dali.arrays import Array


class NoArray(Exception):
    """A product is more than real numbers, arrays, lists and dicts, and cannot be expanded."""


def flatten(value: Any, key: str, arrays: dict[str, Array]) -> Any:
    """Put the numbers of `value` into `arrays`, and return a JSON plan to restore it."""
    if value is None or isinstance(value, str | bool | np.bool_):
        return ["same", value if value is None or isinstance(value, str) else bool(value)]
    if isinstance(value, Mapping):
        entries = enumerate(value.items())
        return [
            "dict",
            [[name, flatten(item, f"{key}/{i}", arrays)] for i, (name, item) in entries],
        ]
    if isinstance(value, list | tuple):
        items = [flatten(item, f"{key}/{i}", arrays) for i, item in enumerate(value)]
        return ["list" if isinstance(value, list) else "tuple", items]
    if isinstance(value, Real | np.ndarray) and (kind := np.asarray(value).dtype.kind) in "fiu":
        arrays[key] = np.array(value, dtype=float)
        return ["float" if kind == "f" else "int", key]
    raise NoArray(f"{key} holds a {type(value).__name__}")


def restore(plan: Any, array: Callable[[str], Array]) -> Any:
    kind, content = plan
    if kind == "dict":
        return {_hashable(name): restore(item, array) for name, item in content}
    if kind in ("list", "tuple"):
        items = [restore(item, array) for item in content]
        return items if kind == "list" else tuple(items)
    if kind == "same":
        return content
    return (array(content) if kind == "float" else np.rint(array(content)).astype(int))[()]


def _hashable(name: Any) -> Any:
    return tuple(map(_hashable, name)) if isinstance(name, list | tuple) else name


def is_value(item: Any) -> bool:
    """Whether its text tells all about it. That of a live object, like CAMB's results, does not."""
    if isinstance(item, Mapping):
        return all(map(is_value, item.items()))
    if isinstance(item, list | tuple):
        return all(map(is_value, item))
    return item is None or isinstance(item, Enum) or type(item).__eq__ is not object.__eq__


def as_json(value: Any) -> str:
    try:
        return json.dumps(value, default=_plain)
    except TypeError:  # JSON has no keys such as tuples
        return json.dumps(_plain(value))


def _plain(item: Any) -> Any:
    try:
        return item.tolist() if hasattr(item, "tolist") else repr(item)
    except Exception:  # CAMB's results, for one, refuse to be shown
        return f"<{type(item).__name__}>"


def signature(method: str, arguments: tuple[Any, ...], keywords: Mapping[str, Any]) -> str:
    """A name for one call of a theory's method."""
    text = as_json([*arguments, *sorted(keywords.items())])[1:-1]
    if len(text) > 60:
        text = f"{text[:40]}...{hashlib.sha256(text.encode()).hexdigest()[:12]}"
    return f"{method}({text})"
