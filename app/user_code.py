"""Imports a user's application without letting it and Ledger hide each other's modules.

The user's folder goes last on the import path, so that sibling modules import as usual while an
`app.py` or `storage.py` there cannot replace ours. The application's own file may have any name: if
that is taken, it loads under an alias. Importing a sibling whose name is taken would silently give
the wrong module, so that is found beforehand, by reading the imports.
"""

import ast
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from hashlib import sha256
from importlib import import_module, invalidate_caches
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from app.errors import ApplicationError

_OWN_PACKAGES = ("ledger", "app", "cli", "consensus", "storage")
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_NOT_THE_USERS = ("<", f"{Path(__file__).parent}/", *_INSTALLED)
#: `ledger dev` asks for the same files' imports several times a second.
_PARSED_FILES_KEPT = 1024


def import_installed(name: str) -> ModuleType:
    with blame_user_code(f"cannot import {name}"):
        return import_module(name)


def import_file(file: Path) -> ModuleType:
    """Import a file given by its resolved path, as part of its package if it is in one."""
    top, inner_names = _place_in_package(file)
    folder, name = top.parent, top.stem
    for searched in (str(folder), str(file.parent)):
        if searched not in sys.path:
            sys.path.append(searched)
    invalidate_caches()
    with blame_user_code(f"cannot load {file}"):
        _refuse_hidden_siblings(file, folder)
        entry = top / "__init__.py" if top.is_dir() else top
        if _origin(name) != entry.resolve():
            name = _import_under_alias(entry)
        return import_module(".".join([name, *inner_names]))


def source_files(file: Path) -> set[Path]:
    """Find a file or the whole of its package, with the siblings that they import, and theirs.

    A file that cannot be parsed is listed, but its imports are not followed.
    """
    top, _ = _place_in_package(file)
    files = _files_of(top)
    names = set(_OWN_PACKAGES)
    if not str(top).startswith(_INSTALLED):
        for importer in files:  # grows as siblings are found
            # Loading the file will say what is wrong with it.
            with suppress(ApplicationError), blame_user_code(f"cannot read {importer}"):
                for name in set(_imported_names(importer)) - names:
                    names.add(name)
                    files += _files_of(top.parent / name) or _files_of(top.parent / f"{name}.py")
    return set(files)


def _files_of(module: Path, above: tuple[Path, ...] = ()) -> list[Path]:
    """List the Python files at a path. Links are followed, unless they lead in a circle."""
    if not module.is_dir():
        return [module] if module.suffix == ".py" and module.is_file() else []
    if (folder := module.resolve()) in above:
        return []
    # Python imports no name that starts with a dot, and editors give those to their own files.
    return [file for inner in module.glob("[!.]*") for file in _files_of(inner, (*above, folder))]


@contextmanager
def blame_user_code(action: str) -> Iterator[None]:
    """Report an exception in one line, with the place in the user's code that it came from."""
    try:
        yield
    except ApplicationError:
        raise
    except (Exception, SystemExit) as error:
        raise ApplicationError(f"{action}: {describe_exception(error)}") from error


def describe_exception(error: BaseException) -> str:
    kind = type(error).__name__
    if isinstance(error, SyntaxError) and error.filename:
        return f"{kind}: {error.msg} ({error.filename}, line {error.lineno})"
    summary = f"{kind}: {error}".removesuffix(": ")
    return f"{summary} ({place})" if (place := place_of(error)) else summary


def place_of(error: BaseException) -> str:
    """The innermost line of the user's own code that `error` passed through, if any."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if not frame.f_code.co_filename.startswith(_NOT_THE_USERS):
            return f"{frame.f_code.co_filename}, line {line}"
    return ""


def _place_in_package(file: Path) -> tuple[Path, list[str]]:
    """Return the outermost package folder, or the file itself, and the names that lead inward."""
    top = file.parent if file.name == "__init__.py" else file
    inner_names: list[str] = []
    while top.parent != top and (top.parent / "__init__.py").is_file():
        inner_names.insert(0, top.stem)
        top = top.parent
    return top, inner_names


def _origin(name: str) -> Path | None:
    """Where `import name` would lead."""
    try:
        spec = find_spec(name) if name.isidentifier() else None
    except ValueError:  # it is imported, but not from a file
        return None
    return Path(spec.origin).resolve() if spec and spec.origin else None


def _import_under_alias(file: Path) -> str:
    alias = f"_ledger_user_{sha256(bytes(file)).hexdigest()[:12]}"
    if alias not in sys.modules:
        spec = spec_from_file_location(alias, file)
        assert spec is not None and spec.loader is not None  # the file's name ends in .py
        module = sys.modules[alias] = module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[alias]
            raise
    return alias


def _refuse_hidden_siblings(file: Path, folder: Path) -> None:
    files = [file]
    for importer in files:  # grows as siblings are found
        for name in _imported_names(importer):
            candidates = (folder / name / "__init__.py", folder / f"{name}.py")
            sibling = next((path.resolve() for path in candidates if path.is_file()), None)
            if sibling is None or sibling == importer:
                continue
            if _origin(name) != sibling:
                raise ApplicationError(
                    f"{importer} imports `{name}`, but Ledger or another module already has that "
                    f"name, so it would not get {sibling}. Rename yours."
                )
            if sibling not in files:
                files.append(sibling)


def _imported_names(file: Path) -> tuple[str, ...]:
    return _parse_imports(file.read_bytes(), file)


@lru_cache(maxsize=_PARSED_FILES_KEPT)
def _parse_imports(source: bytes, file: Path) -> tuple[str, ...]:
    if b"\x00" in source:
        raise ApplicationError(f"Python cannot read {file}, which may be UTF-16: save it as UTF-8")
    modules: list[str] = []
    for node in ast.walk(ast.parse(source, str(file))):
        if isinstance(node, ast.Import):
            modules += (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and node.level == 0:
            modules.append(node.module)
    return tuple(module.partition(".")[0] for module in modules)
