"""Finds a request's client address, in one canonical form however a server or proxy wrote it."""

import logging
import re
import socket
from collections.abc import Callable
from typing import Generic, TypeVar

from .._atomic import Once
from .._model.checks import as_integer, shown, wrong_type
from .._model.errors import SketchError

logger = logging.getLogger("concurrent_cms")

NO_ADDRESS = "unknown"  # as on a Unix socket
MAX_PROXIES = 64
HEADER_TAIL = 8192  # trusted proxies append on the right, so only this much of a header is read

_LONGEST_ADDRESS = 128
_NAT64 = bytes.fromhex("0064ff9b")
# Prefixes of IPv6 addresses that end in an IPv4 one: IPv4-mapped, and NAT64 (RFC 6052).
_HOLDING_IPV4 = bytes(10) + b"\xff\xff", _NAT64 + bytes(8)
# Local-use NAT64 (RFC 8215). Each address is one IPv4 client too, but which bits hold it depends on
# the network, so the whole address is kept.
_LOCALLY_TRANSLATED = _NAT64 + b"\x00\x01"
_PORT = re.compile(r"\d+|_[\w.-]+")  # a number, or an obfuscated port of RFC 7239
_ESCAPED = re.compile(r"\\(.)")
_HEADER_NAME = re.compile(r"[A-Za-z0-9-]+")

# Matches one `name=value` of a Forwarded header and the separator before it, in the reversed
# header. When parsing from the right, nothing that a client sent can change where the trusted
# proxies' parts begin.
_REVERSED_PAIR = re.compile(
    r"""[ \t]*+(?:(?P<value>"(?:[^"]|"\\)*+"|[^ \t=;,"]*+)=(?P<name>[\w!\#$%&'*+.^`|~-]++))?+
        [ \t]*+(?P<separator>[;,]|\Z)""",
    re.VERBOSE,
)

Request = TypeVar("Request")


def canonical_address(text: str, ipv6_prefix: int | None) -> str | None:
    """The address in `text`, or with `ipv6_prefix` an IPv6 one's network. None if there is none."""
    if len(text) > _LONGEST_ADDRESS:
        return None
    text = text.strip(' \t"')
    text = text[1:].partition("]")[0] if text.startswith("[") else text
    text = text.partition("%")[0]
    host, _, port = text.rpartition(":")
    address = _as_bytes(text) or (_as_bytes(host) if _PORT.fullmatch(port) else None)
    if address is None:
        return None
    if len(address) == 4 or address.startswith(_HOLDING_IPV4):
        return socket.inet_ntop(socket.AF_INET, address[-4:])
    if ipv6_prefix is None or address.startswith(_LOCALLY_TRANSLATED):
        return socket.inet_ntop(socket.AF_INET6, address)
    network = int.from_bytes(address) >> 128 - ipv6_prefix << 128 - ipv6_prefix
    return f"{socket.inet_ntop(socket.AF_INET6, network.to_bytes(16))}/{ipv6_prefix}"


def _as_bytes(text: str) -> bytes | None:
    try:
        return socket.inet_pton(socket.AF_INET6 if ":" in text else socket.AF_INET, text)
    except (OSError, ValueError):
        return None


def _list_entry(header: str, hops: int) -> str:
    """Entry number `hops` from the right. The client can forge any entries to the left of that."""
    entries = header[-HEADER_TAIL:].rsplit(",", hops)
    is_whole = len(entries) > hops or (len(entries) == hops and len(header) <= HEADER_TAIL)
    return entries[-hops].strip() if is_whole else ""


def _forwarded_for(header: str, hops: int) -> str:
    """The `for` value of element number `hops` from the right, in a Forwarded header (RFC 7239)."""
    backwards, at, is_empty = header[: -HEADER_TAIL - 1 : -1], 0, True
    while hops and (pair := _REVERSED_PAIR.match(backwards, at)) and pair[0]:
        # access by name would take a lock in the interpreter
        value, name, separator = pair.groups()
        if not separator and len(header) > HEADER_TAIL:
            break
        if hops == 1 and (name or "").lower() == "rof":
            return _ESCAPED.sub(lambda escaped: escaped[1], value[::-1])
        at, is_empty = pair.end(), is_empty and not name and separator != ";"
        if separator != ";":  # by RFC 9110, an empty list element does not count
            hops, is_empty = hops - (not is_empty), True
    return ""


class AddressReader(Generic[Request]):
    """Reads the client's address from a request, through a given number of trusted proxies.

    `read_peer` gives the address of the connection, and `read_header` the named header or None.
    """

    def __init__(
        self,
        read_peer: Callable[[Request], str | None],
        read_header: Callable[[Request, str], str | None],
        trusted_proxies: int,
        header: str = "X-Forwarded-For",
        ipv6_prefix: int | None = None,
    ) -> None:
        self._read_peer, self._read_header, self._prefix = read_peer, read_header, ipv6_prefix
        self.proxies = as_integer(trusted_proxies, "trusted_proxies", 0, MAX_PROXIES)
        if not isinstance(header, str):
            raise wrong_type("header", "a header's name", header)
        if not _HEADER_NAME.fullmatch(header):
            raise SketchError(f"header must be a name such as 'X-Real-IP', not {shown(header)}")
        self._header, self._warning = header.lower(), Once()
        self._pick = _forwarded_for if self._header == "forwarded" else _list_entry
        is_list = self._header == "forwarded" or self._header.endswith("forwarded-for")
        self._hops = self.proxies if is_list else 1

    def read(self, request: Request) -> str:
        if self.proxies:
            header = self._read_header(request, self._header)
            if header is None:
                self._warn_once()
            # Text that is not an address could be a new key each time, so the peer's is used.
            elif address := canonical_address(self._pick(header, self._hops), self._prefix):
                return address
        peer = self._read_peer(request) or NO_ADDRESS
        return (canonical_address(peer, self._prefix) or peer) if ":" in peer else peer

    def _warn_once(self) -> None:
        if self._warning.is_first():
            logger.warning(
                "trusted_proxies is %d, but a request came with no %s header and is counted under "
                "the address of its connection. If all do, all clients share one key: check that "
                "the proxy sends the header and that the server keeps it (waitress does not)",
                self.proxies,
                self._header.title(),
            )
