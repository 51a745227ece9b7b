"""What an input declares about its model, by which its stored calls are found.

This only has to find the right store. Whatever it misses is caught by repeating stored calls.
"""

import hashlib
import os
from collections.abc import Mapping
from functools import partial
from numbers import Number
from pathlib import Path
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from cobaya.model import Model
from cobaya.theories.cosmo.boltzmannbase import BoltzmannBase

from cobaya_dali.files.paths import search_folders
from cobaya_dali.files.store import Identity
from cobaya_dali.model.models import params_of
from cobaya_dali.model.sources import Sources
from cobaya_dali.model.wiring import Wiring

# Options that change no answer, or that Cobaya rewrites between a run and its resumption.
_NOT_DECLARED = {
    *("speed", "stop_at_error", "python_path", "packages_path", "timer", "version"),
    *("params", "input_params", "output_params", "requires"),
}
# An option that is nested deeper than this holds itself.
DEEPEST = 20
# No longer string names a file.
LONGEST_PATH = 1000


def identity_of(model: Model, expand: Any) -> Identity:
    """Of the calls of `model` that record the theories `expand`. Priors change no call."""
    wiring, info = Wiring(model), model.info()
    constants = model.parameterization.constant_params()
    declared: dict[str, dict[str, Any]] = {}
    for block, components in (("theory", model.theory), ("likelihood", model.likelihood)):
        for name, options in (info.get(block) or {}).items():
            component, inputs = components[name], sorted(wiring.inputs([name]))
            # CAMB and CLASS hold the code that they wrap as an attribute.
            modules = [value for value in vars(component).values() if type(value) is ModuleType]
            code = [type(component), options.get("external"), *modules, component.get_version()]
            declared[name] = {
                "code or version": code,
                "free parameters": [p for p in inputs if p not in constants],
                "fixed parameters": {p: constants[p] for p in inputs if p in constants},
                "settings": {k: v for k, v in options.items() if k not in _NOT_DECLARED},
            }
    codes = [code for code in model.theory.values() if isinstance(code, BoltzmannBase)]
    declared["the input"] = {
        "components": list(declared),
        "sampled parameters": list(model.parameterization.sampled_params()),
        "parameters' values": {n: e["value"] for n, e in params_of(model).items() if "value" in e},
        "derived parameters": sorted(model.output_params),
        "requests": [code.requested() for code in codes],
        "`expand`": expand,
    }
    aspects, paths = dict[str, dict[str, str]](), dict[str, Path]()
    for name, parts in declared.items():
        digests = {aspect: _Digest(value) for aspect, value in parts.items()}
        aspects[name] = {aspect: digest.text for aspect, digest in digests.items()}
        named = (pair for digest in digests.values() for pair in digest.strings)
        for place, (text, folder) in enumerate(named):
            if path := _file_named(text, folder):
                paths[f"{name}#{place}"] = path
    return Identity(aspects, paths)


class _Digest:
    """The digest `text` of plain data, and of the source of any function or class among them.

    Any other object counts by its class. `strings` are all that might name a file.
    """

    def __init__(self, value: Any) -> None:
        self._hash, self._sources = hashlib.sha256(), Sources()
        self._add(value, 0)
        self._write("code", *self._sources.texts)
        self.text, self.strings = self._hash.hexdigest()[:16], self._sources.strings

    def _write(self, *words: object) -> None:
        self._hash.update(repr(words).encode(errors="replace"))

    def _add(self, value: Any, depth: int) -> None:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, Number | bytes):
            # A resumed run may read back 2 for 2.0.
            self._write(int(value) if isinstance(value, float) and value.is_integer() else value)
        elif isinstance(value, str | Path):
            self._write(_movable(str(value)))
            self._sources.strings.append((str(value), Path.cwd()))
            self._sources.add_text(str(value))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self._write(value.shape, value.dtype.str)
            self._hash.update(np.ascontiguousarray(value).tobytes())
        elif isinstance(value, ModuleType):
            self._sources.add_module(value)
        elif isinstance(value, type | FunctionType):
            self._write(value.__qualname__)
            for definition in value.__mro__ if isinstance(value, type) else [value]:
                self._sources.add_definition(definition)
            self._add_all(_wrapped_by(value), depth)
        else:
            self._add_all(_parts_of(value), depth)

    def _add_all(self, parts: list[Any], depth: int) -> None:
        self._write("[", len(parts))
        for part in parts if depth < DEEPEST else ():
            self._add(part, depth + 1)


def _parts_of(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(item for item in value if isinstance(item, str))
    if isinstance(value, np.ndarray):
        return [value.tolist()]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, type(value.__self__)]
    return [type(value), *_wrapped_by(value)]


def _wrapped_by(value: Any) -> list[Any]:
    """The function under a decorator."""
    try:
        own = object.__getattribute__(value, "__dict__")
    except (AttributeError, TypeError):
        return []
    return [own["__wrapped__"]] if isinstance(own, Mapping) and "__wrapped__" in own else []


def _movable(text: str) -> str:
    """Of an absolute path only a file's name, so that a run can be moved."""
    if not text.startswith(("/", "~/")):
        return text
    name = os.path.basename(text)
    return name if "." in name else "a folder"


def _file_named(text: str, folder: Path) -> Path | None:
    if not 0 < len(text) < LONGEST_PATH or "\n" in text or "\0" in text:
        return None
    paths = (home / os.path.expanduser(text) for home in (*search_folders(), folder))
    return next(filter(os.path.isfile, paths), None)
