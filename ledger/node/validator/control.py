"""Serves the home's control socket, the only way by which an operator approves a change."""

import asyncio
import logging
import socket
from contextlib import suppress

import msgspec

from consensus.chain.terms import TermsError
from ledger.errors import LedgerError
from ledger.home import control
from ledger.home.folder import Home
from ledger.node.validator.approver import Approver
from ledger.util.files import PRIVATE

log = logging.getLogger(__name__)


async def serve_control(home: Home, approver: Approver) -> None:
    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):  # which a timeout is too
            async with asyncio.timeout(control.TIMEOUT_S):
                writer.write(msgspec.msgpack.encode(await _reply(approver, await _read(reader))))
                await writer.drain()
        writer.close()

    with socket.socket(socket.AF_UNIX) as listener:
        try:
            home.control_path.unlink(missing_ok=True)
            with control.control_address(home) as address:
                listener.bind(address)
            home.control_path.chmod(PRIVATE)  # before it listens
        except OSError as error:
            log.warning(
                "cannot approve changes, as %s cannot be made: %s", home.control_path, error
            )
            return
        server = await asyncio.start_unix_server(answer, sock=listener.dup())
        try:
            await asyncio.Event().wait()
        finally:
            server.close()
            home.control_path.unlink(missing_ok=True)


async def _read(reader: asyncio.StreamReader) -> bytes:
    try:
        return await reader.readexactly(control.MAX_REQUEST_BYTES)
    except asyncio.IncompleteReadError as whole:
        return whole.partial


async def _reply(approver: Approver, data: bytes) -> control.Reply:
    refusal = None
    try:
        match msgspec.msgpack.decode(data, type=control.Request):
            case control.Approve(terms):
                await approver.approve_for_operator(terms)
            case control.Withdraw(digest):
                await approver.withdraw(digest)
    except (TermsError, LedgerError) as error:
        refusal = str(error)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        refusal = f"the node does not understand the request; is it of this release? ({error})"
    pending = [each.model_dump_json() for each in approver.pending()]
    return control.Reply(refusal, pending)
