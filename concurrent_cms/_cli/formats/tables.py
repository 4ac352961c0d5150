"""CSV and its kin, as people and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from ..._api import internal
from ..lines import LONGEST_LINE
from ..query import Query, folded, has_names, index_of
from .base import UNREADABLE, Format, Value, as_value

SEPARATORS = ",", "\t", ";", "|"
NO_SEPARATOR = "\x1f"  # for a single column
SEPARATOR_LINE = re.compile(r'"?sep=([^"\w])"?[,;\t|\s]*$', re.IGNORECASE)
MOST_LINES_IN_A_RECORD = 1000

Row = list[str] | None  # empty for a line that starts no record, and None if it is unreadable


def _reader(lines: Iterator[str] | list[str], separator: str, strict: bool = True) -> Iterator[Row]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ", strict=strict)


def rows_of(lines: list[str], separator: str, is_last: bool) -> list[Row]:
    """A row for each line, up to a record that may yet go on."""
    csv.field_size_limit(LONGEST_LINE)
    try:
        if len(rows := list(_reader(lines, separator))) == len(lines):
            return rows
    except csv.Error:
        pass
    rows, single_until = [], 0
    while (start := len(rows)) < len(lines):
        most = 1 if start < single_until else MOST_LINES_IN_A_RECORD
        record = _Record(lines, start, most)
        if (row := _strictly(iter(record), separator)) is None and '" ' in lines[record.end - 1]:
            record = _Record(lines, start, most)
            after_quote = re.compile(f'" ++(?={re.escape(separator)}|$)')
            row = _strictly((after_quote.sub('"', line) for line in record), separator)
        if row is not None:
            rows += row, *[[]] * (record.end - start - 1)
        elif record.wants_more and not is_last:
            break
        else:
            # Its other lines are read again, but each alone, or the time would be quadratic.
            single_until = max(single_until, record.end - 1)
            rows.append(_leniently(lines[start], separator))
    return rows


def _strictly(lines: Iterator[str], separator: str) -> Row:
    try:
        return next(_reader(lines, separator))
    except csv.Error:
        return None


class _Record:
    """Hands out lines for as long as a quote keeps the record open, within limits."""

    def __init__(self, lines: list[str], start: int, most: int) -> None:
        self._lines, self._most, self.end, self.wants_more = lines, most, start, False

    def __iter__(self) -> Iterator[str]:
        size = 0
        for _ in range(self._most):
            self.wants_more = self.end == len(self._lines)
            if self.wants_more or (size := size + len(self._lines[self.end])) > LONGEST_LINE:
                return
            self.end += 1
            yield self._lines[self.end - 1] + "\n"


def _leniently(line: str, separator: str) -> Row:
    if separator == "\t":  # where a quote is often just a character
        return line.split(separator)
    return None if line.count('"') % 2 else next(_reader([line], separator, strict=False))


def evenness(lines: list[str], separator: str) -> tuple[int, int]:
    """How many records agree that they have so many separators outside quotes, and how many."""
    bare = re.sub(r'"[^"]*"', '""', "\n".join(lines)).split("\n")
    counts = Counter(line.count(separator) for line in bare if separator in line)
    return max(((records, count) for count, records in counts.items()), default=(0, 0))


class Table(Format):
    fault = "has an unclosed quote, or more fields than the header"

    def __init__(self, query: Query, separator: str) -> None:
        self._query, self._separator = query, separator
        self._wants_header = query.has_header or bool(query.names)
        self._indexes = [] if self._wants_header else [*map(index_of, query.fields)]
        self._width = LONGEST_LINE
        self._header: set[str] = set()
        self._titles: set[str] = set()
        # A row whose first wanted field is none of these is surely data.
        self._not_data = {"", "sep=", f"sep={separator}"}

    def read(self, lines: list[str], is_last: bool) -> list[Value]:
        if values := self._of_plain_rows(lines):
            return values
        return list(map(self._value_of_row, rows_of(lines, self._separator, is_last), lines))

    def _of_plain_rows(self, lines: list[str]) -> list[Any] | None:
        """The usual case, in which no object is made for a field that is not wanted."""
        if min(self._indexes, default=-1) < 0 or self._separator == " ":
            return None
        columns = []
        for at in self._indexes:
            if not (column := internal.plain_column(lines, self._separator, at, self._width)):
                return None
            columns.append(list(map(str.strip, column)))
        values: list[Any] = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
        if not self._not_data.isdisjoint(columns[0]):
            for at in [at for at, first in enumerate(columns[0]) if first in self._not_data]:
                row = _strictly(iter(lines[at : at + 1]), self._separator) or []
                if self._is_header(row):  # after which the columns may be others
                    return None
                values[at] = self._value_of_row(row, lines[at])
        return values

    def _value_of_row(self, row: Row, line: str) -> Value:
        if row is None:
            return UNREADABLE
        fields = [row[at].strip() if -len(row) <= at < len(row) else "" for at in self._indexes]
        may_be_other = not fields or fields[0] in self._not_data
        if may_be_other and not self._is_data(list(map(str.strip, row)), line):
            return None
        if len(row) > self._width and "".join(row[self._width :]).strip():
            return UNREADABLE
        return as_value(fields)

    def _is_data(self, cells: list[str], line: str) -> bool:
        """Files that were joined repeat their titles, and may order their columns differently."""
        if not any(cells) or SEPARATOR_LINE.match(line) or line in self._titles:
            return False
        if self._wants_header and not has_names(cells, self._query.names):
            self._titles.add(line)
        elif self._wants_header or self._is_header(cells):
            self._take_header(cells)
        else:
            return True
        self._not_data.update(
            spelling
            for cell in cells
            for spelling in (cell, cell.lower(), cell.upper(), cell.title())
        )
        return False

    def _is_header(self, cells: list[str]) -> bool:
        return bool(self._header) and self._header.issubset(map(folded, cells))

    def _take_header(self, cells: list[str]) -> None:
        self._indexes = [index_of(field, cells) for field in self._query.fields]
        self._wants_header, self._width = False, len(cells) if self._query.names else LONGEST_LINE
        self._header = set(map(folded, filter(None, cells)))
