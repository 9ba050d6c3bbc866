"""TLS that tells how much of what has arrived it has decrypted, which no transport does."""

import ssl
from collections.abc import Callable
from typing import Any, cast


class MeteredTls(ssl.SSLObject):
    """What a transport gives as its `ssl_object`, if it was made with a `MeteredContext`."""

    incoming: ssl.MemoryBIO
    #: Ciphertext that has been taken out of `incoming` since the handshake.
    taken_bytes = 0
    #: Is told the size of each decrypted record, and may raise `ssl.SSLError` to end the session.
    on_record: Callable[[int], None] | None = None

    def read(self, len: int = 1024, buffer: Any = None) -> Any:  # noqa: A002
        waiting_bytes = self.incoming.pending
        try:
            return super().read(len, buffer)
        finally:
            size_bytes = waiting_bytes - self.incoming.pending
            self.taken_bytes += size_bytes
            if self.on_record:
                self.on_record(size_bytes)


class MeteredContext(ssl.SSLContext):
    sslobject_class = MeteredTls

    def wrap_bio(self, incoming: ssl.MemoryBIO, *arguments: Any, **named: Any) -> MeteredTls:
        tls = cast(MeteredTls, super().wrap_bio(incoming, *arguments, **named))
        tls.incoming = incoming
        return tls
