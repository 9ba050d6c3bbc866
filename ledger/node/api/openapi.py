"""Builds the OpenAPI document from the same route table that the server uses."""

import inspect
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from ledger.models import Block, ErrorBody
from ledger.node.api.route import JSON, Route

_REFERENCE = "#/components/schemas/{model}"
_ERRORS = (
    "400 refused or malformed, 401 token needed, 404 unknown, 410 pruned, 413 too large, "
    "429 full or 503 not ready (both with Retry-After), 504 outcome not known yet"
)


def openapi_document(routes: Sequence[Route]) -> dict[str, Any]:
    paths: dict[str, dict[str, Any]] = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route)
    bodies = [ErrorBody, Block, *(part for route in routes for part in (route.body, route.answer))]
    models = dict.fromkeys(body for body in bodies if isinstance(body, type))
    _, schemas = models_json_schema(
        [(model, "validation") for model in models], ref_template=_REFERENCE
    )
    return {
        "openapi": "3.1.0",
        "info": {"title": "Ledger node", "version": version("ledger-node")},
        "paths": paths,
        "components": {
            "schemas": schemas["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(route: Route) -> dict[str, Any]:
    operation: dict[str, Any] = {
        "description": inspect.getdoc(route.handler),
        "parameters": _parameters(route),
        "responses": {
            "200": {"description": "Success", "content": _content(route.answer)},
            "default": {"description": _ERRORS, "content": _content(ErrorBody)},
        },
    }
    if route.body:
        operation["requestBody"] = {"required": True, "content": _content(route.body)}
        operation["security"] = [{}, {"token": []}]
    return operation


def _parameters(route: Route) -> list[dict[str, Any]]:
    schema = route.params.model_json_schema()
    return [
        {
            "name": name,
            "in": "path" if f"{{{name}}}" in route.path else "query",
            "required": name in schema.get("required", ()),
            "schema": field,
        }
        for name, field in schema["properties"].items()
    ]


def _content(body: type[BaseModel] | str) -> dict[str, Any]:
    if isinstance(body, str):
        return {body: {}}
    return {JSON: {"schema": {"$ref": _REFERENCE.format(model=body.__name__)}}}
