"""What all tables share: finding the header, and leaving out rows that are not data.

Those are titles (lines above the header), rules, borders, totals and footnotes, and the repeated
headers of concatenated files. ../scanner/rows.c must defer to this reader each line that might be
one of them.
"""

import re
from abc import abstractmethod
from collections.abc import Iterator

from ..._model.errors import SketchError
from ..notes import Note, Reason
from ..query import Field, column_named, has_names, index_of
from ..scan_plan import Layout, title_starts
from .base import FENCE, FIRST_LINES, Context, Format, Value, is_blank

SEPARATOR_LINE = re.compile(r'"?sep=([^"\w])"?[,;\t|\s]*$', re.IGNORECASE | re.ASCII)

_DECORATION = re.compile(rf"{FENCE.pattern}|\s*(?:\+-[-+]*\+|\(\d+ rows?\))\s*", re.ASCII)
_RULE = re.compile(r"(?=\| *-|.*?(?:---|===|:-|--\|))[-+|:= \t]+")
_TOTAL = re.compile(r"(?:grand )?total:?", re.IGNORECASE | re.ASCII)

Row = list[str] | None  # None if it is unreadable


class NeedsMoreLines(Exception):
    pass


class Table(Format):
    def __init__(self, context: Context, header_at: int = 0) -> None:
        self._context, self._query, self._header_at = context, context.query, header_at
        self._wants_header = self._query.has_header or bool(self._query.names)
        self._lines_read = self._rows_read = self._width = self._filled_width = 0
        self._indexes: tuple[int, ...] = ()
        self._header: list[str] = []
        self._titles: set[str] = set()
        self._known_cells: set[str] = set()  # each title and header starts with one of these
        self._is_at_file_boundary = False  # whether a concatenated file may start here
        self._may_have_footnotes = self._has_passed_names = self._has_counted_total = False

    @abstractmethod
    def _row_at(self, lines: list[str], start: int, is_last: bool) -> tuple[Row, int]:
        """The record's cells, and how many lines it has."""

    @abstractmethod
    def _cells_of(self, line: str) -> list[str]: ...

    @abstractmethod
    def _data(self, row: list[str], line: str, length: int) -> Value: ...

    @abstractmethod
    def _layout(self, titles: bytes) -> Layout | None: ...

    def _is_too_wide(self, row: list[str]) -> bool:
        """Whether a row is too wide to be data, and so may be the header of a wider file."""
        return False

    @property
    def is_in_body(self) -> bool:
        # A rule may follow the first row.
        return self._rows_read > 1 and not self._is_at_file_boundary

    def read(self, lines: list[str], is_last: bool) -> list[Value]:
        values: list[Value] = []
        while (at := len(values)) < len(lines):
            try:
                row, length = self._row_at(lines, at, is_last)
                values.append(self._value_of(row, length, lines, at, is_last))
            except NeedsMoreLines:
                break
            values += [None] * (length - 1)
            self._lines_read += length
        return values

    def _value_of(self, row: Row, length: int, lines: list[str], at: int, is_last: bool) -> Value:
        line, first = lines[at], next(filter(None, row or ()), "")
        if row is not None and not first:
            return None
        if SEPARATOR_LINE.match(line):
            self._is_at_file_boundary = True
            return None
        if _DECORATION.fullmatch(line):
            self._is_at_file_boundary, self._may_have_footnotes = True, not first.startswith("+")
            return Note(Reason.NOT_DATA, "is a fence, a border or a footer")
        if row is None:
            return Note(Reason.UNREADABLE, self.fault)
        if self._wants_header:
            return self._take_title_or_header(row, line, first)
        if self._rows_read == 1 and _RULE.fullmatch(line):
            self._rows_read += 1
            return Note(Reason.NOT_DATA, "is a rule")
        may_be_new_header = self._is_at_file_boundary or self._is_too_wide(row)
        if first in self._known_cells or may_be_new_header:
            if row == self._header or (may_be_new_header and self._is_like_header(row)):
                self._take_header(row, line)
                return None
            if line in self._titles and self._is_header(next(self._after(lines, at, is_last), "")):
                self._is_at_file_boundary = True
                return None
            if self._is_like_header(row):
                self._context.advise(
                    "has a row with the header's names in another order, which is counted as "
                    "data; if files were joined, give each as an input of its own"
                )
        if self._may_have_footnotes and self._is_footnote(row):
            return Note(Reason.NOT_DATA, "is a footnote")
        if _TOTAL.fullmatch(first):
            if note := self._as_total(row, self._after(lines, at + length - 1, is_last)):
                return note
            self._has_counted_total = True
        if not self._rows_read:
            self._take_columns(row)
        self._rows_read += 1
        self._is_at_file_boundary = self._may_have_footnotes = False
        return self._data(row, line, length)

    def _take_title_or_header(self, row: list[str], line: str, first: str) -> Note | None:
        is_named = has_names(row, self._query.names)
        if is_named and self._lines_read >= self._header_at:
            self._take_header(row, line)
            return None
        self._titles.add(line)
        self._known_cells.add(first)
        if self._has_passed_names:
            return Note(Reason.DOUBTFUL, "is left out as a title, but may be under a header")
        self._has_passed_names = is_named
        return None

    def _as_total(self, row: list[str], after: Iterator[str]) -> Note | None:
        """The note for a row that starts with "Total". None if it is data, as a firm's name is."""
        has_words = sum(map(str.isalpha, row)) > 1
        if (self._has_counted_total and has_words) or not self._is_last(row, after):
            return None
        self._is_at_file_boundary = self._may_have_footnotes = True
        if self._has_counted_total:
            return Note(Reason.DOUBTFUL, "is left out as a total, but earlier totals were counted")
        return Note(Reason.NOT_DATA, "is a total")

    def _after(self, lines: list[str], at: int, is_last: bool) -> Iterator[str]:
        """The lines after `at` that have cells and are not titles."""
        for line in lines[at + 1 : at + FIRST_LINES]:
            if not is_blank(line) and line not in self._titles and any(self._cells_of(line)):
                yield line
        if not is_last and len(lines) < at + FIRST_LINES:
            raise NeedsMoreLines

    def _is_last(self, total: list[str], after: Iterator[str]) -> bool:
        """Whether only footnotes lie between the row `total` and the end of its table.

        If that row has no number, then what looks like a footnote is taken for a row with empty
        cells.
        """
        has_number = any(map(str.isdigit, "".join(total)))
        for line in after:
            if _DECORATION.fullmatch(line) or SEPARATOR_LINE.match(line) or self._is_header(line):
                break
            if not (has_number and self._is_footnote(self._cells_of(line))):
                return False
        return True

    def _is_footnote(self, row: list[str]) -> bool:
        return sum(map(bool, row)) == 1 < self._filled_width

    def _is_header(self, line: str) -> bool:
        return self._is_like_header(self._cells_of(line))

    def _is_like_header(self, row: list[str]) -> bool:
        return bool(self._header) and has_names(row, filter(None, self._header))

    def _take_header(self, row: list[str], line: str) -> None:
        self._header, self._wants_header, self._is_at_file_boundary = row, False, False
        self._known_cells.update(filter(None, row))
        self._rows_read, self._may_have_footnotes = 1, False
        self._take_columns(row)

    def _take_columns(self, row: list[str]) -> None:
        self._width, self._filled_width = len(row), sum(map(bool, row))
        self._indexes = tuple(self._index_of(field, row) for field in self._query.fields)
        if self._query.names and self._query.sum is not None and self._indexes[-1] >= len(row):
            raise SketchError(f"has no field {self._query.sum} to sum: its header has {len(row)}")
        self.layout = self._layout(title_starts(self._known_cells))

    def _index_of(self, field: Field, row: list[str]) -> int:
        if not self._header:
            return index_of(field)
        index = index_of(field, row)
        if isinstance(field, int) and column_named(field, row) not in (None, index):
            self._context.advise(
                f"has a column named {field}, but field {field} was taken for {row[index]!r}"
            )
        return index
