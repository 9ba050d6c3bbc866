import json
import re

from ledger.home.config import Config
from ledger.node.api.openapi import openapi_document
from ledger.node.api.server import ALL_ROUTES, build_api
from ledger.node.core.metrics import Metrics

DOCUMENT = openapi_document(ALL_ROUTES)
OPERATIONS = {
    (method.upper(), path): operation
    for path, methods in DOCUMENT["paths"].items()
    for method, operation in methods.items()
}


def test_the_document_has_exactly_the_routes_that_are_served():
    api = build_api(None, Config(), Metrics(), fail=print)
    assert {(route.method, route.resource.canonical) for route in api.router.routes()} == set(
        OPERATIONS
    )


def test_each_operation_is_described_and_declares_its_path_parameters():
    for (_, path), operation in OPERATIONS.items():
        assert operation["description"], path
        declared = {each["name"] for each in operation["parameters"] if each["in"] == "path"}
        assert declared == set(re.findall(r"{(\w+)}", path))


def test_every_reference_leads_to_a_schema():
    references = set(re.findall(r'"\$ref": "([^"]+)"', json.dumps(DOCUMENT)))
    schemas = {f"#/components/schemas/{name}" for name in DOCUMENT["components"]["schemas"]}
    assert "#/components/schemas/Receipt" in references
    assert references <= schemas
