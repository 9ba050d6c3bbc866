"""CometBFT 0.38 with its example kvstore compiled in, through its JSON-RPC.

`broadcast_tx_async` is its cheapest way in. `NewBlockEvents` is its smallest event that counts a
block's transactions, and is published once the block is executed and committed.
"""

import subprocess
from binascii import b2a_base64
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import aiohttp
import msgspec
import tomlkit

from ledger.bench.engines.comet_tuning import Settings, Tuning
from ledger.bench.engines.engine import (
    ACCEPTED,
    REFUSED,
    UNANSWERED,
    Announcements,
    BlockContents,
    excerpt,
    get_json,
)
from ledger.bench.engines.processes import clean_environment
from ledger.bench.plan import BenchError
from ledger.testnet.making import listen_addresses
from ledger.util.hostport import HostPort

COMMAND_TIMEOUT_S = 60
_CALL = b'{"jsonrpc":"2.0","id":%d,"method":"broadcast_tx_async","params":["%b"]}'
_SUBSCRIBE = {
    "jsonrpc": "2.0",
    "id": 0,
    "method": "subscribe",
    "params": {"query": "tm.event='NewBlockEvents'"},
}


class CometEngine:
    def __init__(self, binary: Path, tuning: Tuning) -> None:
        self.name = f"cometbft {tuning.name}"
        self.max_batch = tuning.max_batch
        self.window = tuning.window
        self._binary = binary.absolute()
        self._tuning = tuning

    def found(
        self, directory: Path, base_port: int, dialled: Sequence[HostPort], app: str, app_state: Any
    ) -> list[list[str]]:
        nodes = len(dialled)
        _run(self._binary, "testnet", f"--v={nodes}", f"--o={directory}", f"--home={directory}")
        homes = [directory / f"node{index}" for index in range(nodes)]
        addresses = listen_addresses(base_port, nodes)
        peers = [
            f"{_run(self._binary, 'show-node-id', f'--home={home}')}@{peer}"
            for home, peer in zip(homes, dialled, strict=True)
        ]
        for home, own, (api, peer) in zip(homes, peers, addresses, strict=True):
            on_loopback: Settings = {
                "rpc.laddr": f"tcp://{api}",
                "p2p.laddr": f"tcp://{peer}",
                "p2p.persistent_peers": ",".join(other for other in peers if other != own),
                "p2p.external_address": own.partition("@")[2],
                "p2p.pex": False,
            }
            _configure(home / "config" / "config.toml", {**self._tuning.settings, **on_loopback})
        start = ["env", *self._tuning.environment, str(self._binary), "start"]
        return [[*start, f"--home={home}"] for home in homes]

    def submission(self, txs: Sequence[bytes]) -> tuple[bytes, bytes]:
        calls = [_CALL % (index, b2a_base64(tx, newline=False)) for index, tx in enumerate(txs)]
        return b"/", calls[0] if len(calls) == 1 else b"[%b]" % b",".join(calls)

    def outcomes(self, status: int, body: bytes, count: int) -> bytes:
        if status != 200:
            return (REFUSED if 400 <= status < 500 else UNANSWERED) * count
        if body.count(b'"result"') == count:
            return ACCEPTED * count
        answers = msgspec.json.decode(body) if count > 1 else [{}]
        return b"".join([ACCEPTED if "result" in answer else REFUSED for answer in answers])

    @asynccontextmanager
    async def subscribe(
        self, session: aiohttp.ClientSession, url: str
    ) -> AsyncIterator[Announcements]:
        async with session.ws_connect(f"{url}/websocket") as socket:
            await socket.send_json(_SUBSCRIBE)
            answer = await socket.receive()
            if answer.type is not aiohttp.WSMsgType.TEXT or "error" in answer.json():
                raise BenchError(f"{url} will not stream blocks: {answer.data}")
            yield _announcements(socket)

    async def block(
        self, session: aiohttp.ClientSession, url: str, height: int, with_results: bool
    ) -> BlockContents:
        result = await _call(session, f"{url}/block?height={height}")
        return BlockContents(msgspec.convert(result["block"]["data"]["txs"] or [], list[bytes]))

    async def height(self, session: aiohttp.ClientSession, url: str) -> int:
        result = await _call(session, f"{url}/abci_info")
        return int(result["response"].get("last_block_height", 0))

    async def is_ready(self, session: aiohttp.ClientSession, url: str, peers: int) -> bool:
        if (await _call(session, f"{url}/status"))["sync_info"]["catching_up"]:
            return False
        return int((await _call(session, f"{url}/net_info"))["n_peers"]) >= peers


def comet_version(binary: Path) -> str:
    version = _run(binary.absolute(), "version")
    if not version.removeprefix("v").startswith("0.38."):
        raise BenchError(f"{binary} is not CometBFT 0.38: its version is {version[:80]!r}")
    return version


def _run(binary: Path, *arguments: str) -> str:
    """Return the last line that the command prints."""
    try:
        done = subprocess.run(
            [binary, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=COMMAND_TIMEOUT_S,
            env=clean_environment(),
        )
    except subprocess.TimeoutExpired:
        raise BenchError(f"`{binary} {arguments[0]}` did not finish") from None
    if done.returncode:
        raise BenchError(f"`{binary} {arguments[0]}` failed: {excerpt(done.stderr or done.stdout)}")
    return done.stdout.decode(errors="replace").strip().rpartition("\n")[2]


def _configure(path: Path, settings: Settings) -> None:
    config = tomlkit.parse(path.read_text(encoding="utf-8")).unwrap()
    for dotted, value in settings.items():
        section, _, key = dotted.rpartition(".")
        table = config[section] if section else config
        if key not in table:  # CometBFT would ignore it, and be measured with less than its best
            raise BenchError(f"this CometBFT has no setting {dotted}")
        table[key] = value
    path.write_text(tomlkit.dumps(config), encoding="utf-8")


class _Reply(msgspec.Struct):
    result: dict[str, Any]


async def _call(session: aiohttp.ClientSession, url: str) -> dict[str, Any]:
    return (await get_json(session, url, _Reply)).result


async def _announcements(socket: aiohttp.ClientWebSocketResponse) -> Announcements:
    async for message in socket:
        if message.type is not aiohttp.WSMsgType.TEXT:
            return
        event = msgspec.json.decode(message.data)
        if "error" in event:
            return
        block = event["result"]["data"]["value"]
        yield int(block["height"]), int(block["num_txs"])
