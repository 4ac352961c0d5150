"""Detects an input's format from its name and first lines, and makes the reader for it."""

import re
from collections import Counter
from typing import NamedTuple

from ..._model.checks import shown
from ..._model.errors import SketchError
from ..query import Query, folded, has_names, unknown_name
from . import access, delimited
from .base import FENCE, FIRST_LINES, Context, Format, is_blank
from .delimited import Delimited
from .names import Names
from .objects import Json, Logfmt, has_only_pairs, json_object, logfmt_pairs
from .tables import SEPARATOR_LINE, Row
from .w3c import FIELDS_DIRECTIVE, W3c
from .words import Columns, Words, fills_columns, words_of

FORMATS = "text", "csv", "tsv", "json", "logfmt", "w3c", "access"

# Each of the first lines votes for a format. A vote weighs more if the whole line parses, and more
# again if it has a name that was asked for. A partial match weighs least, since prose may contain a
# name=value pair.
_WEIGHT_OF_PART, _WEIGHT_OF_WHOLE, _WEIGHT_OF_NAMED_PART, _WEIGHT_OF_NAMED_WHOLE = 1, 2, 5, 50
_FEWEST_LINES_FOR_A_GUESS = 3
_FIRST_CHARACTERS = 2**21
_TABLE_NAME = re.compile(r"\.([ct]sv)(?:\.(?:gz|bz2|xz|zst))?$", re.IGNORECASE)
_JSON_DOCUMENT = re.compile(r"\s*(?:(\[)\s*(?:\{|\]?$)|\{$)")


def kind_of(query: Query, path: str) -> str | None:
    """The format given by the options or the file's name. None if the first lines must tell."""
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


class Sample(NamedTuple):
    lines: list[str]  # the first is not blank
    is_last: bool
    is_urgent: bool  # a live view or a window cannot wait for more lines


class _Header(NamedTuple):
    at: int
    width: int
    separator: str


def choose(context: Context, kind: str | None, sample: Sample, names: Names) -> Format | None:
    """The reader for an input that starts with `sample`. None if more lines are needed to tell."""
    query, first = context.query, sample.lines[:FIRST_LINES]
    if first and kind in (None, "json"):
        refuse_json_document(first[0])
    if kind == "text" and not query.names:
        return Columns(context) if query.has_header else Words(context)
    if kind in ("w3c", "access", "logfmt") or (kind == "json" and first):
        return _reader_of_records(context, kind, names)
    is_all = sample.is_last or len(first) == FIRST_LINES or sum(map(len, first)) > _FIRST_CHARACTERS
    if not first or not (is_all or sample.is_urgent):
        return None
    header = _find_header(query, kind, first) if kind != "text" else None
    may_guess = is_all or len(first) >= _FEWEST_LINES_FOR_A_GUESS
    if kind is None:
        kind, weight = _kind_of_records(query, first, header)
        if weight < _WEIGHT_OF_NAMED_PART and not header and _is_aligned_under(query.names, first):
            return Columns(context) if may_guess else None
        if kind:
            is_sure = may_guess or weight == _WEIGHT_OF_NAMED_WHOLE
            return _reader_of_records(context, kind, names) if is_sure else None
    if header:
        is_sure = is_all or header.width > 1 or len(first) > 1
        return Delimited(context, header.separator, header.at) if is_sure else None
    if not query.names:
        separator = _separator_of(kind, first, is_all)
        return Delimited(context, separator) if separator else None
    if kind == "text" and any(has_names(words_of(line), query.names) for line in first):
        return Columns(context)
    if not is_all:
        return None
    raise _no_header(query, kind, first)


def _reader_of_records(context: Context, kind: str, names: Names) -> Format:
    if kind in ("json", "logfmt"):
        return (Json if kind == "json" else Logfmt)(context, names)
    return W3c(context) if kind == "w3c" else access.Access(context)


def _kind_of_records(
    query: Query, lines: list[str], header: _Header | None
) -> tuple[str | None, int]:
    """The format that wins the vote of the lines up to any header, and the heaviest single vote."""
    votes, most = Counter[str](), 0
    for line in lines[: header.at + 1] if header else lines:
        if FIELDS_DIRECTIVE.match(line):
            return "w3c", _WEIGHT_OF_NAMED_WHOLE
        kind, weight = _vote_of(line, query)
        if weight and (not header or header.width == 1 or weight == _WEIGHT_OF_NAMED_WHOLE):
            votes[kind] += weight
            most = max(most, weight)
    return max(votes, key=votes.__getitem__, default=None), most


def _vote_of(line: str, query: Query) -> tuple[str, int]:
    wanted = {folded(part) for name in query.names for part in (name, name.partition(".")[0])}
    if (record := json_object(line)) is not None:
        kind, found = "json", list(record)
    elif access.access_fields(line):
        kind, found = "access", [*access.NAMES, "referer"]
    else:
        kind, found = "logfmt", [] if line.startswith("#") else list(logfmt_pairs(line) or ())
    is_whole = kind != "logfmt" or has_only_pairs(line)
    if not wanted.isdisjoint(map(folded, found)):
        return kind, _WEIGHT_OF_NAMED_WHOLE if is_whole else _WEIGHT_OF_NAMED_PART
    if kind == "logfmt" and len(found) < 2:
        return kind, 0
    return kind, _WEIGHT_OF_WHOLE if is_whole else _WEIGHT_OF_PART


def _separators(kind: str | None, lines: list[str]) -> tuple[str, ...]:
    if stated := SEPARATOR_LINE.match(lines[0]):
        return (stated[1],)
    return ("\t",) if kind == "tsv" else delimited.SEPARATORS


def _find_header(query: Query, kind: str | None, lines: list[str]) -> _Header | None:
    """The first row that has the names, and the separator that gives it the most fields."""
    separators = _separators(kind, lines) if query.names else ()
    rows = {one: delimited.rows_of(lines, one) for one in separators}
    found = sorted(
        (
            _Header(at, len(row), separator)
            for separator in separators
            for at, row in enumerate(rows[separator])
            if row and has_names(row, query.names)
        ),
        key=lambda one: (one.at, -one.width, one.separator),
    )
    if not found:
        return None
    for later in found:
        if _is_title_over(rows[later.separator], found[0].at, later.at):
            return later
    return found[0] if found[0].width > 1 else found[0]._replace(separator=delimited.NO_SEPARATOR)


def _is_title_over(rows: list[Row], title: int, header: int) -> bool:
    """Whether the row at `title` is only a title that matches a name, above the real `header`.

    A title has one filled cell. So may a header over row numbers, but its first cell is empty.
    """
    widths = [sum(map(bool, row or ())) for row in rows]
    if title == header or widths[title] != 1:
        return False
    starts_title, starts_header = (any((rows[at] or ())[:1]) for at in (title, header))
    below = next(filter(None, widths[header + 1 :]), 0)
    return starts_title >= starts_header and max(widths[title:header]) < min(widths[header], below)


def _by_evenness(kind: str | None, lines: list[str]) -> list[tuple[tuple[int, int], str]]:
    return sorted((delimited.evenness(lines, one), one) for one in _separators(kind, lines))[::-1]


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
    """Whether the first line has the names and heads aligned columns, as in the output of `ps`."""
    rows = [line for line in lines if not (is_blank(line) or FENCE.fullmatch(line))]
    if not rows or not has_names(words_of(rows[0]), names):
        return False
    is_separated = _by_evenness(None, lines)[0][0][0] > len(rows) / 2
    return sum(fills_columns(row, rows[0]) for row in rows) > 0.8 * len(rows) and not is_separated


def _no_header(query: Query, kind: str | None, lines: list[str]) -> SketchError:
    (records, count), separator = _by_evenness(kind, lines)[0]
    if records and kind != "text":
        rows = [row for row in delimited.rows_of(lines, separator) if row and len(row) > count]
    else:
        rows = [words_of(line) for line in lines]
    header = max(
        rows or [[]],  # the row with the most of the names; on a tie, the first full row
        key=lambda row: (sum(has_names(row, [name]) for name in query.names), all(row)),
    )
    name = next((name for name in query.names if not has_names(header, [name])), query.names[0])
    if records or len(header) == 1 or kind == "text" or has_names(header, name.split()):
        return unknown_name(name, header)
    return SketchError(
        f"has no field {name!r}, and is in no format that names its fields: it starts with "
        f"{shown(lines[0])}. Give a number, as in --field 1, or a --format"
    )
