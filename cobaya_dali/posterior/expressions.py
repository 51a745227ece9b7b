"""Which function strings from a surrogate file may be evaluated.

Cobaya evaluates function strings as Python. A file may come from anyone, so only plain
arithmetic on a function's own arguments is ever passed on.
"""

import ast
from typing import Any

_NUMPY = (
    "abs arccos arcsin arctan arctan2 cbrt cos cosh e exp expm1 hypot inf log log10 log1p log2 "
    "maximum minimum pi power sign sin sinh sqrt square tan tanh where"
)
_DISTRIBUTIONS = "beta cauchy expon gamma halfnorm lognorm norm t truncnorm uniform"
_NAMES = {
    *(f"np.{name}" for name in _NUMPY.split()),
    *(f"stats.{name}.logpdf" for name in _DISTRIBUTIONS.split()),
    *("abs", "min", "max"),
}
_ARITHMETIC = (
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.keyword),
    *(ast.unaryop, ast.boolop, ast.cmpop, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Mod, ast.Pow),
)


def is_arithmetic(source: Any) -> bool:
    """Whether `source` is a lambda made of numbers, its arguments and elementary functions."""
    if not isinstance(source, str) or len(source) > 2000:
        return False
    try:
        function = ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return False
    if not isinstance(function, ast.Lambda) or function.args.kw_defaults:
        return False
    arguments = {argument.arg for argument in function.args.args}
    return all(_is_plain(node, arguments) for node in (function.body, *function.args.defaults))


def _is_plain(node: ast.AST, arguments: set[str]) -> bool:
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float)
    if isinstance(node, ast.Name | ast.Attribute):
        return ast.unparse(node) in _NAMES | arguments
    if isinstance(node, ast.Call):
        allowed = ast.unparse(node.func) in _NAMES
    else:
        allowed = isinstance(node, _ARITHMETIC)
    return allowed and all(_is_plain(child, arguments) for child in ast.iter_child_nodes(node))
