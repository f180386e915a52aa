"""Users' Python files: which they are, and what they define.

They are imported in private and leave no trace in `sys.modules`. So files of the same name in
two jobs never meet, and cloudpickle sends what they define by value to workers that lack them.
"""

import ast
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

from jcc_dist.errors import InputError
from jcc_dist.job.files import MB, decode, read_bytes
from jcc_dist.job.objects import is_state_space
from jcc_dist.messages import naming_source, suggestion

MAX_BYTES = 10 * MB  # of one source file
_MAIN = "_jcc_user_code"  # the name under which the job's own file is imported
_NEVER_SIBLINGS = sys.stdlib_module_names | {"jcc_dist"}
_importing = threading.RLock()


def source_files(path: Path) -> list[Path]:
    """A file and the modules beside it that it imports, found without running any."""
    return [file for file in _modules(path).values() if file.is_file()]


def load_object(path: Path, name: str) -> Any:
    """Run a file, and return one thing that it defines."""
    modules = _modules(path)
    with _importable(modules):
        try:
            module = import_module(_MAIN)
        except (Exception, SystemExit) as error:
            raise InputError(f"importing {path.name} {describe_error(error, path)}") from error
    defined = getattr(module, name, None)
    if not (callable(defined) or is_state_space(defined)):
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", None) in modules]
        raise InputError(f"{path.name} has no class or function {name}. {suggestion(name, own)}")
    return defined


def describe_error(error: BaseException, path: Path | None = None) -> str:
    """What the user's code raised, where in the folder of `path`, and what usually fixes it."""
    where = ""
    for frame in traceback.extract_tb(error.__traceback__):
        file = Path(frame.filename)
        if path and _is_users(file, path.parent):
            where = f" in {file.name}, line {frame.lineno}"  # the innermost one stays
    return f"raised {type(error).__name__}{where}: {error}. {advice_for(error)}".strip()


def _is_users(file: Path, folder: Path) -> bool:
    """Whether a file is in the user's folder, and not in a package that is installed there."""
    if not file.is_relative_to(folder):
        return False
    return {"site-packages", "jcc_dist"}.isdisjoint(file.relative_to(folder).parts)


def advice_for(error: BaseException | None) -> str:
    """Advice for the errors that users' files commonly raise, and "" for any other."""
    if isinstance(error, ImportError):
        return (
            "Install what is missing. Import a module beside the file at the top of the file, "
            "by its plain name."
        )
    if isinstance(error, FileNotFoundError):
        return "Open a data file as Path(__file__).parent / name, and list it in system.files."
    if isinstance(error, SystemExit):
        return 'Put the file\'s script under if __name__ == "__main__".'
    return ""


def _parsed(path: Path) -> ast.Module:
    """The file's syntax tree, or an InputError."""
    with naming_source(path):
        data = read_bytes(path, MAX_BYTES)
        try:
            text = decode_source(data)  # honours a coding line
        except (SyntaxError, UnicodeError):
            text = None
        try:
            if text is None or "\0" in text:  # an encoding that Python does not read, as UTF-16
                text = decode(data, path)
            return ast.parse(text, str(path))
        except SyntaxError as error:
            raise InputError(f"line {error.lineno} is not valid Python: {error.msg}.") from error
        except (RecursionError, MemoryError) as error:
            raise InputError("it is nested too deeply for Python. Simplify it.") from error


def _modules(path: Path) -> dict[str, Path]:
    """The file and all that it imports from its folder, by module name.

    A package without __init__.py is given by its folder.
    """
    modules = {_MAIN: path}
    waiting = [_MAIN]
    while waiting:
        name = waiting.pop()
        package = name if modules[name].name == "__init__.py" else name.rpartition(".")[0]
        for imported in _imports(_parsed(modules[name]), package):
            for found, file in _modules_along(path.parent, imported).items():
                if found not in modules:
                    modules[found] = file
                    if file.is_file():
                        waiting.append(found)
    return modules


def _imports(tree: ast.Module, package: str) -> Iterator[list[str]]:
    """Each dotted name that a module of this package imports, split into its parts."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = package.split(".") if package and node.level else []
            base = parents[: len(parents) - node.level + 1]
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


def _modules_along(folder: Path, parts: list[str]) -> dict[str, Path]:
    """The packages and the module in a folder that a dotted name passes through."""
    chain: dict[str, Path] = {}
    for depth in range(1, len(parts) + 1):
        place = folder.joinpath(*parts[:depth])
        files = [f for f in (place / "__init__.py", place.with_suffix(".py")) if f.is_file()]
        if parts[0] in _NEVER_SIBLINGS or not (files or place.is_dir()):
            break
        chain[".".join(parts[:depth])] = files[0] if files else place
    # A folder of data that is named like an installed package must not hide it.
    return chain if any(file.is_file() for file in chain.values()) else {}


class _PicklableModule(ModuleType):
    """A module that is pickled with its content."""

    def __reduce__(self) -> tuple[Any, ...]:
        machinery = ("__builtins__", "__loader__", "__spec__")
        content = {key: value for key, value in vars(self).items() if key not in machinery}
        return _PicklableModule, (self.__name__,), content


class _Importer(MetaPathFinder, Loader):
    """Imports the given modules from source, and writes no __pycache__."""

    def __init__(self, modules: dict[str, Path]) -> None:
        self.modules = modules

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if (file := self.modules.get(name)) is None:
            return None
        return ModuleSpec(name, self, is_package=file.is_dir() or file.name == "__init__.py")

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _PicklableModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        if (file := self.modules[module.__name__]).is_file():
            module.__file__ = str(file)
            exec(compile(_parsed(file), file, "exec"), vars(module))


@contextmanager
def _importable(modules: dict[str, Path]) -> Iterator[None]:
    """Make these modules importable for a while, and hide any loaded ones of the same names."""
    importer = _Importer(modules)
    with _importing:
        hidden = {name: sys.modules.pop(name) for name in modules if name in sys.modules}
        sys.meta_path.insert(0, importer)
        try:
            yield
        finally:
            sys.meta_path.remove(importer)
            for name in modules:
                sys.modules.pop(name, None)
            sys.modules.update(hidden)
