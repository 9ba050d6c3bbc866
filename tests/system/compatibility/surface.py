"""Lists what programs can rely on, as facts by their owner: a name, command, route or metric.

A fact that starts with `requires` binds the caller. Any other binds Ledger.
"""

import enum
import inspect

import click
import msgspec
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

import ledger
from cli.main import ledger as root_command

_OURS = ("ledger", "app")


def python_names():
    for name in ledger.__all__:
        value = getattr(ledger, name)
        if inspect.isclass(value):
            yield from _class(name, value)
        else:
            yield name, _arguments(value) if inspect.isfunction(value) else []


def _class(name, kind):
    bases = [base.__name__ for base in kind.__mro__[1:]]
    facts = [f"is a {base}" for base in bases if base in ledger.__all__ or base.endswith("Error")]
    facts += [f"requires {method}()" for method in getattr(kind, "__abstractmethods__", ())]
    if issubclass(kind, enum.Enum):
        facts += [f"{member.name}={member.value}" for member in kind]
    elif issubclass(kind, BaseModel | msgspec.Struct):
        if issubclass(kind, BaseModel):
            kind.model_rebuild()  # or its signature would depend on whether it was used before
        facts += _arguments(kind)
    yield name, facts
    for base in reversed([base for base in kind.__mro__ if base.__module__.startswith(_OURS)]):
        for member, value in vars(base).items():
            if member.startswith(("_", "model_")) and member != "__init__":
                continue
            is_method = isinstance(value, classmethod | staticmethod) or inspect.isfunction(value)
            yield f"{name}.{member}", _arguments(getattr(kind, member)) if is_method else []


def _arguments(function):
    facts = ["is awaited"] if inspect.iscoroutinefunction(function) else []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        facts.append(stars or each.name)
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            facts.append(f"{each.name} at {place}")
        if each.default is each.empty and not stars:
            facts.append(f"requires {each.name}")
        elif isinstance(each.default, str | bytes | int | float):
            facts.append(f"{each.name}={each.default!r}")
    return facts


def commands(command=root_command, name="ledger"):
    facts = []
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.params:
        is_argument = each in arguments
        spellings = [f"argument {arguments.index(each)}"] if is_argument else each.opts
        facts += [*spellings, *each.secondary_opts]
        facts += [f"requires {spellings[0]}"] * each.required
        facts += [f"{spellings[0]} VALUE"] * (not is_argument and not each.is_flag)
        facts += [f"{spellings[0]} repeats"] * (each.multiple or each.nargs == -1)
        facts += [f"{spellings[0]} from ${each.envvar}"] * bool(each.envvar)
        facts += [f"{spellings[0]} {choice}" for choice in getattr(each.type, "choices", ())]
    yield name, facts
    if isinstance(command, click.Group):
        context = click.Context(command)
        for child in command.list_commands(context):
            yield from commands(command.get_command(context, child), f"{name} {child}")


def routes(openapi):
    schemas = openapi["components"]["schemas"]
    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            parameters = operation["parameters"]
            facts = [f"takes {each['name']}" for each in parameters]
            facts += [f"requires {each['name']}" for each in parameters if each["required"]]
            for schema in _bodies(operation.get("requestBody", {})):
                facts += _fields(schema, schemas, "takes body")
            for schema in _bodies(operation["responses"].get("200", {})):
                facts += _fields(schema, schemas, "gives body")
            yield f"{method.upper()} {path}", facts
    yield "an error", list(_fields(schemas["ErrorBody"], schemas, "gives body"))


def _bodies(part):
    return [each["schema"] for each in part.get("content", {}).values() if "schema" in each]


def _fields(schema, schemas, path):
    if "$ref" in schema:
        schema = schemas[schema["$ref"].rpartition("/")[2]]
    if schema.get("type") not in (None, "object", "array", "null"):
        yield f"{path}: {schema.get('contentEncoding', schema['type'])}"
    yield from (f"{path}: {value!r}" for value in schema.get("enum", ()))
    for choice in schema.get("anyOf", ()):
        yield from _fields(choice, schemas, path)
    if "items" in schema:
        yield from _fields(schema["items"], schemas, f"{path}[]")
    for name, field in schema.get("properties", {}).items():
        yield from list(_fields(field, schemas, f"{path}.{name}")) or [f"{path}.{name}"]


def metrics(text):
    for family in text_string_to_metric_families(text):
        if family.name.startswith("ledger_"):
            labels = {label for sample in family.samples for label in sample.labels}
            yield f"metric {family.name}", [family.type, *(f"by {label}" for label in labels)]


def settings(section, prefix="setting "):
    for name, field in section.model_fields.items():
        if inspect.isclass(field.annotation) and issubclass(field.annotation, BaseModel):
            yield from settings(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name, ["requires a value"] * field.is_required()


def breaks(released, current):
    """What a program that was written against `released` could miss, or fail to supply."""
    found = []
    for owner, facts in released.items():
        if owner not in current:
            found.append(f"{owner} is gone")
            continue
        for fact in sorted(set(facts) ^ set(current[owner])):
            if fact.startswith("requires") != (fact in facts):
                found.append(f"{owner}: {'lost' if fact in facts else 'now'} {fact}")
    return found
