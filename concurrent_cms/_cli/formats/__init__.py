"""The formats that `tally` reads, and telling an input's from its name and first lines."""

import re

from ..._model.checks import shown
from ..._model.errors import SketchError
from ..query import Query, folded, has_names, unknown_name
from . import tables
from .base import Format, is_blank
from .logs import ACCESS_LINE, FIELDS_DIRECTIVE, Access, Text, W3c, words_of
from .objects import Json, Logfmt, Names, json_object, logfmt_pairs
from .tables import Table

FORMATS = "text", "csv", "tsv", "json", "logfmt", "w3c", "access"
FIRST_LINES = 100  # a header must be among them

_FIRST_CHARACTERS = 2**21
_TABLE_NAME = re.compile(r"\.([ct]sv)(?:\.(?:gz|bz2|xz|zst))?$", re.IGNORECASE)
_JSON_DOCUMENT = re.compile(r"\s*(?:(\[)\s*(?:\{|\]?$)|\{$)")


def kind_of(query: Query, path: str) -> str | None:
    """None if only the first lines can tell."""
    if not query.fields:
        return "text"
    if query.format or query.names:
        return query.format
    return found[1].lower() if (found := _TABLE_NAME.search(path)) else "text"


def refuse_json_document(first_line: str) -> None:
    if found := _JSON_DOCUMENT.match(first_line):
        what, program = ("one JSON array", "'.[]'") if found[1] else ("indented JSON", ".")
        raise SketchError(
            f"is {what}, not an object on each line; convert it with `jq -c {program}`"
        )


def choose(
    query: Query, kind: str | None, lines: list[str], is_last: bool, names: Names
) -> Format | None:
    """`lines` start with one that is not blank. None if more of them are needed to tell."""
    first = lines[:FIRST_LINES]
    is_all = is_last or len(first) == FIRST_LINES or sum(map(len, first)) > _FIRST_CHARACTERS
    if kind in (None, "json"):
        refuse_json_document(first[0])
    header = _find_header(query, kind, first) if kind in (None, "csv", "tsv") else None
    kind = kind or _kind_of_records(query, first[: header[0] + 1] if header else first)
    if kind in ("json", "logfmt"):
        return (Json if kind == "json" else Logfmt)(query, names)
    if kind in ("w3c", "access"):
        return (W3c if kind == "w3c" else Access)(query)
    if header:
        return Table(query, header[1])
    if not query.names:
        if kind == "text":
            return Text(query)
        separator = _separator_of(kind, first, is_all)
        return Table(query, separator) if separator else None
    if kind == "text" and any(has_names(words_of(line), query.names) for line in first):
        return Text(query)
    if not is_all:
        return None
    if kind is None and _is_aligned_under(query.names, first):
        return Text(query)
    raise _no_header(query, kind, first)


def _kind_of_records(query: Query, lines: list[str]) -> str | None:
    for line in lines:
        if FIELDS_DIRECTIVE.match(line):
            return "w3c"
        if json_object(line) is not None:
            return "json"
        if ACCESS_LINE.match(line):
            return "access"
        pairs = set(map(folded, logfmt_pairs(line) or ()))
        is_logfmt = len(pairs) > 1 or not pairs.isdisjoint(map(folded, query.names))
        if is_logfmt and not line.startswith("#"):
            return "logfmt"
    return None


def _separators(kind: str | None, lines: list[str]) -> tuple[str, ...]:
    if stated := tables.SEPARATOR_LINE.match(lines[0]):
        return (stated[1],)
    return ("\t",) if kind == "tsv" else tables.SEPARATORS


def _find_header(query: Query, kind: str | None, lines: list[str]) -> tuple[int, str] | None:
    """The first row that has the names, and the separator that gives it the most fields."""
    found = [
        (at, -len(row), separator if len(row) > 1 else tables.NO_SEPARATOR)
        for separator in (_separators(kind, lines) if query.names else ())
        for at, row in enumerate(tables.rows_of(lines, separator, is_last=True))
        if row and has_names(row, query.names)
    ]
    return min(found)[::2] if found else None


def _by_evenness(kind: str | None, lines: list[str]) -> list[tuple[tuple[int, int], str]]:
    return sorted((tables.evenness(lines, one), one) for one in _separators(kind, lines))[::-1]


def _separator_of(kind: str | None, lines: list[str], is_all: bool) -> str | None:
    ((records, _), best), *others = _by_evenness(kind, lines)
    if not others or others[0][0][0] < records:
        return best
    if not records:
        return ","
    if is_all:
        raise SketchError(
            f"could be separated by {best!r} or by {others[0][1]!r}; name the fields, or put a "
            f"line such as sep={best} before it"
        )
    return None


def _is_aligned_under(names: list[str], lines: list[str]) -> bool:
    """As `ps` prints. A title that merely has the word in it stands over no such columns."""
    rows = [words_of(line) for line in lines if not is_blank(line)]
    is_separated = _by_evenness(None, lines)[0][0][0] > len(rows) / 2
    full = sum(len(row) >= len(rows[0]) for row in rows)
    return has_names(rows[0], names) and full > 0.8 * len(rows) and not is_separated


def _no_header(query: Query, kind: str | None, lines: list[str]) -> SketchError:
    (records, count), separator = _by_evenness(kind, lines)[0]
    if records and kind != "text":
        rows = [row for row in tables.rows_of(lines, separator, True) if row and len(row) > count]
    else:
        rows = [words_of(line) for line in lines]
    header = max(
        rows or [[]],  # the row that has the most of the names, or else is the first that is full
        key=lambda row: (sum(has_names(row, [name]) for name in query.names), all(row)),
    )
    name = next((name for name in query.names if not has_names(header, [name])), query.names[0])
    if records or len(header) == 1 or kind == "text":
        return unknown_name(name, header)
    return SketchError(
        f"has no field {name!r}, and is in no format that names its fields: it starts with "
        f"{shown(lines[0])}. Give a number, as in --field 1, or a --format"
    )
