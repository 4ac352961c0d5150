"""Lines that are split at white space: plain ones, W3C's extended logs, and access logs."""

import re

from ..._model.errors import SketchError
from ..query import Query, folded, has_names, index_of
from .base import SPACES, UNREADABLE, LineFormat, Value, picker

_WORD = re.compile(f"[^{SPACES}]+")
_W3C_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')
FIELDS_DIRECTIVE = re.compile(r"#\s*fields[:\t](.*)", re.IGNORECASE)

_QUOTED = r'"((?:[^"\\]++|\\.)*+)"'
ACCESS_LINE = re.compile(
    r"\s*+(?:[\w.-]++:\d++ (?!- ))?"  # a virtual host
    rf"(\S++) \S++ ([^\[]++)\[([^\]]++)\] {_QUOTED} (\d{{3}}|-) (\S++)"
    rf"(?: {_QUOTED} {_QUOTED}|\s*+$| (?!\"))"
)
_ACCESS_NAMES = "client user time method path query status bytes referrer agent".split()  # noqa: SIM905
_ESCAPE = re.compile(rb'\\(?:x([0-9a-fA-F]{2})|(["\\]))')


def words_of(line: str) -> list[str]:
    """At ASCII white space alone. The only kind in a printable line is the space."""
    return line.split() if line.isprintable() else _WORD.findall(line)


class Text(LineFormat):
    def __init__(self, query: Query) -> None:
        self._query, self._header = query, list[str]()
        self._wants_header = query.has_header or bool(query.names)
        self._pick = picker([] if query.names else [*map(index_of, query.fields)])
        self._has_fields = bool(query.fields)

    def value_of(self, line: str) -> Value:
        if not self._has_fields and not self._query.has_header:
            return ()
        words = words_of(line)
        if not self._wants_header:
            return None if words == self._header else self._pick(words)
        if has_names(words, self._query.names):
            self._wants_header, self._header = False, words
            named = words if self._query.names else ()
            self._pick = picker([index_of(field, named) for field in self._query.fields])
        return None


class W3c(LineFormat):
    fault = "does not fit a #Fields line"

    def __init__(self, query: Query) -> None:
        self._fields, self._width, self._pick = query.fields, 0, picker([])

    def value_of(self, line: str) -> Value:
        if line.startswith("#"):
            if directive := FIELDS_DIRECTIVE.match(line):
                self._take_names(directive[1].split())
            return None
        if "\t" in line:
            row = [cell.strip() for cell in line.rstrip().split("\t")]
        elif '"' in line:
            row = [word or quoted.replace('""', '"') for quoted, word in _W3C_WORD.findall(line)]
        else:
            row = words_of(line)
        return self._pick(row) if len(row) <= self._width else UNREADABLE

    def _take_names(self, names: list[str]) -> None:
        indexes = []
        for field in self._fields:
            try:
                indexes.append(index_of(field, names))
            except SketchError:
                if not self._width:
                    raise
                indexes.append(len(names))  # the server has stopped logging it
        self._width, self._pick = len(names), picker(indexes)


class Access(LineFormat):
    fault = "is not in the common or combined log format"

    def __init__(self, query: Query) -> None:
        fields = ["referrer" if folded(str(one)) == "referer" else one for one in query.fields]
        self._pick = picker([index_of(field, _ACCESS_NAMES) for field in fields])

    def value_of(self, line: str) -> Value:
        if not (found := ACCESS_LINE.match(line)):
            return UNREADABLE
        parts = found.groups("")
        client, user, time, request, status, size, referrer, agent = (
            map(_unescaped, parts) if "\\" in line else parts
        )
        method, _, target = request.partition(" ")
        before, version, _ = target.rpartition(" HTTP/")
        path, _, query = (before if version else target).partition("?")
        method, user = method if target else "", user.strip()
        return self._pick((client, user, time, method, path, query, status, size, referrer, agent))


def _unescaped(text: str) -> str:
    """Apache and nginx spell a quote differently, and both escape the bytes of UTF-8."""
    data = text.encode("utf-8", "surrogateescape")
    data = _ESCAPE.sub(lambda found: found[2] or bytes([int(found[1], 16)]), data)
    return data.decode("utf-8", "surrogateescape")
