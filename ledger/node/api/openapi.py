"""Builds the OpenAPI document from the same route table that the server uses."""

import inspect
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from ledger.models import Block
from ledger.node.api.route import JSON, WEBSOCKET, Route

_REFERENCE = "#/components/schemas/{model}"
_ERRORS = (
    "400 refused or malformed, 401 token needed, 404 unknown, 410 pruned, 413 too large, "
    "429 full or 503 not ready (both with Retry-After), 504 outcome not known yet"
)


def openapi_document(routes: Sequence[Route]) -> dict[str, Any]:
    paths: dict[str, dict[str, Any]] = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route)
    bodies = [Block, *(part for each in routes for part in (each.body, each.answer, *each.errors))]
    models = dict.fromkeys(body for body in bodies if isinstance(body, type))
    _, schemas = models_json_schema(
        [(model, "validation") for model in models], ref_template=_REFERENCE
    )
    return {
        "openapi": "3.1.0",
        "info": {"title": "Ledger node", "version": version("ledger-node")},
        "servers": [{"url": "."}],  # wherever a proxy has put the node
        "paths": paths,
        "components": {
            "schemas": schemas["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(route: Route) -> dict[str, Any]:
    success: dict[str, Any] = {"200": {"description": "Success", "content": _content(route.answer)}}
    if route.answer == WEBSOCKET:
        success = {"101": {"description": "The connection is now a WebSocket"}}
    failure = {"description": _ERRORS, "content": _content(*route.errors)}
    operation: dict[str, Any] = {
        "operationId": route.handler.__name__,
        "description": inspect.getdoc(route.handler),
        "parameters": _parameters(route),
        "responses": {**success, "default": failure},
    }
    if route.body:
        operation["requestBody"] = {"required": True, "content": _content(route.body)}
    if route.submits:
        operation["security"] = [{}, {"token": []}]
    return operation


def _parameters(route: Route) -> list[dict[str, Any]]:
    required = route.params.model_json_schema().get("required", ())
    return [
        {
            "name": name,
            "in": "path" if f"{{{name}}}" in route.path else "query",
            "required": name in required,
            "schema": _without_null(schema),
        }
        for name, schema in route.param_schemas().items()
    ]


def _without_null(schema: dict[str, Any]) -> dict[str, Any]:
    """A URL cannot say null: the parameter is left out."""
    kept = {key: value for key, value in schema.items() if key != "anyOf" and value is not None}
    return {**schema.get("anyOf", [{}])[0], **kept}


def _schema_of(media_type: str) -> dict[str, Any]:
    """Generators of clients leave out an operation whose body has no schema."""
    if media_type == JSON:
        return {"type": "object", "additionalProperties": True}
    is_text = media_type.startswith("text/")
    return {"type": "string"} if is_text else {"type": "string", "format": "binary"}


def _content(*bodies: type[BaseModel] | str) -> dict[str, Any]:
    models = [body for body in bodies if isinstance(body, type)]
    if not models:
        return {str(body): {"schema": _schema_of(str(body))} for body in bodies}
    schemas = [{"$ref": _REFERENCE.format(model=model.__name__)} for model in models]
    return {JSON: {"schema": schemas[0] if len(schemas) == 1 else {"anyOf": schemas}}}
