"""Bounds on what a plain function can make, found without running it.

Floats cannot grow. Python's whole numbers and lists can, and so can arrays that are broadcast.
"""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from math import inf

# As many numbers as one function string can spell out. Each is made at every point of a chain.
MOST_NUMBERS = 1000
# Functions of numpy that keep whole numbers whole and no larger. The others return floats.
_SELECTING = {"abs", "sign", "maximum", "minimum", "where", "array"}


class TooLarge(Exception):
    """A whole number may pass the largest float, or a list may pass `MOST_NUMBERS`."""


@dataclass(frozen=True)
class Size:
    """At most `axes` axes of at most `length` entries. The default is a float.

    `whole` bounds the entries that are whole numbers; it is None if there can be none.
    """

    whole: float | None = None
    axes: int = 0
    length: float = 1
    may_be_list: bool = False

    def __post_init__(self) -> None:
        # An axis of length 1 can be broadcast later, so it counts too.
        if self.whole == inf or _power(max(self.length, 2), self.axes) > MOST_NUMBERS:
            raise TooLarge

    @classmethod
    def of_number(cls, value: object) -> "Size":
        return cls(_power(max(abs(value), 1), 1)) if isinstance(value, int) else cls()


def size_of(function: ast.Lambda, given: Mapping[str, Size]) -> Size:
    """Of the result, for a tree of allowed operations. Arguments not `given` are floats."""
    sizes = {argument.arg: given.get(argument.arg, Size()) for argument in function.args.args}
    for name, default in zip(reversed(sizes), reversed(function.args.defaults), strict=False):
        sizes[name] = _either([sizes[name], _size(default, {})])
    return _size(function.body, sizes)


def _size(node: ast.expr, names: Mapping[str, Size]) -> Size:
    parts = [
        _size(child.value if isinstance(child, ast.keyword) else child, names)
        for child in ast.iter_child_nodes(node)
        if isinstance(child, ast.expr | ast.keyword)
    ]
    widest = _either(parts)
    match node:
        case ast.Constant(int() | float() as value):
            return Size.of_number(value)
        case ast.Name(name):
            return names.get(name, Size())
        case ast.List() | ast.Tuple():
            return Size(widest.whole, widest.axes + 1, max(widest.length, len(parts)), True)
        case ast.Subscript():
            axes = max(parts[0].axes - 1, 0)
            return replace(parts[0], axes=axes) if axes else Size(parts[0].whole)
        case ast.Compare() | ast.UnaryOp(ast.Not()):
            return replace(widest, whole=1, may_be_list=False)
        case ast.IfExp():
            return _either(parts[1:])
        case ast.BinOp(op=operator):
            return _operation(operator, *parts)
        case ast.Call(ast.Attribute(attr="power" | "square" as name), [_, *_]):
            exponent = Size(2) if name == "square" else parts[-1]
            return _operation(ast.Pow(), parts[1], exponent)
        case ast.Call(ast.Attribute(attr=name)):
            whole = widest.whole if name in _SELECTING else None
            return replace(widest, whole=whole, may_be_list=False)
    return widest


def _operation(operator: ast.operator, left: Size, right: Size) -> Size:
    both = _either([left, right])
    whole, length = None, both.length
    if left.whole is not None and right.whole is not None:
        whole = {
            ast.Mult: left.whole * right.whole,
            ast.Pow: _power(left.whole, right.whole),
            ast.Div: None,
        }.get(type(operator), left.whole + right.whole)
    joins = isinstance(operator, ast.Add) and left.may_be_list and right.may_be_list
    if joins:
        length = left.length + right.length
    repeats = [
        one.length * other.whole
        for one, other in ((left, right), (right, left))
        if isinstance(operator, ast.Mult) and one.may_be_list and other.whole is not None
    ]
    if joins or repeats:
        return Size(whole or both.whole, both.axes, max([length, *repeats]), True)
    return Size(whole, both.axes, length)


def _either(sizes: Iterable[Size]) -> Size:
    """What covers any of them, and any broadcast of them."""
    sizes = [Size(), *sizes]
    return Size(
        max((size.whole for size in sizes if size.whole is not None), default=None),
        max(size.axes for size in sizes),
        max(size.length for size in sizes),
        any(size.may_be_list for size in sizes),
    )


def _power(base: float, exponent: float) -> float:
    try:
        return float(base) ** exponent
    except OverflowError:
        return inf
