"""Reads logs whose columns are named by a `#Fields` line: W3C's extended format, and Zeek's."""

import re

from ..._model.errors import SketchError
from ..notes import Note, Reason
from ..query import index_of
from .access import unescaped
from .base import FENCE, SPACES, Context, LineFormat, Value, as_value
from .words import words_of

FIELDS_DIRECTIVE = re.compile(r"#\s*fields([:\t])(.*)", re.IGNORECASE)

_QUOTED = re.compile(r'"((?:[^"]|"")*+)"')
_WORD = re.compile(rf"{_QUOTED.pattern}(?!\S)|\S+", re.ASCII)
_ZEEK_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(\\))")


class W3c(LineFormat):
    fault = "does not fit a #Fields line"

    def __init__(self, context: Context) -> None:
        self._fields, self._width, self._is_zeek = context.query.fields, 0, False
        self._indexes: list[int] = []

    def value_of(self, line: str) -> Value:
        if line.startswith("#"):
            if directive := FIELDS_DIRECTIVE.match(line):
                self._is_zeek = directive[1] == "\t"
                self._take_names(directive[2].split())
            return None
        if len(row := self._cells_of(line)) > self._width or FENCE.fullmatch(line):
            return self.unreadable(line)
        cells = [row[at] if -len(row) <= at < len(row) else "" for at in self._indexes]
        fields = as_value(list(map(self._text_of, cells)))
        is_short = len(row) < self._width != line.count("\t") + 1
        if is_short and any(0 < at < len(row) for at in self._indexes):
            return Note(Reason.DOUBTFUL, self.fault, fields)
        return fields

    def _cells_of(self, line: str) -> list[str]:
        """Spaces and tabs both divide, unless tabs alone give the header's width."""
        if "\t" not in line and '"' not in line:
            return words_of(line)
        cells = [cell.strip(SPACES) for cell in line.rstrip(SPACES).split("\t")]
        if "\t" in line and (self._is_zeek or line.count("\t") + 1 == self._width):
            return cells
        words = [word[0] for word in _WORD.finditer(line)]
        return words if len(words) == self._width or len(cells) == 1 else cells

    def _text_of(self, cell: str) -> str:
        if self._is_zeek:
            return unescaped(cell, _ZEEK_ESCAPE)
        return found[1].replace('""', '"') if (found := _QUOTED.fullmatch(cell)) else cell

    def _take_names(self, names: list[str]) -> None:
        indexes = []
        for field in self._fields:
            try:
                indexes.append(index_of(field, names))
            except SketchError:
                if not self._width:
                    raise
                indexes.append(len(names))  # the server has stopped logging it
        self._width, self._indexes = len(names), indexes
