"""The genesis in CometBFT's form. It may have hundreds of megabytes, so it is encoded only once."""

from base64 import b64encode
from collections.abc import AsyncIterator
from functools import cache

import msgspec

from app.abci.records import AbciChainState
from ledger.errors import RequestError, TooLargeError
from ledger.formats.abci_params import AbciParams
from ledger.formats.genesis import Genesis
from ledger.models import as_datetime
from ledger.node.api.answers import in_slices
from ledger.node.api.comet import shapes
from ledger.node.api.comet.shapes import Json
from ledger.node.api.comet.streaming import Encoded
from ledger.node.core.service import NodeService

GENESIS_CHUNK_BYTES = 16 * 1024 * 1024
#: A multiple of three, so that the slices' base64 can be joined.
_SLICE_BYTES = 3 * 64 * 1024


@cache
def encoded_genesis(service: NodeService) -> memoryview:
    return memoryview(msgspec.json.encode(_document(service.genesis)))


def whole(service: NodeService) -> Encoded:
    data = encoded_genesis(service)
    if len(data) > GENESIS_CHUNK_BYTES:
        # Clients that fall back on the chunks recognise these words.
        raise TooLargeError("genesis response is large, please use the genesis_chunked API instead")
    return Encoded(in_slices(data))


def chunk(service: NodeService, number: int) -> Json:
    data = encoded_genesis(service)
    starts = range(0, len(data), GENESIS_CHUNK_BYTES)
    if number >= len(starts):
        raise RequestError(f"the chunks go from 0 to {len(starts) - 1}, so {number} is invalid")
    text = _as_base64(data[starts[number] :][:GENESIS_CHUNK_BYTES])
    return {"chunk": str(number), "total": str(len(starts)), "data": Encoded(text)}


def consensus_params(genesis: Genesis, in_force: AbciChainState | None = None) -> Json:
    """Give the genesis's parameters, with the block limits that the application has set since."""
    given = _params(genesis).consensus_params.model_dump()
    if in_force:
        given["block"] = {"max_bytes": in_force.max_bytes, "max_gas": in_force.max_gas}
    given["abci"] = {"vote_extensions_enable_height": 0}
    return {
        name: {key: str(value) if isinstance(value, int) else value for key, value in part.items()}
        for name, part in given.items()
    }


async def _as_base64(data: memoryview) -> AsyncIterator[bytes]:
    yield b'"'
    async for piece in in_slices(data, _SLICE_BYTES):
        yield b64encode(piece)
    yield b'"'


def _params(genesis: Genesis) -> AbciParams:
    keys = [each.verify_key for each in genesis.validators]
    return genesis.abci or AbciParams.by_default(keys, None)


def _document(genesis: Genesis) -> Json:
    names, params = {each.verify_key: each.name for each in genesis.validators}, _params(genesis)
    time_ns = genesis.time_ms % 1000 * 1_000_000 + params.time_extra_ns
    document = {
        "genesis_time": f"{as_datetime(genesis.time_ms):%Y-%m-%dT%H:%M:%S}.{time_ns:09}Z",
        "chain_id": genesis.chain_id,
        "initial_height": str(genesis.first_block_height),
        "consensus_params": consensus_params(genesis),
        "validators": [
            shapes.validator(each.verify_key)
            | {"power": str(each.power), "name": names.get(each.verify_key, "")}
            for each in params.validators
        ],
        "app_hash": "",
    }
    return document if genesis.app_state is None else document | {"app_state": genesis.app_state}
