"""Reading and writing config.toml.

The file, the environment and the flags each give a flat mapping of dotted keys. These are laid
over one another, and each key remembers its source, so that an error can say where to fix it.
"""

import os
import secrets
import tomllib
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from ledger.errors import LedgerError
from ledger.formats.documents import Section, reason_of, require_version
from ledger.home.config import CONFIG_VERSION, RANDOM_TOKEN, Config
from ledger.primitives.typos import suggestion
from ledger.util.textfile import read_text

_TYPOGRAPHY = set("\u201c\u201d\u2018\u2019\xa0")  # what a word processor or web page leaves
_FLAGS = "the command line"
_PREAMBLE = f"""\
# Settings of a Ledger node. A line that is commented out shows the default, or an example.
# The environment (LEDGER_API_LISTEN for `listen` under [api]) overrides this file, and flags
# override both. Relative paths start from this folder. Restart the node after a change;
# for the API's certificate, token and origins, SIGHUP is enough.
version = {CONFIG_VERSION}
"""


def _settings_of(model: type[Section], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            yield from _settings_of(field.annotation, f"{name}.")
        else:
            yield prefix + (field.alias or name), field


SETTINGS = dict(_settings_of(Config))
_SECTIONS = {key.partition(".")[0] for key in SETTINGS if "." in key}
_VARIABLES = {"LEDGER_" + key.upper().replace(".", "_"): key for key in SETTINGS}


def load_config(path: Path, overrides: Mapping[str, object]) -> Config:
    """Read the file, then the environment, then those `overrides` that are not None."""
    layers = [(key, value, str(path)) for key, value in _read_file(path).items()]
    layers += _read_environment()
    layers += [(key, value, _FLAGS) for key, value in overrides.items() if value is not None]
    return _validate(
        {key: value for key, value, _ in layers}, {key: source for key, _, source in layers}
    )


def render_config(values: Mapping[str, object]) -> str:
    """Return a file that explains every setting and sets these, which are checked first."""
    import tomlkit  # a starting node only reads

    _validate(values, dict.fromkeys(values, _FLAGS))
    lines, current_section = [_PREAMBLE], ""
    for key, field in SETTINGS.items():
        section, _, name = key.rpartition(".")
        if section != current_section:
            lines.append(f"[{section}]")
            current_section = section
        assert field.examples
        example = secrets.token_urlsafe() if field.examples == [RANDOM_TOKEN] else field.examples[0]
        array = tomlkit.array()  # in which a table stays on one line
        array.append(values.get(key, example))
        assignment = f"{name} = {array.as_string()[1:-1]}"
        lines += [f"# {field.description}", assignment if key in values else f"# {assignment}", ""]
    return "\n".join(lines)


def _read_file(path: Path) -> dict[str, object]:
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "; use straight quotes and plain spaces" if set(text) & _TYPOGRAPHY else ""
        raise LedgerError(f"{path} is not valid TOML: {error}{hint}") from None
    if not document:
        raise LedgerError(f"{path} is empty; it needs at least `version = {CONFIG_VERSION}`")
    require_version(path, document.pop("version", CONFIG_VERSION), CONFIG_VERSION)
    values: dict[str, object] = {}
    for key, value in document.items():
        if key in _SECTIONS and isinstance(value, dict):
            values |= {f"{key}.{name}": setting for name, setting in value.items()}
        else:
            values[key] = value
    return {key: _anchor(key, value, path.parent) for key, value in values.items()}


def _anchor(key: str, value: object, folder: Path) -> object:
    """Make a path in the file mean the same wherever the node is started from."""
    if not isinstance(value, str):
        return value
    if key in ("api.tls_certificate", "api.tls_key") or (key == "app" and ".py:" in value):
        return str(folder.absolute() / os.path.expanduser(value))  # noqa: PTH111 (never raises)
    return value


def _read_environment() -> Iterator[tuple[str, object, str]]:
    for variable, value in os.environ.items():
        if variable in _VARIABLES:
            yield _VARIABLES[variable], value, f"the environment variable {variable}"
        elif variable.startswith("LEDGER_"):
            # Other programs share the prefix, so only a near miss counts as a typo.
            for meant in get_close_matches(variable, _VARIABLES, n=1, cutoff=0.93):
                raise LedgerError(f"unknown environment variable {variable}; did you mean {meant}?")


def _validate(values: Mapping[str, object], sources: Mapping[str, str]) -> Config:
    nested: dict[str, Any] = {}
    for key, value in values.items():
        if key not in SETTINGS:
            raise LedgerError(f"{sources[key]}: {_describe_unknown(key)}")
        section, _, name = key.rpartition(".")
        (nested.setdefault(section, {}) if section else nested)[name] = value
    try:
        return Config.model_validate(nested)
    except ValidationError as error:
        problems = (_describe_invalid(problem, sources) for problem in error.errors())
        raise LedgerError("\n".join(problems)) from None


def _describe_unknown(key: str) -> str:
    if key in _SECTIONS:
        return f"{key!r} is a section; write [{key}] on a line of its own, and its keys below"
    section, _, name = key.rpartition(".")
    elsewhere = [known.rpartition(".")[0] for known in SETTINGS if known.rpartition(".")[2] == name]
    if elsewhere:
        places = (f"under [{place}]" if place else "above the first section" for place in elsewhere)
        return f"unknown key {key!r}; {name!r} belongs {' or '.join(places)}"
    siblings = [known for known in SETTINGS if known.rpartition(".")[0] == section]
    if not section:
        siblings += sorted(_SECTIONS)
    fix = suggestion(key, siblings) or f"; the keys here are {', '.join(siblings)}"
    return f"unknown key {key!r}{fix}"


def _describe_invalid(problem: Any, sources: Mapping[str, str]) -> str:
    place = ".".join(map(str, problem["loc"]))
    involved = (
        source
        for key, source in sources.items()
        if f"{place}.".startswith(f"{key}.") or key.startswith(f"{place}.")
    )
    return f"{' and '.join(dict.fromkeys(involved))}: {place}: {reason_of(problem)}"
