"""Reads lines that are split at white space, as plain words or as columns under a header."""

import re

from ..notes import Note, Reason
from ..query import Field, folded, has_names, index_of
from ..scan_plan import Grammar, Layout
from .base import SPACES, Context, LineFormat, Value, picked
from .tables import Row, Table

_WORD = re.compile(f"[^{SPACES}]+")
_FREE_TEXT = {"args", "cmd", "command", "comment", "description", "message", "msg", "text"}

Span = tuple[int, int]


def words_of(line: str) -> list[str]:
    """Split at ASCII white space only. `split` is safe if printable: the only kind is the space."""
    return line.split() if line.isprintable() else _WORD.findall(line)


class Words(LineFormat):
    def __init__(self, context: Context) -> None:
        self._indexes = tuple(map(index_of, context.query.fields))
        self.layout = Layout(Grammar.WORDS, self._indexes)

    def value_of(self, line: str) -> Value:
        return picked(words_of(line), self._indexes) if self._indexes else ()


class Columns(Table):
    """A table of words. A numbered field is one word, but a named column may hold spaces."""

    fault = "has words that do not fit under the header"

    def _row_at(self, lines: list[str], start: int, is_last: bool) -> tuple[Row, int]:
        return words_of(lines[start]), 1

    def _cells_of(self, line: str) -> list[str]:
        return words_of(line)

    def _layout(self, titles: bytes) -> Layout | None:
        if self._query.names:
            return None
        return Layout(Grammar.WORDS, self._indexes, is_table=True, titles=titles)

    def _index_of(self, field: Field, row: list[str]) -> int:
        if isinstance(field, int):
            is_from_row_end = not self._query.names and field < 0
            return index_of(field) if is_from_row_end else super()._index_of(field, row)
        alone = ["" if _may_continue(self._spans, at) else name for at, name in enumerate(row)]
        is_twice = list(map(folded, row)).count(folded(field)) > 1  # as NODE and NOMINATED NODE
        return index_of(field, alone if is_twice and has_names(alone, [field]) else row)

    def _take_header(self, row: list[str], line: str) -> None:
        self._spans = _spans_of_titles(line)
        super()._take_header(row, line)

    def _data(self, row: list[str], line: str, length: int) -> Value:
        indexes, last = self._indexes, self._width - 1
        if not self._query.names or max(indexes) > last:
            return picked(row, indexes)
        if cells := _by_position(line, self._spans):
            return picked(cells, indexes)
        if len(row) > self._width and folded(self._header[last]) in _FREE_TEXT:
            row = [*row[:last], " ".join(row[last:])]
        if len(row) == self._width or not any(0 < at < len(row) for at in indexes):
            return picked(row, indexes)
        if len(row) > self._width and last in indexes:
            return Note(Reason.UNREADABLE, self.fault)
        return Note(Reason.DOUBTFUL, self.fault, picked(row, indexes))


def fills_columns(line: str, header: str) -> bool:
    if len(words_of(line)) >= len(words_of(header)):
        return True
    return sum(map(bool, _by_position(line, _spans_of_titles(header)) or ())) > 1


def _spans_of_titles(header: str) -> list[Span]:
    """Where each word lies in the header. Empty unless that is padded to align with the rows."""
    is_padded = "  " in header and "\t" not in header
    return [word.span() for word in _WORD.finditer(header)] if is_padded else []


def _may_continue(titles: list[Span], at: int) -> bool:
    """Whether word `at` of the header may be the second word of a column's title."""
    return 0 < at < len(titles) and titles[at][0] == titles[at - 1][1] + 1


def _by_position(line: str, titles: list[Span]) -> list[str] | None:
    """Split a line by the header's positions. None unless each cell is flush with its title."""
    if not titles:
        return None
    cells: dict[int, Span] = {}
    column, last, waiting = -1, len(titles) - 1, None  # a cell may start before its title
    for start, end in (word.span() for word in _WORD.finditer(line)):
        over = [at for at, title in enumerate(titles) if start < title[1] and title[0] < end]
        if len(over) > 1 and start != titles[over[0]][0]:  # as under a title of two words
            return None
        if not over and column != last and (column < 0 or cells[column][0] != titles[column][0]):
            waiting = waiting or (start, end)
            continue
        column = over[0] if over else column
        if waiting and (cells or start == waiting[1] + 1):  # or else it labels the row
            start = waiting[0]
        cells[column], waiting = (cells.get(column, (start,))[0], end), None
    texts = [line[slice(*cells.get(at, (0, 0)))] for at in range(len(titles))]
    for at, (_, end) in cells.items():
        if at + 1 not in cells and _may_continue(titles, at + 1) and end >= titles[at + 1][1]:
            texts[at + 1] = texts[at]
    are_flush = all(one[0] == titles[at][0] or one[1] == titles[at][1] for at, one in cells.items())
    has_gap = any("  " in text or "\t" in text for text in texts[:last])
    return texts if are_flush and not has_gap and not waiting else None
