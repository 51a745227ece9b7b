"""The user's own source code that a function or a class rests on, read and never run."""

import ast
import importlib.util
import linecache
import os
import sys
import sysconfig
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import all_suffixes
from pathlib import Path
from types import FunctionType, ModuleType

from cobaya_dali.files.paths import search_folders
from cobaya_dali.files.store import content_of

# Libraries even in a clone of their repository.
FRAMEWORKS = ("cobaya", "cobaya_dali", "getdist")
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


class Sources:
    """Collects `texts` of code, and each string in them with the folder of its file (`strings`).

    A definition brings the statements that set the names which it uses, and so on through the
    imports. So the rest of its file may change, as may comments and layout.
    """

    def __init__(self) -> None:
        self.texts: list[str] = []
        self.strings: list[tuple[str, Path]] = []
        self._seen: set[object] = set()

    def add_definition(self, value: type | FunctionType) -> None:
        file = _file_of(value)
        if str(value.__module__).partition(".")[0] in FRAMEWORKS or _is_library(file):
            return
        tree = _tree_of(file)
        for node in (node for node in ast.walk(tree) if _defines(node, value)):
            self._add_names(file, self._add_node(node, file))

    def add_module(self, module: ModuleType) -> None:
        if file := vars(module).get("__file__"):
            self._add_names(Path(file), None)

    def add_text(self, text: str) -> None:
        """An option that may be a function string, `module:function` or `file.py:function`."""
        where, colon, function = text.rpartition(":")
        if text.lstrip().startswith(("lambda", "import_module")):
            self._add_node(_parsed(text.strip()), Path.cwd() / "input")
        elif colon and function.isidentifier() and where.endswith(".py"):
            files = (folder / os.path.expanduser(where) for folder in search_folders())
            self._add_names(next(filter(os.path.isfile, files), None), [function])
        elif colon and function.isidentifier():
            self._add_names(_imported(where, Path.cwd() / "input"), [function])

    def _add_names(self, file: Path | None, names: Collection[str] | None) -> None:
        """The statements of `file` that set these `names`; with None, all of them."""
        if file is None or _is_library(file) or not (names is None or names):
            return
        if file.suffix != ".py" and file.is_file():
            self.texts.append(content_of(file) or "")
            return
        waiting = None if names is None else set(names)
        while waiting is None or waiting:
            used = set[str]()
            for statement, sets in _statements(_tree_of(file)):
                if waiting is None or "*" in sets or sets & waiting:
                    used |= self._add_node(statement, file, waiting)
            waiting = used

    def _add_node(self, node: ast.AST, file: Path, wanted: set[str] | None = None) -> set[str]:
        """Take in `node` and what it imports. Returns the names that it needs from its file."""
        if isinstance(node, ast.Import | ast.ImportFrom):
            self._add_import(node, file, wanted)
            return set()
        if node in self._seen:
            return set()
        self._seen.add(node)
        try:
            self.texts.append(ast.unparse(node))
            free = _free_names(node)
        except RecursionError:
            # A formula of thousands of terms, as computer algebra writes them.
            self.texts.append(content_of(file) or "")
            free = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        for part in ast.walk(node):
            match part:
                case ast.Import() | ast.ImportFrom():
                    self._add_import(part, file, None)
                case ast.Call(func, [ast.Constant(str(name))]) if _is_importer(func):
                    self._add_names(_imported(name, file), None)
                case ast.Constant(str(text)):
                    self.strings.append((text, file.parent))
        return free

    def _add_import(
        self, node: ast.Import | ast.ImportFrom, file: Path, wanted: set[str] | None
    ) -> None:
        for alias in node.names:
            if alias in self._seen or not (wanted is None or _bound(alias) in {*wanted, "*"}):
                continue
            self._seen.add(alias)
            if isinstance(node, ast.Import):
                self.texts.append(ast.unparse(alias))
                self._add_names(_imported(alias.name, file), None)
                continue
            stem = "." * node.level + (f"{node.module}." if node.module else "")
            self.texts.append(stem + ast.unparse(alias))
            if submodule := _imported(stem + alias.name, file):
                self._add_names(submodule, None)
            else:
                parent = _imported(stem[:-1] if node.module else stem, file)
                self._add_names(parent, None if alias.name == "*" else [alias.name])


def _file_of(value: type | FunctionType) -> Path:
    if isinstance(value, FunctionType):
        return Path(value.__code__.co_filename)
    if file := getattr(sys.modules.get(value.__module__), "__file__", None):
        return Path(file)
    # A notebook has no file, but its cells are known to their functions.
    methods = (item for item in vars(value).values() if isinstance(item, FunctionType))
    return next(map(_file_of, methods), Path("<unknown>"))


def _defines(node: ast.AST, value: type | FunctionType) -> bool:
    if isinstance(value, type):
        return isinstance(node, ast.ClassDef) and node.name == value.__name__
    if isinstance(node, ast.Lambda):
        return value.__code__.co_name == "<lambda>" and node.lineno == value.__code__.co_firstlineno
    return isinstance(node, _DEFINITIONS) and node.name == value.__code__.co_name


def _tree_of(file: Path) -> ast.Module:
    try:
        return _parsed(file.read_bytes(), file)
    except (OSError, ValueError):
        return _parsed("".join(linecache.getlines(str(file))), file)


@cache
def _parsed(source: str | bytes, file: Path | None = None) -> ast.Module:
    """Equal files in two places get a tree each, since their imports may lead apart."""
    with warnings.catch_warnings(), suppress(SyntaxError, ValueError, RecursionError):
        warnings.simplefilter("ignore")
        return ast.parse(source)
    return ast.Module([], [])


@cache
def _statements(tree: ast.Module) -> list[tuple[ast.stmt, set[str]]]:
    """Each simple statement or definition outside any function, with the names that it sets."""
    found, imported = list(_flattened(tree)), set[str]()
    for node in found:
        if isinstance(node, ast.Import | ast.ImportFrom):
            imported.update(map(_bound, node.names))
    return [(node, _names_set(node, imported)) for node in found]


def _flattened(node: ast.AST) -> Iterator[ast.stmt]:
    for child in ast.iter_child_nodes(node):
        is_block = hasattr(child, "body") or hasattr(child, "cases")
        if is_block and not isinstance(child, (*_DEFINITIONS, ast.expr)):
            yield from _flattened(child)
        elif isinstance(child, ast.stmt):
            yield child


def _names_set(node: ast.stmt, imported: set[str]) -> set[str]:
    match node:
        case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name):
            return {name}
        case ast.Import(aliases) | ast.ImportFrom(_, aliases):
            return set(map(_bound, aliases))
        case ast.Expr(ast.Call(ast.Attribute(owner))):
            # `table.update(...)` changes a table, but `cobaya.run(...)` does not change Cobaya.
            return _roots([owner]) - imported
    return _roots(p for p in ast.walk(node) if isinstance(getattr(p, "ctx", None), ast.Store))


def _roots(nodes: Iterable[ast.AST]) -> set[str]:
    """For `a.b[c]`, a."""
    names = set()
    for node in nodes:
        while isinstance(node, ast.Attribute | ast.Subscript):
            node = node.value
        if isinstance(node, ast.Name):
            names.add(node.id)
    return names


def _free_names(node: ast.AST) -> set[str]:
    """The names that `node` reads, less the arguments and local variables of its functions."""
    if isinstance(node, ast.Name):
        return {node.id} if isinstance(node.ctx, ast.Load) else set()
    names = set[str]().union(*map(_free_names, ast.iter_child_nodes(node)))
    if not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda):
        return names
    parts = list(ast.walk(node))
    own = {part.arg for part in parts if isinstance(part, ast.arg)}
    own |= {p.id for p in parts if isinstance(p, ast.Name) and isinstance(p.ctx, ast.Store)}
    # The defaults are read outside, as in `data=data`.
    return (names - own) | _free_names(node.args)


def _bound(alias: ast.alias) -> str:
    return alias.asname or alias.name.partition(".")[0]


def _is_importer(function: ast.expr) -> bool:
    return ast.unparse(function).endswith("import_module")


def _imported(name: str, importer: Path) -> Path | None:
    """The file of the user's own that `import name` would run in the file `importer`."""
    parts, level = name.lstrip(".").split("."), len(name) - len(name.lstrip("."))
    if level:
        folders = list(importer.absolute().parents)[level - 1 : level]
    elif parts[0] in (*FRAMEWORKS, *sys.stdlib_module_names) or not parts[0].isidentifier():
        return None
    else:
        # Cobaya has a component's `python_path` on the path only while it imports that.
        folders = _homes_of(parts[0]) or [_root_of(importer), *search_folders()]
    stems = [folder.joinpath(*parts) for folder in folders]
    files = (
        f"{stem}{end}" for stem in stems for end in ("/__init__.py", *all_suffixes()) if stem.name
    )
    return next((Path(file) for file in files if os.path.isfile(file)), None)


def _homes_of(package: str) -> list[Path]:
    """Finding a top-level module imports nothing."""
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError, AttributeError):
        return []
    places = spec and (spec.submodule_search_locations or filter(None, [spec.origin]))
    return [Path(place).parent for place in places or ()]


def _root_of(file: Path) -> Path:
    """The folder from which `file` or its package is imported."""
    folders = file.absolute().parents
    return next((f for f in folders if not os.path.isfile(f / "__init__.py")), folders[-1])


def _is_library(file: Path) -> bool:
    """Whether an installer put `file` there: in any site folder, or wherever `--target` said."""
    path = file.absolute()
    if {"site-packages", "dist-packages"} & set(path.parts):
        return True
    if path.is_relative_to(sysconfig.get_path("stdlib")):
        return True
    return path.relative_to(root := _root_of(path)).parts[0] in _installed_in(root)


@cache
def _installed_in(folder: Path) -> set[str]:
    names = set[str]()
    with suppress(OSError):
        for record in folder.glob("*.dist-info/RECORD"):
            lines = record.read_text(errors="replace").splitlines()
            names.update(line.partition(",")[0].partition("/")[0] for line in lines)
    return names
