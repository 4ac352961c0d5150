"""Warnings for a user who gave field numbers, where the first lines suggest a mistake."""

import re

from ..query import Query
from . import delimited
from .base import is_blank
from .objects import json_object
from .tables import SEPARATOR_LINE
from .w3c import FIELDS_DIRECTIVE
from .words import words_of

# Punctuation in a sentence, and the comma in a time such as 12:00:00,123.
_NOT_SEPARATORS = re.compile(r"[,;|] |:\d\d,\d{3}\b")


def hint_for(query: Query, kind: str | None, lines: list[str]) -> str | None:
    """A warning about the input, to be printed after its name, or None."""
    lines = [line for line in lines if not is_blank(line)]
    if not query.fields or query.names or kind not in ("text", "csv", "tsv") or not lines:
        return None
    if kind == "text" and not query.format and (looks_like := _another_format(lines)):
        return f"is split at white space, but looks like {looks_like}"
    if kind == "text":
        rows = list(map(words_of, lines))
    else:
        separator = max(delimited.SEPARATORS, key=lambda one: delimited.evenness(lines, one))
        lines = lines[bool(SEPARATOR_LINE.match(lines[0])) :]
        rows = list(filter(None, delimited.rows_of(lines, separator)))
    if not query.has_header and _starts_with_header(rows, by_case=kind != "text"):
        return "seems to start with a header, which is counted; pass --header, or name the fields"
    return None


def _another_format(lines: list[str]) -> str | None:
    if any(map(FIELDS_DIRECTIVE.match, lines)):
        return "a W3C log; pass --format w3c, or name the fields"
    if json_object(lines[0]) is not None:
        return "JSON; name the fields, as in --field user"
    plain = [_NOT_SEPARATORS.sub(" ", line) for line in lines]
    for separator in delimited.SEPARATORS:
        is_even = delimited.evenness(plain, separator)[0] >= max(
            0.8 * len(lines), 1 + (separator != "\t")
        )
        if is_even and any(line.split(separator) != words_of(line) for line in lines):
            name = "tsv" if separator == "\t" else "csv"
            return f"a table; pass --format {name}, or name the fields"
    return None


def _starts_with_header(rows: list[list[str]], *, by_case: bool) -> bool:
    """Whether the first row has no digits, and a cell that is unlike all the cells below it."""

    def shape(cell: str) -> str:
        has_digit = any(map(str.isdigit, cell))
        return "digits" if has_digit else "lower" if by_case and cell.islower() else "other"

    alike = [row for row in rows if len(row) == len(rows[0])]
    if len(alike) < max(2, 0.8 * len(rows)) or "digits" in map(shape, rows[0]):
        return False
    return any(
        (shapes := set(map(shape, filter(None, below))))
        and shape(name) not in shapes
        and shapes != {"lower"}
        for name, *below in zip(*alike, strict=True)
    )
