"""Function strings from a surrogate file, which may come from anyone.

Cobaya evaluates function strings as Python. So a string from a file is never passed on: it is
parsed, a new tree is built from the allowed operations alone, and that tree is written out.
"""

import ast
from typing import Any

import numpy as np

from cobaya_dali.core.sizes import TooLarge, size_of

LONGEST = 2000
# Well within Python's recursion limit, so that a string is judged alike wherever that is done.
DEEPEST = 150

_CONSTANTS = {"np.e", "np.inf", "np.pi"}
_ELEMENTARY = (
    "abs arccos arcsin arctan arctan2 cbrt cos cosh exp expm1 hypot log log10 log1p log2 "
    "maximum minimum power sign sin sinh sqrt square tan tanh"
)
_DISTRIBUTIONS = "beta cauchy expon gamma halfnorm lognorm norm t truncnorm uniform"
# The most arguments of each function: one more would be an array that numpy writes into.
_FUNCTIONS = {
    **{f"np.{name}": getattr(np, name).nin for name in _ELEMENTARY.split()},
    **{f"stats.{name}.logpdf": 5 for name in _DISTRIBUTIONS.split()},
    **{"np.where": 3, "np.array": 1, "abs": 1, "min": 100, "max": 100},
}
_KEYWORDS = {"x", "a", "b", "s", "df", "loc", "scale"}
_RESERVED = {name.partition(".")[0] for name in _FUNCTIONS}
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Mod, ast.Pow, ast.UAdd, ast.USub, ast.Not),
    *(ast.And, ast.Or, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


class _Refused(Exception):
    pass


def regenerated(source: Any) -> str | None:
    """`source` written anew, or None unless it is a lambda of numbers and elementary functions."""
    function = parsed(source)
    return None if function is None else ast.unparse(function)


def parsed(source: Any) -> ast.Lambda | None:
    """The new tree of `regenerated`. From floats, it makes nothing that is too large to hold."""
    if not isinstance(source, str) or len(source) > LONGEST:
        return None
    try:
        tree = ast.parse(source.strip(), mode="eval").body
        function = _function(_shallow(tree))
        size_of(function, {})
    except (_Refused, TooLarge, SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    return function


def required_arguments(source: str) -> set[str]:
    """The arguments without a default, of a string that `regenerated` gave."""
    function = ast.parse(source, mode="eval").body
    assert isinstance(function, ast.Lambda)
    names = [argument.arg for argument in function.args.args]
    return set(names[: len(names) - len(function.args.defaults)])


def _shallow(tree: ast.expr) -> ast.expr:
    level: list[ast.AST] = [tree]
    for _ in range(DEEPEST):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise _Refused
    return tree


def _function(node: ast.expr) -> ast.Lambda:
    if not isinstance(node, ast.Lambda):
        raise _Refused
    given = node.args
    names = [argument.arg for argument in given.args]
    unusual = given.posonlyargs or given.kwonlyargs or given.vararg or given.kwarg
    if unusual or _RESERVED & set(names) or len(set(names)) < len(names):
        raise _Refused
    defaults = [_number(default, set()) for default in given.defaults]
    signature = ast.arguments([], [ast.arg(name) for name in names], None, [], [], None, defaults)
    return ast.Lambda(signature, _vector(node.body, set(names)))


def _vector(node: ast.expr, names: set[str]) -> ast.expr:
    """A list may be a result or an argument. As an operand it could be repeated without end."""
    if isinstance(node, ast.List | ast.Tuple):
        return type(node)([_number(item, names) for item in node.elts], ast.Load())
    return _number(node, names)


def _number(node: ast.expr, names: set[str]) -> ast.expr:
    def part(child: ast.expr) -> ast.expr:
        return _number(child, names)

    match node:
        case ast.Constant(int() | float() as value):
            return ast.Constant(value)
        case ast.Name(name) if name in names:
            return ast.Name(name)
        case ast.Attribute() if (dotted := _dotted(node)) in _CONSTANTS:
            return _known(dotted)
        case ast.Subscript(ast.Name(name), index) if name in names and _is_index(index):
            return ast.Subscript(ast.Name(name), _number(index, set()))
        case ast.UnaryOp(operator, operand):
            return ast.UnaryOp(_operator(operator), part(operand))
        case ast.BinOp(left, operator, right):
            return ast.BinOp(part(left), _operator(operator), part(right))
        case ast.BoolOp(operator, values):
            return ast.BoolOp(_operator(operator), [part(value) for value in values])
        case ast.Compare(left, operators, others):
            return ast.Compare(part(left), [*map(_operator, operators)], [*map(part, others)])
        case ast.IfExp(test, body, otherwise):
            return ast.IfExp(part(test), part(body), part(otherwise))
        case ast.Call(function, arguments, keywords) if (dotted := _dotted(function)) in _FUNCTIONS:
            allowed = _KEYWORDS if dotted.startswith("stats.") else set()
            if len(arguments) <= _FUNCTIONS[dotted] and {k.arg for k in keywords} <= allowed:
                named = [ast.keyword(keyword.arg, part(keyword.value)) for keyword in keywords]
                return ast.Call(_known(dotted), [_vector(item, names) for item in arguments], named)
    raise _Refused


def _operator(node: ast.AST) -> Any:
    if type(node) not in _OPERATORS:
        raise _Refused
    return type(node)()


def _dotted(node: ast.expr) -> str:
    if isinstance(node, ast.Attribute):
        return f"{_dotted(node.value)}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else "?"


def _known(dotted: str) -> ast.expr:
    owner, _, last = dotted.rpartition(".")
    return ast.Attribute(_known(owner), last) if owner else ast.Name(last)


def _is_index(node: ast.expr) -> bool:
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(node, ast.Constant) and isinstance(node.value, int)
