"""Lets a wallet's name stand for its address, wherever a message's JSON Schema asks for one."""

from collections.abc import Iterator
from typing import Any

import msgspec

from ledger.primitives.address import ADDRESS_PREFIX
from ledger.primitives.envelope import RawMessage
from ledger.primitives.message import ADDRESS_FORMAT
from ledger.wallet.keyfile import is_name
from ledger.wallet.keyring import Keyring

Schema = dict[str, Any]

#: Keeps each fraction's digits as they were typed.
_DECODER = msgspec.json.Decoder(float_hook=msgspec.Raw)


def with_addresses(message: RawMessage, schema: Schema, keyring: Keyring) -> RawMessage:
    """A field that could also hold other text is left as it is."""

    def replaced(value: Any, given: list[Any]) -> Any:
        choices = list(_choices([*given], schema))
        if isinstance(value, dict):
            keys = [
                each.get("propertyNames", {}) for each in choices if each.get("type") == "object"
            ]
            return {
                replaced(key, keys): replaced(item, [_field_schema(each, key) for each in choices])
                for key, item in value.items()
            }
        if isinstance(value, list):
            return [
                replaced(item, [_item_schema(each, at) for each in choices])
                for at, item in enumerate(value)
            ]
        formats = {each.get("format") for each in choices if each.get("type", "string") == "string"}
        return keyring.address(value) if formats == {ADDRESS_FORMAT} and _is_name(value) else value

    try:
        typed = _DECODER.decode(message.body)
        meant = replaced(typed, [schema])
    except (RecursionError, msgspec.DecodeError, AttributeError, TypeError):
        return message  # the node will say what is wrong with it, or its own schema is no schema
    return message if meant == typed else RawMessage(message.type, msgspec.json.encode(meant))


def _is_name(value: object) -> bool:
    return isinstance(value, str) and is_name(value) and not value.startswith(ADDRESS_PREFIX)


def _choices(schemas: list[Any], root: Schema) -> Iterator[Schema]:
    """What the references and unions come to."""
    followed = set()
    for each in schemas:  # grows as they are opened
        if not isinstance(each, dict):
            continue
        if reference := each.get("$ref"):
            if reference not in followed:
                followed.add(reference)
                schemas.append(root.get("$defs", {}).get(reference.rpartition("/")[2]))
        elif union := each.get("anyOf") or each.get("oneOf"):
            schemas += union
        else:
            yield each


def _field_schema(schema: Schema, key: str) -> object:
    return schema.get("properties", {}).get(key, schema.get("additionalProperties"))


def _item_schema(schema: Schema, position: int) -> object:
    fixed = schema.get("prefixItems", [])
    return fixed[position] if position < len(fixed) else schema.get("items")
