"""A record of the arithmetic that led to one value, as automatic differentiation keeps it.

The likelihood's own objects meet in its own operations, in the same order, so no value changes.
"""

import inspect
import operator
import sys
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import CodeType, FunctionType, GeneratorType, MethodType
from typing import Any

import numpy as np

from cobaya_dali.reading.rewrite import bound_to, rewritten
from cobaya_dali.tuning import Reading

# The functions and methods of numerical libraries that are noted, by the name of their step.
_NOTED = {
    "add": ["add"],
    "sub": ["subtract"],
    "mul": ["multiply"],
    "truediv": ["divide", "true_divide"],
    "neg": ["negative"],
    "pow": ["pow", "power", "float_power"],
    "matmul": ["matmul", "dot", "vdot", "inner"],
    "sum": ["sum", "fsum"],
    "join": ["concatenate", "hstack", "append"],
    "abs": ["abs", "absolute", "fabs"],
    "T": ["transpose"],
    "same": [
        *("float", "float64", "float32", "item", "real", "copy", "astype", "array", "asarray"),
        *("squeeze", "ravel", "flatten", "reshape", "atleast_1d", "atleast_2d"),
    ],
    **{name: [name] for name in ("square", "mean", "nansum", "where", "einsum", "multi_dot")},
    **{name: [name] for name in ("sqrt", "norm", "hypot", "std", "var", "mahalanobis")},
    **{name: [name] for name in ("solve", "cho_solve", "solve_triangular", "logpdf")},
    "chi_squared": ["chi_squared", "_fast_chi_squared"],
}
_STEPS = {name: step for step, names in _NOTED.items() for name in names}
_NUMERICAL = frozenset({"builtins", "math", "numpy", "scipy", "pandas", "jax", "jaxlib", "camb"})
# No likelihood's own arithmetic is in these, so their functions are run as they are.
_LIBRARIES = frozenset({*_NUMERICAL, *sys.stdlib_module_names, "cobaya", "cobaya_dali", "astropy"})


@dataclass(frozen=True, slots=True, eq=False)
class Value:
    """An object, and the number on the tape of the step that made it; -1 if none did."""

    it: Any
    number: int = -1


@dataclass(slots=True, eq=False)
class Step:
    """The operation `name` has made `result` of its `operands` and `keywords`, in the `code`."""

    name: str
    operands: Sequence[Value]
    keywords: Mapping[str, Any]
    result: Any
    code: CodeType | None
    kept: list[Any] = field(init=False)

    def __post_init__(self) -> None:
        every = self.result, *(value.it for value in self.operands)
        arrays = (it for it in every if hasattr(type(it), "nbytes") and not isinstance(it, float))
        self.kept = list(arrays)


@dataclass(eq=False)
class Tape:
    """It follows the calls into Python functions: into those of the codes `only`, if given.

    `texts` are the sources of functions that were made from strings. Compiling and noting have
    taken `seconds`.
    """

    texts: tuple[str, ...] = ()
    only: Collection[CodeType] | None = None
    seconds: float = 0.0
    # For each code, those that have called it.
    callers: dict[CodeType, set[CodeType | None]] = field(default_factory=dict)
    # The steps that each code has made since the tape was cleared.
    counts: Counter[CodeType | None] = field(default_factory=Counter)
    _held: Counter[int] = field(default_factory=Counter)
    _steps: dict[int, Step] = field(default_factory=dict)
    _numbers: dict[int, int] = field(default_factory=dict)
    _copies: dict[tuple[CodeType, str], CodeType | None] = field(default_factory=dict)
    _oldest: int = 0
    _bytes: int = 0

    def value(self, it: Any) -> Value:
        return Value(it, self._numbers.get(id(it), -1))

    def step(self, value: Value) -> Step | None:
        return self._steps.get(value.number)

    def clear(self) -> None:
        self._oldest += len(self._steps)
        self._steps, self._numbers, self._bytes = {}, {}, 0
        self.counts.clear()
        self._held.clear()

    def note(self, step: Step) -> Any:
        """Keep `step` if it made a number or an array, and return what it made."""
        result = step.result
        if not (isinstance(result, float) or hasattr(type(result), "__array__")):
            return result
        number = self._numbers[id(result)] = self._oldest + len(self._steps)
        self._steps[number] = step
        self._hold(step, 1)
        # χ² comes last, so a long model loses only what nobody asks for.
        while len(self._steps) > Reading.MOST_STEPS or self._bytes > Reading.MOST_BYTES:
            old = self._steps.pop(self._oldest)
            if self._numbers.get(id(old.result)) == self._oldest:
                del self._numbers[id(old.result)]
            self._oldest += 1
            self._hold(old, -1)
        return result

    def _hold(self, step: Step, change: int) -> None:
        """Count the memory of what `step` keeps alive, each object once."""
        for it in step.kept:
            self._held[id(it)] += change
            if self._held[id(it)] == (change > 0):
                self._bytes += change * it.nbytes
            if not self._held[id(it)]:
                del self._held[id(it)]

    def is_full(self, code: CodeType) -> bool:
        """Whether it has made so many steps that it must be the model's own long loop."""
        return self.counts[code] > Reading.MOST_STEPS

    def set_aside(self, array: np.ndarray[Any, Any]) -> Value:
        """A copy takes the place on the tape of an `array` that is about to be overwritten."""
        kept = Value(array.copy(), self._numbers.pop(id(array), -1))
        if step := self.step(kept):
            step.result = kept.it
        return kept

    def followed(self, function: Any, caller: CodeType | None = None) -> Any:
        """A callable that does what `function` does, and reports to this tape if it can."""
        if type(function) is MethodType:
            return MethodType(self.followed(function.__func__, caller), function.__self__)
        if type(function) is partial:
            inner = self.followed(function.func, caller)
            return partial(inner, *function.args, **function.keywords)
        if type(function) is not FunctionType:
            method = inspect.getattr_static(type(function), "__call__", None)
            is_object = type(method) is FunctionType and not isinstance(function, type)
            copy = self.followed(method, caller) if is_object else method
            return function if copy is method else MethodType(copy, function)
        if (code := self._copy_of(function)) is None:
            return function
        self.callers.setdefault(function.__code__, set()).add(caller)
        parts = function.__name__, function.__defaults__, function.__closure__
        copy = FunctionType(code, function.__globals__, *parts)
        copy.__kwdefaults__ = function.__kwdefaults__
        return copy

    def _copy_of(self, function: FunctionType) -> CodeType | None:
        code, filename = function.__code__, function.__code__.co_filename
        if (self.only is not None and code not in self.only) or self.is_full(code):
            return None
        if (code, filename) not in self._copies:
            module, started = str(function.__globals__.get("__name__")), time.perf_counter()
            is_own = filename == "<string>" or module.startswith("cobaya.likelihood")
            is_own |= module.partition(".")[0] not in _LIBRARIES
            copy = rewritten(code, filename, self.texts) if is_own else None
            self._copies[code, filename] = copy and bound_to(copy, _Listener(self, code))
            self.seconds += time.perf_counter() - started
        return self._copies[code, filename]


class _Listener:
    """What the copy of one `code` reports to; `rewrite.py` says when."""

    def __init__(self, tape: Tape, code: CodeType) -> None:
        self._tape, self._code = tape, code
        # Once its code is full, so that a long loop is slowed as little as can be.
        self._is_deaf = False

    def operate(self, name: str, *operands: Any) -> Any:
        if self._is_deaf:
            return getattr(operator, name)(*operands)
        return self._noting(name, getattr(operator, name), (), *operands)

    def update(self, name: str, target: Any, other: Any) -> Any:
        tape, function = self._tape, getattr(operator, "i" + name)
        if self._is_deaf:
            return function(target, other)
        if not isinstance(target, np.ndarray):
            return self._noting(name, function, (), target, other)
        right, left = tape.value(other), tape.set_aside(target)
        operands = left, left if other is target else right
        return tape.note(Step(name, operands, {}, function(target, other), self._code))

    def attribute(self, name: str, it: Any) -> Any:
        return self._noting("T" if name == "T" else "same", operator.attrgetter(name), (), it)

    def indexed(self, it: Any) -> Any:
        if type(it) is np.ndarray and self._tape.value(it).number >= 0:
            return _Indexed(partial(self._noting, "index", operator.getitem, (), it))
        return it

    def callee(self, function: Any) -> Any:
        if self._is_deaf:
            return function
        try:
            name = _STEPS.get(function.__name__)
        except Exception:  # a callable object may answer anything
            name = None
        if name is None:
            return self._tape.followed(function, self._code)
        owner = getattr(function, "__self__", None)
        is_method = owner is not None and not isinstance(owner, type(sys))
        module = type(owner).__module__ if is_method else getattr(function, "__module__", "numpy")
        if str(module).partition(".")[0] not in _NUMERICAL and name != "chi_squared":
            return self._tape.followed(function, self._code)
        return partial(self._noting, name, function, (owner,) if is_method else ())

    def _noting(
        self, name: str, function: Any, owner: Sequence[Any], /, *arguments: Any, **keywords: Any
    ) -> Any:
        tape, given = self._tape, [*owner, *arguments]
        if name == "sum" and arguments and type(arguments[0]) is GeneratorType:
            given[len(owner)] = terms = list[Any]()
            arguments = (_passed_on(arguments[0], terms), *arguments[1:])
        out = keywords.get("out")
        kept = tape.set_aside(out) if isinstance(out, np.ndarray) else None
        result = function(*arguments, **keywords)
        started = time.perf_counter()
        operands = [kept if kept and it is out else tape.value(it) for it in given]
        if name in ("pow", "square", "matmul") or (name == "mul" and given[0] is given[-1]):
            # A vector of residuals is often a buffer, which the next block overwrites.
            operands = [Value(v.it.copy(), v.number) if _is_short(v.it) else v for v in operands]
        tape.note(Step(name, operands, keywords, result, self._code))
        tape.counts[self._code] += 1
        self._is_deaf = tape.is_full(self._code)
        tape.seconds += time.perf_counter() - started
        return result


def _passed_on(items: Iterator[Any], numbers: list[Any]) -> Iterator[Any]:
    """One by one, since an array may be overwritten by the next. Only plain `numbers` are kept."""
    for item in items:
        if isinstance(item, float) and len(numbers) < Reading.MOST_STEPS:
            numbers.append(item)
        yield item


def _is_short(it: Any) -> bool:
    return type(it) is np.ndarray and it.ndim == 1 and it.size <= Reading.MOST_STEPS


@dataclass(frozen=True, slots=True)
class _Indexed:
    pick: Callable[[Any], Any]

    def __getitem__(self, index: Any) -> Any:
        return self.pick(index)
