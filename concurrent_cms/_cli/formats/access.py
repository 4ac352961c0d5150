"""Reads the common and combined logs of Apache and nginx. ../scanner/access.c must agree."""

import re

from ..lines import LONGEST_LINE
from ..notes import Note, Reason
from ..query import folded, index_of
from ..scan_plan import Grammar, Layout, Prefix
from .base import QUOTED, SPACES, Context, LineFormat, Value, as_value, without_colours

NAMES = "client user time method path query status bytes referrer agent".split()  # noqa: SIM905

_AFTER_TIME = re.compile(
    rf'{QUOTED} (\d{{3}}|-) (\S++)(?: {QUOTED} {QUOTED}|(?! ")(?= |\s*$))', re.ASCII
)
_WITH_IDENTITY = re.compile(r"((?:[\w.-]++:\d++ (?!- ))?(?:\S+, )*+\S++) \S++ (.+)", re.ASCII)
_EXTRA = re.compile(rf"{QUOTED}(?!\S)|(\S+)", re.ASCII)
_BETWEEN_LISTS = re.compile(r"(?<![,\s])\s+", re.ASCII)
_ADDRESS = re.compile(r"\d+(?:\.\d+){3}|[\da-f]*:[\da-f]*:[\da-f:.]*", re.ASCII | re.IGNORECASE)
_ESCAPE = re.compile(rb'\\(?:(?:x|u00(?=[0-7]))([0-9a-fA-F]{2})|(["\\bfnrtv]))')
_CONTROLS = bytes.maketrans(b"bfnrtv", b"\b\f\n\r\t\v")


def access_fields(line: str, with_extras: bool = False) -> list[str] | None:
    """A line's fields in the order of `NAMES`, still escaped. None if it is not in this format.

    The first field is everything before the identity (`%l`), and so may hold several hosts.
    """
    if line.startswith("\x1b"):
        line = without_colours(line)
    head, has_request, _ = line.partition('] "')
    before, _, time = head.rpartition("[")
    if not (has_request and time and (found := _AFTER_TIME.match(line, len(head) + 2))):
        return None
    hosts, _, user = (before := before.strip(SPACES)).partition(" - ")
    if not user:
        if not (parts := _WITH_IDENTITY.fullmatch(before)):
            return None
        hosts, user = parts.groups()
    request, *rest = found.groups("")
    method, _, target = request.partition(" ")
    start, version, _ = target.rpartition(" HTTP/")
    path, _, query = (start if version else target).partition("?")
    if with_extras:
        rest += map("".join, _EXTRA.findall(line, found.end()))
    return [hosts, user.strip(SPACES), time, method if target else "", path, query, *rest]


class Access(LineFormat):
    fault = "is not in the common or combined log format"

    def __init__(self, context: Context) -> None:
        self._context, fields = context, context.query.fields
        fields = ["referrer" if folded(str(one)) == "referer" else one for one in fields]
        indexes = [index_of(field, NAMES) for field in fields]
        self._indexes = tuple(at if at >= 0 else LONGEST_LINE for at in indexes)
        self._wants_extras = max(self._indexes) >= len(NAMES)
        for field, at in zip(fields, self._indexes, strict=True):
            if isinstance(field, int) and at < len(NAMES):
                context.advise(f"is an access log, so field {field} was taken for {NAMES[at]}")
        has_hosts = context.path in context.logs_with_virtual_hosts
        self._take_prefix(Prefix.VIRTUAL_HOST if has_hosts else Prefix.NONE)

    def _take_prefix(self, prefix: Prefix) -> None:
        self._prefix, self.layout = prefix, Layout(Grammar.ACCESS, self._indexes, prefix=prefix)

    def value_of(self, line: str) -> Value:
        if not (row := access_fields(line, self._wants_extras)):
            return self.unreadable(line)
        prefix_before = self._prefix
        if 0 in self._indexes:
            row[0] = self._client_among(row[0])
        value = as_value([unescaped(row[at]) if at < len(row) else "" for at in self._indexes])
        if prefix_before is Prefix.FORWARDED_FOR and self._prefix is not prefix_before:
            self._context.start_again()
            return Note(Reason.DOUBTFUL, "has a virtual host, so earlier ones may have too", value)
        return value

    def _client_among(self, hosts: str) -> str:
        """Pick the client from a line's leading hosts.

        They are either a virtual host and then the client, or a forwarded list and then the proxy.
        """
        first, *others = [one.partition(",")[0].strip('"') for one in _BETWEEN_LISTS.split(hosts)]
        if not others:
            return first
        if first == "-" or self._prefix is Prefix.VIRTUAL_HOST:
            return others[-1]
        if not _ADDRESS.fullmatch(first):
            self._context.logs_with_virtual_hosts.add(self._context.path)
            self._take_prefix(Prefix.VIRTUAL_HOST)
            return others[-1]
        if self._prefix is Prefix.NONE:
            self._take_prefix(Prefix.FORWARDED_FOR)
            if _ADDRESS.fullmatch(others[-1]):
                self._context.advise(
                    "has lines that start with two addresses; the first is counted"
                )
        return first


def unescaped(text: str, escape: re.Pattern[bytes] = _ESCAPE) -> str:
    """Undo the escapes of Apache and nginx, which differ for quotes and tabs."""
    if "\\" not in text:
        return text
    data = escape.sub(
        lambda found: found[2].translate(_CONTROLS) if found[2] else bytes([int(found[1], 16)]),
        text.encode("utf-8", "surrogateescape"),
    )
    return data.decode("utf-8", "surrogateescape")
