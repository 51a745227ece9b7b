"""Copies of Python functions that report their arithmetic to a listener, and do the same work.

In a copy, `a * b` becomes `listener.operate("mul", a, b)`, `f(x)` becomes `listener.callee(f)(x)`,
and `x[i]` becomes `listener.indexed(x)[i]`. It is compiled from the function's source, and only if
that source still compiles to the function's own code. The function itself is never changed.
"""

import ast
import linecache
import warnings
from collections.abc import Iterator, Sequence
from copy import copy, deepcopy
from functools import cache
from types import CodeType

# Stands for the listener among the constants of a copy, until `bound_to` puts it there.
_LISTENER = "<the listener of cobaya_dali>"
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.MatMult: "matmul",
}
_COMPREHENSIONS = ("<listcomp>", "<genexpr>", "<dictcomp>", "<setcomp>")
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


@cache
def rewritten(code: CodeType, filename: str, texts: Sequence[str] = ()) -> CodeType | None:
    """The copy of `code`, from its file or one of the expressions `texts`; None without source."""
    for tree, mode in _sources(code, filename, texts):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                plain = compile(tree, filename, mode, dont_inherit=True)
                changed = ast.fix_missing_locations(_Rewriter().visit(deepcopy(tree)))
                reporting = compile(changed, filename, mode, dont_inherit=True)
            except (SyntaxError, RecursionError):
                continue
        for original, twin in _pairs(plain, reporting):
            if original == code and twin.co_freevars == code.co_freevars:
                return _alone(twin, code)
    return None


def bound_to(code: CodeType, listener: object) -> CodeType:
    def bound(constant: object) -> object:
        if isinstance(constant, CodeType):
            return bound_to(constant, listener) if constant.co_name in _COMPREHENSIONS else constant
        return listener if isinstance(constant, str) and constant == _LISTENER else constant

    return code.replace(co_consts=tuple(map(bound, code.co_consts)))


def _sources(
    code: CodeType, filename: str, texts: Sequence[str]
) -> Iterator[tuple[ast.Module | ast.Expression, str]]:
    """The statement that holds `code`: with the file's imports, and alone, as a notebook has it."""
    for text in texts if filename == "<string>" else ():
        yield ast.parse(text.lstrip(" \t"), mode="eval"), "eval"
    if not (module := _parsed("".join(linecache.getlines(filename)))):
        return
    imports = list(_imports(module))
    future = [node for node in imports if getattr(node, "module", None) == "__future__"]
    for statement in _holding(module.body, code.co_firstlineno):
        if isinstance(statement, ast.ClassDef):
            members, statement = _holding(statement.body, code.co_firstlineno), copy(statement)
            statement.body = members or statement.body
        for before in (imports, future):
            yield ast.Module([*before, statement], []), "exec"


@cache
def _parsed(source: str) -> ast.Module | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return ast.parse(source)
        except (SyntaxError, ValueError, RecursionError):
            return None


def _imports(node: ast.AST) -> Iterator[ast.stmt]:
    """Those of a module's own scope. The compiler treats the names that they bind differently."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import | ast.ImportFrom):
            yield child
        elif not isinstance(child, (*_SCOPES, ast.expr)):
            yield from _imports(child)


def _holding(statements: Sequence[ast.stmt], line: int) -> list[ast.stmt]:
    def first_line(node: ast.stmt) -> int:
        return min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))

    return [node for node in statements if first_line(node) <= line <= (node.end_lineno or 0)]


def _inner(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]


def _pairs(plain: CodeType, twin: CodeType) -> Iterator[tuple[CodeType, CodeType]]:
    yield plain, twin
    if [c.co_name for c in _inner(plain)] == [c.co_name for c in _inner(twin)]:
        for pair in zip(_inner(plain), _inner(twin), strict=True):
            yield from _pairs(*pair)


def _alone(twin: CodeType, original: CodeType) -> CodeType | None:
    """With the original's inner functions, since those may outlive the call."""
    if [c.co_name for c in _inner(twin)] != [c.co_name for c in _inner(original)]:
        return None
    others, constants = iter(_inner(original)), []
    for constant in twin.co_consts:
        if isinstance(constant, CodeType):
            own = next(others)
            constant = (constant.co_name in _COMPREHENSIONS and _alone(constant, own)) or own
        constants.append(constant)
    return twin.replace(co_consts=tuple(constants))


class _Rewriter(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if (name := _OPERATORS.get(type(node.op))) is None or _is_literal(node):
            return node
        return _report(node, "operate", ast.Constant(name), node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.USub) or _is_literal(node):
            return node
        return _report(node, "operate", ast.Constant("neg"), node.operand)

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        self.generic_visit(node)
        if not ((name := _OPERATORS.get(type(node.op))) and isinstance(node.target, ast.Name)):
            return node
        old = ast.copy_location(ast.Name(node.target.id, ast.Load()), node.target)
        new = _report(node, "update", ast.Constant(name), old, node.value)
        return ast.copy_location(ast.Assign([node.target], new), node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        node.func = _report(node.func, "callee", node.func)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.generic_visit(node)
        if node.attr not in ("T", "real") or not isinstance(node.ctx, ast.Load):
            return node
        return _report(node, "attribute", ast.Constant(node.attr), node.value)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Load):
            node.value = _report(node.value, "indexed", node.value)
        return node

    def visit_match_case(self, node: ast.match_case) -> ast.AST:
        """A pattern looks like an expression, and may hold no call."""
        node.body = [self.visit(statement) for statement in node.body]
        return node


def _report(place: ast.stmt | ast.expr, method: str, *arguments: ast.expr) -> ast.expr:
    function = ast.Attribute(ast.Constant(_LISTENER), method, ast.Load())
    return ast.copy_location(ast.Call(function, list(arguments), []), place)


def _is_literal(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp):
        return _is_literal(node.left) and _is_literal(node.right)
    if isinstance(node, ast.UnaryOp):
        return _is_literal(node.operand)
    return isinstance(node, ast.Constant)
