import json
import re

import pytest

from ledger.home.config import Config
from ledger.node.api.comet.methods import METHODS
from ledger.node.api.comet.params import InvalidParamsError, from_url
from ledger.node.api.live_config import LiveConfig
from ledger.node.api.openapi import openapi_document
from ledger.node.api.server import ALL_ROUTES, build_api
from ledger.node.core.metrics import Metrics

DOCUMENT = openapi_document(ALL_ROUTES)
OPERATIONS = {
    (method.upper(), path): operation
    for path, methods in DOCUMENT["paths"].items()
    for method, operation in methods.items()
}


async def test_the_document_has_exactly_the_routes_that_are_served():
    api = build_api(None, LiveConfig(Config()), Metrics(), fail=print)
    served = {(route.method, route.resource.canonical) for route in api.router.routes()}
    assert {(method.replace("HEAD", "GET"), path) for method, path in served} == set(OPERATIONS)


def test_each_operation_is_described_and_declares_its_path_parameters():
    for (_, path), operation in OPERATIONS.items():
        assert operation["description"], path
        declared = {each["name"] for each in operation["parameters"] if each["in"] == "path"}
        assert declared == set(re.findall(r"{(\w+)}", path))


def test_every_body_has_a_schema_or_generators_would_leave_its_route_out():
    for name, operation in OPERATIONS.items():
        for body in (operation.get("requestBody", {}), *operation["responses"].values()):
            assert all(each["schema"] for each in body.get("content", {}).values()), name
    sent = OPERATIONS["POST", "/v1/txs"]["requestBody"]["content"]
    assert sent == {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


def test_every_reference_leads_to_a_schema():
    references = set(re.findall(r'"\$ref": "([^"]+)"', json.dumps(DOCUMENT)))
    schemas = {f"#/components/schemas/{name}" for name in DOCUMENT["components"]["schemas"]}
    assert "#/components/schemas/Receipt" in references
    assert references <= schemas


def schema_of(path, name):
    return next(
        each["schema"] for each in OPERATIONS["GET", path]["parameters"] if each["name"] == name
    )


@pytest.mark.parametrize(("method", "name"), [("broadcast_tx_sync", "tx"), ("abci_query", "data")])
@pytest.mark.parametrize("text", ["0x00fF", "0X61", '"a=b"', "YWI=", "00ff", "0x0", "plain"])
def test_comet_bytes_are_described_as_a_url_takes_them(method, name, text):
    schema = schema_of(f"/{method}", name)
    assert "contentEncoding" not in schema
    if re.search(schema["pattern"], text):
        assert getattr(from_url(METHODS[method].takes, f"{name}={text}"), name)
    else:
        with pytest.raises(InvalidParamsError):
            from_url(METHODS[method].takes, f"{name}={text}")


def test_pages_begin_at_one_and_no_parameter_is_null():
    assert schema_of("/tx_search", "page")["minimum"] == 1
    with pytest.raises(InvalidParamsError, match="page"):
        from_url(METHODS["validators"].takes, "page=0")
    assert schema_of("/block", "height")["type"] == "integer"
    assert "null" not in json.dumps([each["parameters"] for each in OPERATIONS.values()])


def test_answers_and_the_token_are_described_for_comet_too():
    assert "RpcAnswer" in json.dumps(OPERATIONS["GET", "/status"]["responses"]["default"])
    assert set(OPERATIONS["GET", "/websocket"]["responses"]) == {"101", "default"}
    assert "security" in OPERATIONS["GET", "/broadcast_tx_sync"]
    assert "security" not in OPERATIONS["GET", "/status"]
    assert len({each["operationId"] for each in OPERATIONS.values()}) == len(OPERATIONS)
