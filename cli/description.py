"""Shows an application's messages and queries, with their schemas in the notation of types."""

import json
from typing import Any

import click

from cli.options import Target, pass_target
from cli.output import note, print_fields, print_json, print_table
from cli.receipts import as_json
from ledger.models import QueryDescription

_MAX_DEPTH = 4


@click.command()
@pass_target
def describe(target: Target) -> None:
    """List the messages and queries of a node's application. --json gives their schemas."""
    with target.connect() as client:
        found = client.describe()
    if target.as_json:
        print_json(as_json(found))
    else:
        print_fields({"application": found.name, "budget": found.budget and f"{found.budget} gas"})
        if found.messages:
            click.echo("\nMessages, for `ledger submit --type`:")
            _print(
                [(name, _type(it), it.get("description")) for name, it in found.messages.items()]
            )
        click.echo("\nQueries:")
        _print([(path, _query(it), it.description) for path, it in found.queries.items()])
    if target.verifying:
        note("No header covers this, so it is not verified.")


def _print(entries: list[tuple[str, str, object]]) -> None:
    rows = []
    for name, shape, description in entries:
        rows.append(("", name, shape))
        if description:
            rows.append(("", "", str(description).partition("\n")[0]))
    print_table(rows)


def _query(query: QueryDescription) -> str:
    if not query.computed:
        return "reads a key, with a proof"
    return f"{_type(query.data or 'bytes')} -> {_type(query.answer or 'bytes')}"


def _type(schema: Any, root: Any = None, depth: int = 0) -> str:
    """Models can contain themselves, so past a depth they are only named."""
    if not isinstance(schema, dict):
        return schema if isinstance(schema, str) else "any"
    root = root or schema

    def inner(part: Any) -> str:
        return _type(part, root, depth + 1)

    match schema:
        case {"$ref": str(reference)}:
            name = reference.rpartition("/")[2]
            match root:
                case {"$defs": dict(definitions)} if depth < _MAX_DEPTH:
                    return inner(definitions.get(name))
            return name
        case {"anyOf": list(choices)} | {"oneOf": list(choices)}:
            return " | ".join(map(inner, choices))
        case {"enum": list(values)}:
            return " | ".join(map(json.dumps, values))
        case {"const": value}:
            return json.dumps(value)
        case {"properties": dict(fields)}:
            required = schema["required"] if isinstance(schema.get("required"), list) else []
            parts = (f"{k}{'' if k in required else '?'}: {inner(v)}" for k, v in fields.items())
            return f"{{{', '.join(parts)}}}"
        case {"items": item}:
            return f"[{inner(item)}]"
    return str(schema.get("format") or schema.get("type") or "any")
