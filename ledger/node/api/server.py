"""Puts the API together: every route, the guards, and TLS if it is asked for."""

import json
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import cache

from aiohttp import web

from ledger.node.api import guards
from ledger.node.api.comet.genesis import encoded_genesis
from ledger.node.api.comet.routes import COMET_ROUTES, answer_unknown_methods
from ledger.node.api.explorer.routes import EXPLORER_ROUTES
from ledger.node.api.live_config import LiveConfig
from ledger.node.api.openapi import openapi_document
from ledger.node.api.params import LenientParams, Params
from ledger.node.api.route import JSON, SERVICE, Route
from ledger.node.api.routes import ROUTES, genesis_json
from ledger.node.api.sharing import share_among_clients
from ledger.node.core.metrics import Metrics
from ledger.node.core.service import NodeService
from ledger.node.net import descriptors
from ledger.node.net.listening import listening

_METRICS = web.AppKey("metrics", Metrics)


async def get_metrics(request: web.Request, _: Params) -> web.Response:
    """Return the node's metrics in the Prometheus text format."""
    body = request.app[_METRICS].render(request.app[SERVICE].status())
    return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4"})


async def get_openapi(request: web.Request, _: Params) -> web.Response:
    """Return this document."""
    return web.Response(body=_openapi_json(), content_type=JSON)


@cache
def _openapi_json() -> bytes:
    return json.dumps(openapi_document(ALL_ROUTES)).encode()


ALL_ROUTES = [
    *ROUTES,
    *COMET_ROUTES,
    *EXPLORER_ROUTES,
    Route("GET", "/metrics", get_metrics, "text/plain", LenientParams),
    Route("GET", "/openapi.json", get_openapi, JSON),
]


def build_api(
    service: NodeService, config: LiveConfig, metrics: Metrics, fail: Callable[[Exception], object]
) -> web.Application:
    api = web.Application(middlewares=[guards.answer_errors, answer_unknown_methods])
    api.middlewares.append(share_among_clients(api))
    api[SERVICE], api[_METRICS] = service, metrics
    api[guards.CONFIG], api[guards.FAIL] = config, fail
    api.on_response_prepare.extend([guards.name_the_chain, guards.add_cors_headers])
    for route in ALL_ROUTES:
        for method in route.methods:
            api.router.add_route(method, route.path, route.serve)
    _openapi_json()  # now, while there is no consensus to hold up
    return api


def serving_api(
    service: NodeService, config: LiveConfig, metrics: Metrics, fail: Callable[[Exception], object]
) -> AbstractAsyncContextManager[None]:
    api = build_api(service, config, metrics, fail)
    for encode in (genesis_json, encoded_genesis):
        encode(service)  # A large genesis takes seconds, which consensus could not spare later.
    address, max_connections = config.api.listen, config.api.max_connections
    return listening(
        api, address, config.tls_context, max_connections, descriptors.for_api(), "api.listen"
    )
