"""What tables share, however their cells are divided: titles, a header, and rows that are not data.

../scanner/rows.c must doubt each line that this might not count.
"""

import re
from abc import abstractmethod

from ..._model.errors import SketchError
from ..notes import Note, Reason
from ..query import Field, column_named, has_names, index_of
from ..scanner.plan import Layout, title_starts
from .base import FENCE, FIRST_LINES, Context, Format, Value, is_blank

SEPARATOR_LINE = re.compile(r'"?sep=([^"\w])"?[,;\t|\s]*$', re.IGNORECASE | re.ASCII)

_DECORATION = re.compile(rf"{FENCE.pattern}|\s*(?:\+-[-+]*\+|\(\d+ rows?\))\s*", re.ASCII)
_RULE = re.compile(r"(?=\| *-|.*?(?:---|:-|--\|))[-+|:= \t]+")
_TOTAL = re.compile(r"(?:grand )?total:?", re.IGNORECASE | re.ASCII)

Row = list[str] | None  # None if it is unreadable


class NeedsMoreLines(Exception):
    pass


class Table(Format):
    def __init__(self, context: Context, header_at: int = 0) -> None:
        self._context, self._query, self._header_at = context, context.query, header_at
        self._wants_header = self._query.has_header or bool(self._query.names)
        self._lines_read = self._rows_read = self._width = 0
        self._indexes: tuple[int, ...] = ()
        self._header: list[str] = []
        self._titles: set[str] = set()
        self._known_cells: set[str] = set()  # one of which starts each title and header
        self._is_at_seam = False  # where one file may end and another start

    @abstractmethod
    def _row_at(self, lines: list[str], start: int, is_last: bool) -> tuple[Row, int]:
        """The record's cells, and how many lines it has."""

    @abstractmethod
    def _cells_of(self, line: str) -> list[str]: ...

    @abstractmethod
    def _data(self, row: list[str], line: str, length: int) -> Value: ...

    @abstractmethod
    def _layout(self, titles: bytes) -> Layout | None: ...

    @property
    def is_in_body(self) -> bool:
        return self._rows_read > 1 and not self._is_at_seam  # a rule may follow the first row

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
            self._is_at_seam = True
            return None
        if _DECORATION.fullmatch(line):
            self._is_at_seam = True
            return Note(Reason.NOT_DATA, "is a fence, a border or a footer")
        if row is None:
            return Note(Reason.UNREADABLE, self.fault)
        if self._wants_header:
            if self._lines_read >= self._header_at and has_names(row, self._query.names):
                self._take_header(row, line)
            else:
                self._titles.add(line)
                self._known_cells.add(first)
            return None
        if self._rows_read == 1 and _RULE.fullmatch(line):
            self._rows_read += 1
            return Note(Reason.NOT_DATA, "is a rule")
        if first in self._known_cells or self._is_at_seam:
            if row == self._header or (self._is_at_seam and self._is_like_header(row)):
                self._take_header(row, line)
                return None
            if line in self._titles and self._is_header(self._line_after(lines, at, is_last)):
                self._is_at_seam = True
                return None
            if self._is_like_header(row):
                self._context.advise(
                    "has a row with the header's names in another order, which is counted as "
                    "data; if files were joined, give each as an input of its own"
                )
        if _TOTAL.fullmatch(first) and self._is_end(
            self._line_after(lines, at + length - 1, is_last)
        ):
            self._is_at_seam = True
            return Note(Reason.NOT_DATA, "is a total")
        if not self._rows_read:
            self._take_columns(row)
        self._rows_read, self._is_at_seam = self._rows_read + 1, False
        return self._data(row, line, length)

    def _line_after(self, lines: list[str], at: int, is_last: bool) -> str:
        """The next that has cells and is no title, or else an empty one."""
        for line in lines[at + 1 : at + FIRST_LINES]:
            if not is_blank(line) and line not in self._titles and any(self._cells_of(line)):
                return line
        if not is_last and len(lines) < at + FIRST_LINES:
            raise NeedsMoreLines
        return ""

    def _is_end(self, line: str) -> bool:
        is_seam = _DECORATION.fullmatch(line) or SEPARATOR_LINE.match(line)
        is_footnote = len(self._cells_of(line)) == 1 < self._width
        return not line or bool(is_seam) or is_footnote or self._is_header(line)

    def _is_header(self, line: str) -> bool:
        return self._is_like_header(self._cells_of(line))

    def _is_like_header(self, row: list[str]) -> bool:
        return bool(self._header) and has_names(row, filter(None, self._header))

    def _take_header(self, row: list[str], line: str) -> None:
        self._header, self._wants_header, self._is_at_seam = row, False, False
        self._known_cells.update(filter(None, row))
        self._rows_read = 1
        self._take_columns(row)

    def _take_columns(self, row: list[str]) -> None:
        self._width = len(row)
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
