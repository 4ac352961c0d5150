"""Reads CSV, TSV and other delimited tables, as people and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from ..lines import LONGEST_LINE
from ..notes import Note, Reason
from ..scan_plan import Grammar, Layout
from .base import Context, Value, is_blank, picked
from .tables import NeedsMoreLines, Row, Table

SEPARATORS = ",", "\t", ";", "|"
NO_SEPARATOR = "\x1f"  # for a single column

_MOST_LINES_IN_A_RECORD = 1000
_OFTEN_UNQUOTED = "\t", "|"  # where a quote may be just a character
_BARE_PIPE = re.compile(r"(?<!\\)\|")  # Markdown escapes the pipes within a cell


class Delimited(Table):
    fault = "has an unclosed quote, or more fields than the header"

    def __init__(self, context: Context, separator: str, header_at: int = 0) -> None:
        super().__init__(context, header_at)
        self._separator, self._rows = separator, _Rows(separator)
        self.usual_decimal_mark = None if separator in ";\t" else "."

    @property
    def is_in_body(self) -> bool:
        return super().is_in_body and self._lines_read >= self._rows.alone_until

    def _row_at(self, lines: list[str], start: int, is_last: bool) -> tuple[Row, int]:
        return self._rows.at(lines, start, is_last, self._lines_read, self._width)

    def _cells_of(self, line: str) -> list[str]:
        return _Rows(self._separator).at([line], 0, True, 0, self._width)[0] or [line]

    def _is_too_wide(self, row: list[str]) -> bool:
        return len(row) > self._width and bool(self._header) and any(row[self._width :])

    def _data(self, row: list[str], line: str, length: int) -> Value:
        fields = picked(row, self._indexes)
        if self._is_too_wide(row):
            if self._query.names:
                return Note(Reason.UNREADABLE, self.fault)
            if any(self._indexes):
                return Note(Reason.DOUBTFUL, "has more fields than the header", fields)
        if length > 1:
            return Note(Reason.JOINED, f"starts a row of {length:,} lines", fields)
        return fields

    def _layout(self, titles: bytes) -> Layout | None:
        if self._separator == " " or not self._separator.isascii():
            return None
        separator, has_header = ord(self._separator), bool(self._header)
        return Layout(
            Grammar.DELIMITED, self._indexes, True, has_header, separator, self._width, titles
        )


def rows_of(lines: list[str], separator: str) -> list[Row]:
    """A row for each line, which is empty if the line starts no record."""
    reader, rows = _Rows(separator), list[Row]()
    while len(rows) < len(lines):
        row, length = reader.at(lines, len(rows), True, len(rows), 0)
        rows += row if row != [""] else [], *[[]] * (length - 1)
    return rows


def evenness(lines: list[str], separator: str) -> tuple[int, int]:
    """Scores a separator by the most common number of times that a line has it outside quotes.

    Returns how many lines have that number, and the number.
    """
    bare = re.sub(r'"[^"]*"', '""', "\n".join(lines)).split("\n")
    counts = Counter(line.count(separator) for line in bare if separator in line)
    return max(((records, count) for count, records in counts.items()), default=(0, 0))


class _Rows:
    """Splits lines into rows of cells, where a quoted cell may span lines."""

    def __init__(self, separator: str) -> None:
        csv.field_size_limit(LONGEST_LINE)
        self._separator = separator
        # After an unclosed quote, the lines in this range are parsed singly, or the time would be
        # quadratic.
        self._alone_from = self.alone_until = 0

    def at(
        self, lines: list[str], start: int, is_last: bool, number: int, width: int
    ) -> tuple[Row, int]:
        """The record at `start`, which is line `number` of the input, and how many lines it has."""
        line, separator = lines[start], self._separator
        plain = list(map(str.strip, line.split(separator)))
        if line[:1] == separator == "|" and len(plain) - line.count("\\|") == width < len(plain):
            return [cell.strip().replace("\\|", "|") for cell in _BARE_PIPE.split(line)], 1
        if '"' not in line:
            return plain, 1
        width = width or len(plain)
        may_be_plain = separator in _OFTEN_UNQUOTED and len(plain) == width > 1
        is_alone = self._alone_from < number < self.alone_until
        record = _Record(lines, start, 1 if is_alone else _MOST_LINES_IN_A_RECORD)
        if (row := self._parsed(record)) is None and '" ' in lines[record.end - 1]:
            after_quote = re.compile(f'" ++(?={re.escape(separator)}|$)')
            row = self._parsed(after_quote.sub('"', line) for line in record)
        if row is None:
            if record.wants_more and not is_last:
                raise NeedsMoreLines
            if not is_alone:
                self._alone_from, self.alone_until = number, number + record.end - start - 1
            if may_be_plain or separator == "\t":
                return plain, 1
            return None if line.count('"') % 2 else self._parsed([line], strict=False), 1
        rest = lines[start + 1 : record.end]
        if may_be_plain and (len(row) != width or self._are_rows(rest, width)):
            return plain, 1
        return row, record.end - start

    def _are_rows(self, lines: list[str], width: int) -> bool:
        widths = {line.count(self._separator) + 1 for line in lines if not is_blank(line)}
        return widths == {width}

    def _parsed(self, lines: Iterable[str], strict: bool = True) -> Row:
        skips = self._separator != " "
        reader = csv.reader(lines, delimiter=self._separator, skipinitialspace=skips, strict=strict)
        try:
            return list(map(str.strip, next(reader)))
        except csv.Error:
            return None


class _Record:
    """Hands out lines for as long as a quote keeps the record open, within limits."""

    def __init__(self, lines: list[str], start: int, most: int) -> None:
        self._lines, self._start, self._most = lines, start, most
        self.end, self.wants_more = start, False

    def __iter__(self) -> Iterator[str]:
        self.end, size = self._start, 0
        for _ in range(self._most):
            self.wants_more = self.end == len(self._lines)
            if self.wants_more:
                return
            size += len(self._lines[self.end])
            if size > LONGEST_LINE and self.end > self._start:
                return
            self.end += 1
            yield self._lines[self.end - 1] + "\n"
