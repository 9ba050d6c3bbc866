"""vectors.json, as Python reads it. javascript/vectors.test.mjs checks the same cases.

Each of `answers` holds what a node said to a call, by route, and what to `expect` at dotted places
in the result. Each of its `lies` must be caught: it puts a `value` `at` one place `in` an answer,
by default the first, or gives the client other `options`. One with an `error` is a later protocol,
of which the client must say this and blame no node.
"""

import json
from base64 import b64decode
from copy import deepcopy
from functools import reduce
from operator import getitem
from pathlib import Path
from unittest.mock import AsyncMock

import pytest
from aiohttp import web
from hypothesis import given
from hypothesis.strategies import binary, lists, sampled_from
from pydantic_core import to_jsonable_python

from ledger import AsyncClient, TooOldError, VerificationError
from ledger.client.epochs import KnownEpochs
from ledger.formats.genesis import Genesis
from ledger.models import EpochList
from ledger.primitives.address import AddressError, address_of, parse_address
from ledger.primitives.envelope import RawMessage, sign_tx
from ledger.util.text import parse_bytes, printable, spell_bytes
from ledger.wallet.errors import WalletError
from ledger.wallet.phrase import key_from_phrase

VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text())


def test_phrases():
    for case in VECTORS["phrases"]:
        assert address_of(bytes(key_from_phrase(case["phrase"]).verify_key)) == case["address"]
    for case in VECTORS["bad_phrases"]:
        with pytest.raises(WalletError, match=case["error"]):
            key_from_phrase(case["phrase"])


def test_addresses():
    for case in VECTORS["addresses"]:
        assert parse_address(case["text"]) == case["address"]
    for case in VECTORS["bad_addresses"]:
        with pytest.raises(AddressError, match=case["error"]):
            parse_address(case["text"])


def test_keys():
    for case in VECTORS["keys"]:
        assert spell_bytes(bytes.fromhex(case["hex"])) == printable(case["text"]) == case["text"]
        assert parse_bytes(case["text"]).hex() == case["hex"]


@given(
    lists(
        sampled_from([b"\\", b"x", b"4", b" ", "é".encode(), "\u200d".encode()])
        | binary(max_size=2)
    )
)
def test_any_key_reads_back_as_it_is_printed(pieces):
    assert parse_bytes(printable(spell_bytes(key := b"".join(pieces)))) == key


def test_transactions():
    for case in VECTORS["transactions"]:
        terms = {name: case[name] for name in ("chain_id", "nonce", "expires_ms")}
        message = RawMessage(case["type"], case["fields"].encode())
        assert sign_tx(key_from_phrase(case["phrase"]), message, **terms) == b64decode(case["tx"])


def saved_genesis(name, folder):
    (path := folder / "genesis.json").write_text(VECTORS["geneses"][name]["file"], "utf-8")
    return path


@pytest.mark.parametrize("name", VECTORS["geneses"])
def test_geneses(name, tmp_path):
    genesis = Genesis.load(saved_genesis(name, tmp_path))
    assert genesis.hash.hex() == VECTORS["geneses"][name]["hash"]


@pytest.mark.parametrize("case", VECTORS["answers"], ids=lambda case: case["name"])
async def test_answers(case, aiohttp_server, tmp_path):
    answers = dict(case["answers"])

    async def replay(request):
        missing = {"error": {"code": "not_found", "message": "no such route"}}
        answer = answers.get(request.path)
        return web.json_response(answer or missing, status=200 if answer else 404)

    async def call(**other):
        options = case.get("options", {}) | other
        async with AsyncClient(str(server.make_url("")), genesis=genesis, **options) as client:
            return to_jsonable_python(await getattr(client, case["call"])(*case["args"]))

    node = web.Application()
    node.router.add_get("/{path:.*}", replay)
    server, genesis = await aiohttp_server(node), saved_genesis(case["chain"], tmp_path)
    result = await call()
    for place, value in case["expect"].items():
        keys = [int(key) if key.isdigit() else key for key in place.split(".")]
        assert reduce(getitem, keys, result) == value, place
    for lie in case["lies"]:
        answers = deepcopy(case["answers"])
        *parents, last = lie.get("in", next(iter(answers))), *lie.get("at", [])
        if "value" in lie:
            reduce(getitem, parents, answers)[last] = lie["value"]
        with pytest.raises(VerificationError, match=lie.get("error")) as caught:
            await call(**lie.get("options", {}))
        assert isinstance(caught.value, TooOldError) == ("error" in lie)


async def test_a_trusted_id_overrules_a_false_history_in_the_folder(tmp_path):
    (case,) = (each for each in VECTORS["answers"] if "pins" in each["name"])
    founders = Genesis.load(saved_genesis(case["chain"], tmp_path)).committee()
    trusted_id = bytes.fromhex(case["options"]["trust"])

    def serving(page):
        return AsyncMock(return_value=EpochList.model_validate_json(json.dumps(page)))

    await KnownEpochs(founders, tmp_path).learn(serving(case["lies"][0]["value"]))
    assert KnownEpochs(founders, tmp_path).lineage.latest.first_height == 10**9 + 1

    epochs = KnownEpochs(founders, tmp_path, trusted_id)
    assert epochs.lineage.latest == founders  # or a query would ask for the false height
    await epochs.learn(serving(case["answers"]["/v1/epochs"]))
    assert KnownEpochs(founders, tmp_path).lineage.latest.id == trusted_id
