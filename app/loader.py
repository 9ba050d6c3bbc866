"""Turns the value of `--app` into an application."""

import inspect
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType

from app.errors import ApplicationError
from app.hosts.base import Host
from app.hosts.kit import KitHost
from app.interface import RawApplication
from app.kit.application import Application
from app.user_code import blame_user_code, import_file, import_installed, source_files
from ledger.primitives.typos import suggestion

_BUNDLED = {"accounts": "app.bundled.accounts:Accounts", "kvstore": "app.bundled.kvstore:KvStore"}
#: A stored config may name a bundled application by its module in version 0.1.
_BUNDLED |= {
    "app.accounts:Accounts": _BUNDLED["accounts"],
    "app.kvstore:KvStore": _BUNDLED["kvstore"],
}
_FORMS = "accounts, kvstore, FILE.py:Class, module:Class, tcp://HOST:PORT or unix://PATH"


def load_host(spec: str) -> Host:
    """Return the host of a new, unopened application. Raises `ApplicationError` with the cause."""
    if is_socket_app(spec):  # these two need protobuf, which is an extra
        from app.abci.bridge import AbciApplication
        from app.hosts.abci import AbciHost

        return AbciHost(AbciApplication(spec))
    application_class = load_class(spec)
    with blame_user_code(f"cannot create {application_class.__name__}()"):
        return host_of(application_class())


def load_application(spec: str) -> RawApplication:
    return load_host(spec).application


def host_of(application: RawApplication) -> Host:
    return KitHost(application) if isinstance(application, Application) else Host(application)


def is_socket_app(spec: str) -> bool:
    return spec.startswith(("tcp://", "unix://"))


def application_name(spec: str) -> str:
    """What a genesis calls the application, wherever its file lies or its server listens."""
    return _names(spec)[0]


def require_application(spec: str, named: str | None) -> None:
    """Refuse all but the application that the genesis names, and subclasses, which upgrade it."""
    if named is None or named in (names := _names(spec)):
        return
    fix = "Give the right one as --app, or as `app` in config.toml"
    if spec not in _BUNDLED and not is_socket_app(spec):
        fix += f"; if you renamed the class, write `name = {named!r}` in it"
    raise ApplicationError(
        f"this chain's application is {named!r}, but {spec} is {names[0]!r}. {fix}."
    )


def _names(spec: str) -> list[str]:
    """The class's own name, then those of its bases."""
    if is_socket_app(spec):
        return ["abci"]
    return [
        name if isinstance(name := vars(each).get("name"), str) and name else each.__name__.lower()
        for each in load_class(spec).__mro__
        if issubclass(each, RawApplication) and not inspect.isabstract(each)
    ]


def load_class(spec: str) -> type[RawApplication]:
    if spec in _BUNDLED:
        bundled: type[RawApplication] = resolve_name(_BUNDLED[spec])
        return bundled
    source, class_name = _split(resolve_spec(spec))
    module = import_file(Path(source)) if source.endswith(".py") else import_installed(source)
    found = getattr(module, class_name, None)
    if found is None:
        raise ApplicationError(f"{source} has no class {class_name}. {_offer(module)}")
    if not (inspect.isclass(found) and issubclass(found, RawApplication)):
        raise ApplicationError(
            f"{class_name} in {source} is not a subclass of ledger.Application, "
            f"SignedApplication or RawApplication. {_offer(module)}"
        )
    if inspect.isabstract(found):
        missing = ", ".join(sorted(found.__abstractmethods__))
        raise ApplicationError(f"{class_name} in {source} must define: {missing}")
    return found


def only_application_in(file: str) -> str:
    """Return the spec of the one application in a file that none other there builds on."""
    path = resolve_file(file)
    module = import_file(path)
    classes = _applications_in(module)
    bases = {base for each in classes.values() for base in each.__mro__[1:]}
    names = [name for name, each in classes.items() if each not in bases]
    if len(names) != 1:
        raise ApplicationError(f"name the class, as in {path.name}:ClassName. {_offer(module)}")
    return f"{path}:{names[0]}"


def locate_source(spec: str) -> tuple[str, set[Path]]:
    """Return the class's name and the files of its code, without importing them."""
    source, class_name = _split(_BUNDLED.get(spec) or resolve_spec(spec))
    if source.endswith(".py"):
        return class_name, source_files(Path(source))
    is_bundled = source.startswith("app.bundled.")
    module = find_spec(source if is_bundled else source.partition(".")[0])
    if not (module and module.origin and module.origin.endswith(".py")):
        raise ApplicationError(f"{source} has no source file")
    file = Path(module.origin)
    return class_name, {file} if is_bundled else source_files(file)


def resolve_spec(spec: str) -> str:
    """Return a spec that names the same application from any working folder."""
    if spec in _BUNDLED or spec.startswith("tcp://"):
        return spec
    if spec.startswith("unix://"):
        return f"unix://{Path(spec.removeprefix('unix://')).absolute()}"
    source, class_name = _split(spec)
    if source.endswith(".py"):
        return f"{resolve_file(source)}:{class_name}"
    if not all(part.isidentifier() for part in source.split(".")):
        raise ApplicationError(f"{source} is neither a .py file nor a module's name. Use {_FORMS}.")
    local = Path(*source.split("."))
    for file in (local / "__init__.py", local.with_suffix(".py")):
        if file.is_file():
            return f"{file.resolve()}:{class_name}"
    return spec


def _split(spec: str) -> tuple[str, str]:
    source, _, class_name = spec.rpartition(":")
    if source and class_name.isidentifier():
        return source, class_name
    if (file := spec.removesuffix(":")).endswith(".py"):
        raise ApplicationError(f"name the class as well as the file: {file}:ClassName")
    files = [f"{spec}.py"] if spec.isidentifier() and Path(f"{spec[:200]}.py").is_file() else []
    hint = suggestion(spec, files or ["accounts", "kvstore"]) or "."
    raise ApplicationError(f"unknown application {spec!r}. Use {_FORMS}{hint}")


def resolve_file(source: str) -> Path:
    file = Path(source).expanduser().resolve()
    if not file.is_file():
        raise ApplicationError(f"cannot load the application: there is no file {file}")
    return file


def _applications_in(module: ModuleType) -> dict[str, type]:
    return {
        name: value
        for name, value in inspect.getmembers(module, inspect.isclass)
        if issubclass(value, RawApplication) and value.__module__ == module.__name__
    }


def _offer(module: ModuleType) -> str:
    names = _applications_in(module)
    return f"Its applications: {', '.join(names)}." if names else "It defines no application."
