"""A digest of everything that a model's answers depend on, to key its stored calls."""

import dis
import hashlib
import importlib
import inspect
import logging
import os
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice, permutations, product
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from cobaya.component import CobayaComponent
from cobaya.model import Model
from cobaya.theories.cosmo.boltzmannbase import BoltzmannBase
from scipy.interpolate import BivariateSpline, UnivariateSpline

from cobaya_dali.expansion.store import Identity, contents_of
from cobaya_dali.model.internals import RUNNING_STATE
from cobaya_dali.model.models import params_of
from cobaya_dali.model.wiring import Wiring

# Raise it when the records change their meaning.
RECORD_VERSION = 2
# Format 1 listed derived parameters in the order of a set. So many orders are tried.
MOST_ORDERS = 120

# Whether a text is a path must not depend on what exists, or a model's own log would change it.
_PATH = re.compile(r"(?P<path>(/|~/)[^\n:]*|[\w./~+@ -]*\.\w+)(?P<function>:\w+)?")
_NO_EFFECT = {"speed", "stop_at_error", "python_path", "packages_path", "output_params", "timer"}
_COBAYA_STATE = {"log", "provider", "collectors", *RUNNING_STATE}
_BOOKKEEPING = {"version", "params"}
_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
)


def identity_of(model: Model, extra: Any) -> Identity:
    """A digest of options, loaded data, versions and users' own code; and the paths they name.

    Priors are left out, since they change no call. Take it before the model is first called.
    """
    digest = _Digest()
    digest.add([RECORD_VERSION, extra, *_parameters(model, sorted(model.output_params))])
    for component in model.components:
        digest.add(_described(component, _options_of(component)))
    return Identity(digest.hash.hexdigest()[:16], digest.paths)


def theory_identities(model: Model) -> Callable[[], dict[str, dict[str, str]]]:
    """For each theory, digests of what decides its answers, whichever likelihoods ask for them.

    A Boltzmann code counts by its options as given, since it tunes itself to the requests. Take
    this before the model's first call, and call the result after it.
    """
    wiring, constants, found = Wiring(model), model.parameterization.constant_params(), {}
    for name in wiring.theories:
        theory, inputs = model.theory[name], sorted(wiring.inputs([name]))
        options = _options_of(theory)
        if isinstance(theory, BoltzmannBase):
            given = model.info()["theory"][name]
            options = {k: v for k, v in given.items() if k not in _NO_EFFECT | _BOOKKEEPING}
        aspects = {
            "code or version": [type(theory), theory.get_version()],
            "free parameters": [name for name in inputs if name not in constants],
            "fixed parameters": {name: constants[name] for name in inputs if name in constants},
            "settings or files": {k: v for k, v in options.items() if k != "input_params"},
        }
        found[name] = {aspect: _TheoryDigest(value) for aspect, value in aspects.items()}
    return lambda: {
        n: {k: digest.settled() for k, digest in own.items()} for n, own in found.items()
    }


def format_1_identities(model: Model, kinds: Sequence[Any]) -> Iterator[Identity]:
    """The names that format 1 may have given to the store of each of these `kinds` of call."""
    declared = [name for name in model.output_params if name in model.derived_params]
    others = sorted(set(model.output_params) - set(declared))
    orders = islice(permutations(others), MOST_ORDERS)
    # On a resume, Cobaya fills in `version` from the record of the first run.
    for kind, order, resumed in product(kinds, orders, (False, True)):
        digest = _Format1Digest()
        digest.add([1, kind, *_parameters(model, [*declared, *order])])
        for component in model.components:
            state = _attributes(component)
            if "version" in state and (version := component.get_version()):
                state["version"] = version if resumed else None
            digest.add(_described(component, state))
        yield Identity(digest.hash.hexdigest()[:16], digest.paths)


def _parameters(model: Model, outputs: list[str]) -> list[Any]:
    params = {
        name: ("prior" in entry, entry.get("value"), entry.get("derived") is True)
        for name, entry in params_of(model).items()
    }
    return [params, list(model.parameterization.sampled_params()), outputs, list(model.likelihood)]


def _attributes(component: Any) -> dict[str, Any]:
    state = {
        key: value
        for key, value in vars(component).items()
        if not (key.startswith("_") and _is_installed(type(component)))
        and key not in _NO_EFFECT | _COBAYA_STATE
    }
    if isinstance(component, BoltzmannBase):
        # CLASS's wrapper lists its outputs in an order that changes from run to run.
        words = str(component.extra_args.get("output", "")).split()
        state["extra_args"] = {**component.extra_args, "output": set(words)}
    return state


def _options_of(component: Any) -> dict[str, Any]:
    """Its attributes, less what differs between a run and its resumption or another process."""
    state = {k: v for k, v in _attributes(component).items() if k not in _BOOKKEEPING}
    if isinstance(component, BoltzmannBase) and "derived_extra" in state:
        state["derived_extra"] = set(state["derived_extra"])
    return state


def _described(component: Any, state: dict[str, Any]) -> list[Any]:
    asked = component.requested() if isinstance(component, BoltzmannBase) else None
    return [component.get_name(), component.get_version(), type(component), state, asked]


class _Digest:
    """Of a path it takes the last part alone, so that a run can be moved. `paths` has the rest."""

    # These keep FITPACK's workspace, which holds whatever the memory did.
    SPLINES: Any = (UnivariateSpline, BivariateSpline)
    WHOLE_FILES = UNWRAPS = True

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.paths: dict[str, str] = {}
        # Holding the objects keeps their ids from being reused.
        self._seen: dict[int, Any] = {}
        self._count = 0

    def add(self, value: Any) -> None:
        if value is None or isinstance(value, Number | bytes | np.generic):
            self.hash.update(f"{value!s};".encode())
        elif isinstance(value, str | Path):
            self._add_text(str(value))
        elif isinstance(value, np.ndarray):
            self.add(value.shape)
            plain = not value.dtype.hasobject
            self.hash.update(value.tobytes()) if plain else self.add(value.tolist())
        elif isinstance(value, tuple):
            for item in value:
                self.add(item)
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            self._add_object(value)

    def _add_text(self, text: str) -> None:
        if found := _PATH.fullmatch(text):
            self.add_file(found["path"])
            name = os.path.basename(found["path"])
            text = (name if "." in name else "folder") + (found["function"] or "")
        elif _is_file(text):
            self.paths[text] = text
        self.hash.update(f"{text};".encode(errors="replace"))

    def add_file(self, text: str) -> None:
        self.paths[f"#{self._count}"] = text
        self._count += 1

    def _add_object(self, value: Any) -> None:
        if self.UNWRAPS:
            self.add(_decorated_in(value))
        if isinstance(value, Mapping):
            self.add(tuple(sorted(value.items(), key=lambda item: str(item[0]))))
        elif isinstance(value, list):
            self.add(tuple(value))
        elif isinstance(value, set | frozenset):
            self.add(tuple(sorted(map(str, value))))
        elif isinstance(value, CodeType):
            self.add((value.co_code, value.co_consts, tuple(map(str.encode, value.co_names))))
        elif isinstance(value, ModuleType):
            if _is_users(value) and value.__name__ != "__main__":
                shared = {k: v for k, v in vars(value).items() if not k.startswith("__")}
                self.hash.update(Path(value.__file__ or "").read_bytes())
                self.add(shared)
        elif isinstance(value, FunctionType):
            self._add_function(value)
        elif inspect.ismethod(value):
            self.add((value.__func__, value.__self__))
        elif isinstance(value, type):
            self.add(value.__qualname__.encode())
            if not _is_installed(value):
                members = {k: v for k, v in vars(value).items() if k[:2] != "__" or callable(v)}
                self.add((members, value.__bases__))
        elif isinstance(value, self.SPLINES):
            self.add((value.get_knots(), value.get_coeffs(), getattr(value, "ext", None)))
        elif hasattr(value, "to_numpy"):
            self.add(value.to_numpy())
        elif not isinstance(value, CobayaComponent | Model | logging.Logger):
            self.add((type(value), _state_of(value)))

    def _add_function(self, function: FunctionType) -> None:
        self.add(function.__qualname__.encode())
        if function.__code__.co_filename.startswith(_INSTALLED):
            return
        from_text = function.__code__.co_filename.startswith("<")
        if function.__module__ != "__main__" and self.WHOLE_FILES and not from_text:
            self.add_file(os.path.abspath(function.__code__.co_filename))
        names, codes = set[str](), [function.__code__]
        while codes:
            code = codes.pop()
            names.update(code.co_names)
            imports = (i.argval for i in dis.get_instructions(code) if i.opname == "IMPORT_NAME")
            self.add(tuple(map(_imported, imports)))
            codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        used = {name: function.__globals__[name] for name in names if name in function.__globals__}
        cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
        self.add((function.__code__, function.__defaults__, function.__kwdefaults__, used, cells))


class _TheoryDigest(_Digest):
    """A function counts without the rest of its file, where a likelihood may be edited."""

    WHOLE_FILES = False

    def __init__(self, value: Any) -> None:
        super().__init__()
        self.add(value)
        self._before = contents_of(self.paths.values())

    def settled(self) -> str:
        """With the files' contents. One that a call has changed, such as a log, is no input."""
        pairs = zip(self._before, contents_of(self.paths.values()), strict=True)
        states = " ".join(before if before == after else "output" for before, after in pairs)
        return hashlib.sha256(self.hash.digest() + states.encode(errors="replace")).hexdigest()[:16]


class _Format1Digest(_Digest):
    SPLINES, UNWRAPS = (), False

    def _add_text(self, text: str) -> None:
        self.hash.update(f"{text};".encode(errors="replace"))
        self.add_file(text)

    def add_file(self, text: str) -> None:
        if _is_file(text):
            self.paths[text] = text


def _is_file(text: str) -> bool:
    path = os.path.expanduser(text)
    return os.path.isfile(path) and os.path.getsize(path) > 0


def _decorated_in(value: Any) -> tuple[Any, ...]:
    """The functions that a decorator hides, which pickling would name and not describe."""
    if isinstance(value, property):
        return (value.fget,)
    if isinstance(value, cached_property):
        return (value.func,)
    if isinstance(value, staticmethod | classmethod):
        return (value.__func__,)
    if isinstance(value, type) or not callable(value):
        return ()
    inner = [getattr(value, "__dict__", {}).get("__wrapped__")]
    if isinstance(value, FunctionType) and value.__code__.co_filename.startswith(_INSTALLED):
        for cell in value.__closure__ or ():
            with suppress(ValueError):
                inner.append(cell.cell_contents)
    functions = (f for f in inner if isinstance(f, FunctionType))
    return tuple(f for f in functions if not f.__code__.co_filename.startswith(_INSTALLED))


def _state_of(value: Any) -> Any:
    """What pickling would keep of an object, such as an interpolator's table."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        return getattr(value, "__dict__", None)
    return reduced if isinstance(reduced, str) else reduced[1:3]


def _imported(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except (ImportError, ValueError):
        return None


def _is_installed(kind: type) -> bool:
    return not _is_users(sys.modules.get(kind.__module__))


def _is_users(module: ModuleType | None) -> bool:
    if module is not None and module.__name__ == "__main__":
        return True
    file = getattr(module, "__file__", None)
    return bool(file) and not str(file).startswith(_INSTALLED) and Path(str(file)).is_file()
