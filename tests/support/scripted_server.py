"""An ABCI server in threads whose answers a test scripts.

It reads and writes with pyABCI's message classes, so it checks the bridge's own definitions too.
Like CometBFT's server it holds answers until Flush or a full buffer, and does not read meanwhile.
"""

import socket
import threading
from contextlib import suppress
from io import BytesIO

from abci import types
from pure_protobuf.io.varint import read_unsigned_varint, write_unsigned_varint

HANG_UP = object()


def default_answer(method, request):
    if method == "prepare_proposal":
        return types.ResponsePrepareProposal(txs=request.txs)
    if method == "process_proposal":
        return types.ResponseProcessProposal(status=types.ProposalStatus.ACCEPT)
    if method == "finalize_block":
        return types.ResponseFinalizeBlock(tx_results=[types.ExecTxResult() for _ in request.txs])
    return getattr(types, "Response" + method.title().replace("_", ""))()


class Listener:
    """Runs `serve(link)` in a thread for each connection, on loopback or a Unix socket."""

    def __init__(self, serve, path=None):
        self._serve = serve
        self._links = []
        if path:
            self._socket = socket.create_server(str(path), family=socket.AF_UNIX)
            self.address = f"unix://{path}"
        else:
            self._socket = socket.create_server(("127.0.0.1", 0))
            self.address = f"tcp://127.0.0.1:{self._socket.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for link in [self._socket, *self._links]:
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                link, _ = self._socket.accept()
                self._links.append(link)
                threading.Thread(target=self._run, args=[link], daemon=True).start()

    def _run(self, link):
        with link, suppress(OSError, EOFError):
            self._serve(link)


class ScriptedServer(Listener):
    """`answers[method]` is a response, its encoded bytes, HANG_UP, or a function giving one."""

    def __init__(self, path=None):
        self.answers = {}
        self.requests = {}
        super().__init__(self._answer_requests, path)

    def _answer_requests(self, link):
        with link.makefile("rb") as reader, link.makefile("wb") as writer:
            while True:
                request = types.Request.read_from(
                    BytesIO(reader.read(read_unsigned_varint(reader)))
                )
                method = request.which_one()
                answer = self._answer(method, getattr(request, method))
                if answer is HANG_UP:
                    return
                write_unsigned_varint(len(answer), writer)
                writer.write(answer)
                if method == "flush":
                    writer.flush()

    def _answer(self, method, request):
        self.requests[method] = request
        answer = self.answers.get(method) or default_answer(method, request)
        if callable(answer):
            answer = answer(request)
        if answer is HANG_UP or isinstance(answer, bytes):
            return answer
        field = "exception" if isinstance(answer, types.ResponseException) else method
        return types.Response(**{field: answer}).dumps()
