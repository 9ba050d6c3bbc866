"""Network addresses: `HOST:PORT`, where the host is a name, an IPv4 or a bracketed IPv6 address."""

import ipaddress
import re
from dataclasses import dataclass
from typing import Self

from ledger.errors import LedgerError

MAX_PORT = 65535
_HOST_NAME = re.compile(r"(?:[a-z0-9_](?:[a-z0-9_-]{0,61}[a-z0-9_])?(?:\.|$))+")
#: An interface's name or number. Other text breaks the URL, or the resolver's encoding of the host.
_ZONE = re.compile(r"(?=.{1,15}\Z)[\w-]+(?:\.[\w-]+)*", re.ASCII)


class HostPortError(LedgerError, ValueError):
    """The text is not a usable network address."""


@dataclass(frozen=True)
class HostPort:
    """An empty host stands for every interface, IPv4 and IPv6, and can only be listened on."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        if "://" in text:
            raise HostPortError(f"{text!r} is a URL; write only HOST:PORT")
        match = re.fullmatch(r"(?:\[([^\]]+)\]|([^:\[\]]*)):([0-9]{1,9})", text.strip())
        if match is None:
            raise HostPortError(
                f"{text!r} is not HOST:PORT; write it like node.example.org:26656, "
                "192.0.2.1:26656 or [2001:db8::1]:26656"
            )
        port = int(match[3])
        if not 1 <= port <= MAX_PORT:
            raise HostPortError(f"the port in {text!r} must be from 1 to {MAX_PORT}")
        return cls(_canonical_host(match[1] or match[2]), port)

    @classmethod
    def parse_dialable(cls, text: str) -> Self:
        """Parse an address that others are to connect to."""
        address = cls.parse(text)
        if address.is_wildcard:
            raise HostPortError(f"nobody can connect to {text!r}; give the host's name or address")
        return address

    def require_usable(self) -> Self:
        """Raise HostPortError for an address that parses, but that no socket could be given.

        This is for new addresses. It is apart from `parse` because stored geneses and proofs may
        hold such an address, and must still open.
        """
        _, has_zone, zone = self.host.partition("%")
        if has_zone and not _ZONE.fullmatch(zone):
            raise HostPortError(
                f"the zone in {str(self)!r} must be an interface's name or number, such as %eth0"
            )
        _canonical_host(self.host)  # a name in wide digits becomes a number, such as 1.2
        return self

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("", "0.0.0.0", "::")

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def from_this_machine(self) -> "HostPort":
        """Where a program on the same machine reaches a server that listens here."""
        if not self.is_wildcard:
            return self
        return HostPort("::1" if self.host == "::" else "127.0.0.1", self.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _canonical_host(host: str) -> str:
    if not host:
        return host
    try:
        if ":" in host or re.fullmatch(r"[0-9.]+", host):
            ipaddress.ip_address(host)
            # Kept as typed: Python versions print some addresses differently, and this is hashed.
            return host
        name = host.encode("idna").decode().lower()
    except ValueError:
        name = ""
    if len(name) > 253 or not _HOST_NAME.fullmatch(name):
        raise HostPortError(f"{host!r} is neither a host name nor an IP address")
    return name
