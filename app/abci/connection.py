"""One socket to an ABCI application, and the framing on it.

Each message is preceded by its length as an unsigned varint. An exchange sends any number of
requests and then Flush, since a server may hold its answers until that. It reads while it writes:
a server stops reading once its answers fill the buffers, and then neither side would move.
"""

import selectors
import socket
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import urlsplit

from app.abci.messages import Message, decode_response, encode_request, text_of
from app.errors import ApplicationError, ApplicationUnavailableError

MAX_RESPONSE_BYTES = 100 * 1024 * 1024
CONNECT_TIMEOUT_S = 5.0
_MAX_PREFIX_BYTES = 10
_RECEIVE_BYTES = 256 * 1024
_FLUSH = encode_request("flush", {})

# Up to 0.34 the length was a signed varint, which doubles it. To such a server these bytes are
# Flush and the start of a further request; to a later one, a Flush with its field given twice.
# So each answers in its own framing, and neither is upset: some exit at the first bad message.
_FLUSH_IN_ANY_FRAMING = b"\x04\x12\x00\x12\x00"
_FLUSHED_OF_0_34 = b"\x04\x1a\x00"


@dataclass(frozen=True)
class Endpoint:
    """Where an application listens: a host and port, or the path of a Unix socket."""

    url: str
    target: tuple[str, int] | str

    @classmethod
    def parse(cls, url: str) -> Self:
        scheme, _, rest = url.partition("://")
        if scheme == "unix" and rest:
            return cls(url, rest)
        try:
            parts = urlsplit(url)
            if scheme == "tcp" and parts.netloc == rest and parts.hostname and parts.port:
                return cls(url, (parts.hostname.encode("idna").decode(), parts.port))
        except ValueError:
            pass
        raise ApplicationError(
            f"{url!r} is not the address of an ABCI application: "
            "write tcp://HOST:PORT or unix://PATH"
        )

    def connect(self) -> socket.socket:
        if isinstance(self.target, tuple):
            link = socket.create_connection(self.target, CONNECT_TIMEOUT_S)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            return link
        link = socket.socket(socket.AF_UNIX)
        link.settimeout(CONNECT_TIMEOUT_S)
        try:
            link.connect(self.target)
        except OSError:
            link.close()
            raise
        return link


class NoServerError(ApplicationUnavailableError):
    """The application's process is not running, rather than slow or cut off."""


class WrongProtocolError(ApplicationError):
    """The server has shown that it does not speak ABCI 0.38 over a plain socket."""


@dataclass(frozen=True)
class AbciFailure:
    """The application answered a request with an exception."""

    error: str


def frame(message: bytes) -> bytes:
    prefix = bytearray()
    length = len(message)
    while length >= 0x80:
        prefix.append(length & 0x7F | 0x80)
        length >>= 7
    prefix.append(length)
    return bytes(prefix) + message


def take_frames(buffer: bytearray) -> Iterator[bytes]:
    """Remove each whole message from the front. ValueError for a length past the limit."""
    while True:
        length = 0
        for position, byte in enumerate(buffer[:_MAX_PREFIX_BYTES]):
            length |= (byte & 0x7F) << 7 * position
            if byte < 0x80:
                break
        else:
            if len(buffer) < _MAX_PREFIX_BYTES:
                return
            raise ValueError("a length that does not end")
        if length > MAX_RESPONSE_BYTES:
            raise ValueError(f"a message of {length} bytes (the limit is {MAX_RESPONSE_BYTES})")
        end = position + 1 + length
        if len(buffer) < end:
            return
        message = bytes(buffer[position + 1 : end])
        del buffer[:end]
        yield message


class AbciConnection:
    """A connection to the server. After any error it is out of step, and can only be closed."""

    def __init__(self, endpoint: Endpoint, silence_limit_s: float | None) -> None:
        self._name = f"the ABCI application at {endpoint.url}"
        self._silence_limit_s = silence_limit_s
        try:
            self.socket = endpoint.connect()
        except OSError as error:
            raise _unavailable(
                f"cannot reach {self._name}: {error.strerror or error}", error
            ) from error
        self.socket.setblocking(False)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self.socket, selectors.EVENT_READ)
        self._received = bytearray()

    def close(self) -> None:
        self._selector.close()
        self.socket.close()

    def greet(self) -> None:
        """Make sure of the server's framing. This must be the first call."""
        self._send_and_receive("info", 0, _FLUSH_IN_ANY_FRAMING)

    def exchange(
        self, method: str, requests: Iterable[dict[str, Any]]
    ) -> list[Message | AbciFailure]:
        """Send requests of one method, and return an answer for each, in order."""
        frames = [frame(encode_request(method, fields)) for fields in requests]
        return self._send_and_receive(method, len(frames), b"".join([*frames, frame(_FLUSH)]))

    def _send_and_receive(
        self, method: str, count: int, requests: bytes
    ) -> list[Message | AbciFailure]:
        unsent = memoryview(requests)
        answers: list[Message | AbciFailure] = []
        try:
            while len(answers) <= count:
                unsent = self._transfer(unsent)
                if not count and self._received.startswith(_FLUSHED_OF_0_34):
                    raise WrongProtocolError(
                        f"{self._name} speaks ABCI 0.34 or older; this node needs ABCI 0.38"
                    )
                for data in take_frames(self._received):
                    expected = method if len(answers) < count else "flush"
                    answers.append(self._read_answer(data, expected))
        except OSError as error:
            # Some servers hang up after an exception, whose text then says the most.
            failures = [answer.error for answer in answers if isinstance(answer, AbciFailure)]
            cause = failures[-1] if failures else error.strerror or error
            raise _unavailable(f"lost {self._name} during {method}: {cause}", error) from error
        except ValueError as error:
            raise WrongProtocolError(
                f"{self._name} answered {method} with {error}. It must speak ABCI 0.38 over a "
                "plain socket, not another version and not gRPC"
            ) from error
        return answers[:count]

    def _transfer(self, unsent: memoryview) -> memoryview:
        """Wait until the socket can move bytes either way, move them, and return what is left."""
        writing = selectors.EVENT_WRITE if unsent else 0
        self._selector.modify(self.socket, selectors.EVENT_READ | writing)
        ready = self._selector.select(self._silence_limit_s)
        if not ready:
            raise TimeoutError(f"no answer for {self._silence_limit_s:g} s")
        events = ready[0][1]
        try:
            if events & selectors.EVENT_READ:
                if not (data := self.socket.recv(_RECEIVE_BYTES)):
                    raise ConnectionError("it closed the connection")
                self._received += data
            elif events & selectors.EVENT_WRITE:
                return unsent[self.socket.send(unsent) :]
        except BlockingIOError:
            pass
        return unsent

    @staticmethod
    def _read_answer(data: bytes, expected: str) -> Message | AbciFailure:
        response = decode_response(data)
        if response is None:
            raise ValueError("bytes that are no ABCI 0.38 response")
        method, answer = response
        if method == "exception":
            return AbciFailure(text_of(answer.error))
        if method != expected:
            raise ValueError(f"a {method} response where {expected} was due")
        return answer


def _unavailable(message: str, cause: OSError) -> ApplicationUnavailableError:
    is_gone = isinstance(cause, ConnectionError | FileNotFoundError)
    return (NoServerError if is_gone else ApplicationUnavailableError)(message)
