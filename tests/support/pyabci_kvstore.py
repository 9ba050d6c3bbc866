"""A key-value application on pyABCI's server: `python pyabci_kvstore.py PORT STATE_FILE`.

Like CometBFT's example it takes `key=value`, rewrites `key:value`, and hashes only its count of
transactions. It also leaves out the key `unwanted`, and rejects a batch with the key `poison`.
"""

import asyncio
import json
import sys
from pathlib import Path

from abci import types
from abci.samples import SimpleApp
from abci.server import Server


class KeyValueStore(SimpleApp):
    def __init__(self, path):
        super().__init__(on_block_height=lambda _: None)
        self.path = path
        self.state = {"height": 0, "count": 0, "pairs": {}}
        if path.exists():
            self.state = json.loads(path.read_text())
        self.finalized = None

    async def info(self, request):
        return types.ResponseInfo(
            data="kvstore",
            version="1.0",
            app_version=1,
            last_block_height=self.state["height"],
            last_block_app_hash=app_hash_of(self.state),
        )

    async def init_chain(self, request):
        self.initial_height = request.initial_height
        return types.ResponseInitChain(app_hash=app_hash_of(self.state))

    async def check_tx(self, request):
        if request.tx.count(b"=") + request.tx.count(b":") != 1:
            return types.ResponseCheckTx(code=2, log="write key=value")
        return types.ResponseCheckTx()

    async def prepare_proposal(self, request):
        txs = [tx.replace(b":", b"=") for tx in request.txs]
        return types.ResponsePrepareProposal([tx for tx in txs if not tx.startswith(b"unwanted=")])

    async def process_proposal(self, request):
        if any(tx.startswith(b"poison=") for tx in request.txs):
            return types.ResponseProcessProposal(types.ProposalStatus.REJECT)
        return types.ResponseProcessProposal(types.ProposalStatus.ACCEPT)

    async def finalize_block(self, request):
        due = self.state["height"] + 1 if self.state["height"] else self.initial_height
        assert request.height == due, "a block was skipped or repeated"
        pairs = [tx.decode("latin-1").split("=") for tx in request.txs]
        self.finalized = {
            "height": request.height,
            "count": self.state["count"] + len(pairs),
            "pairs": self.state["pairs"] | dict(pairs),
        }
        results = [types.ExecTxResult(events=[event_for(each) for each in pair]) for pair in pairs]
        return types.ResponseFinalizeBlock(tx_results=results, app_hash=app_hash_of(self.finalized))

    async def commit(self, request):
        self.state = self.finalized
        draft = self.path.with_suffix(".new")
        draft.write_text(json.dumps(self.state))
        draft.replace(self.path)
        return types.ResponseCommit()

    async def query(self, request):
        if request.path == "/refuse":
            return types.ResponseQuery(code=6, log="no such path")
        value = self.state["pairs"].get(request.data.decode("latin-1"))
        if value is None:
            return types.ResponseQuery(log="does not exist")
        return types.ResponseQuery(log="exists", value=value.encode("latin-1"))


class LastingServer(Server):
    def stop(self):
        """pyABCI stops when its last client leaves; this one outlives the node."""


def app_hash_of(state):
    return state["count"].to_bytes(8)


def event_for(text):
    return types.Event("app", [types.EventAttribute("key", text[:100], index=True)])


async def serve(port, path):
    server = LastingServer(KeyValueStore(path))
    await server.start("127.0.0.1", port)
    await server


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1]), Path(sys.argv[2])))
