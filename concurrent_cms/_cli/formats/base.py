"""The interface of a format's reader, and helpers that the readers share."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from ..notes import Note, Reason
from ..query import Key, Query
from ..scan_plan import Layout

SPACES = " \t\v\f"
FIRST_LINES = 100  # a header must be among them
FENCE = re.compile(r"\s*(?:`{3,}|~{3,})[\w-]*\s*", re.ASCII)
QUOTED = r'"((?:[^"\\]++|\\.)*+)"'

_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")

# What a reader gives for a line: the record's one wanted field, or a tuple of several, where a
# missing field is empty; a `Note` for the report; or None if the line starts no record, as with a
# blank line or a header.
Value = Key | Note | None


@dataclass
class Context:
    """State that outlives the readers, and so keeps what they learned when a count starts again."""

    query: Query
    advise: Callable[[str], None]  # prints a warning, after the input's name
    start_again: Callable[[], None]  # raises `StartAgain`, or returns if that is impossible
    path: str = ""
    logs_with_virtual_hosts: set[str] = field(default_factory=set)


class Format(ABC):
    """The reader of one input. The caller puts the input's name before any error's message."""

    fault: ClassVar[str] = ""  # what the report says of an unreadable record
    layout: Layout | None = None  # set if the C scanner can read this input
    usual_decimal_mark: str | None = "."

    @property
    def is_in_body(self) -> bool:
        """Whether the scanner may take over: an ordinary line would not change this reader."""
        return True

    @abstractmethod
    def read(self, lines: list[str], is_last: bool) -> list[Value]:
        """A value for each line. It may stop short, and the rest is given again with more lines."""


class LineFormat(Format):
    """A format in which each line is one record."""

    def read(self, lines: list[str], is_last: bool) -> list[Value]:
        return [self.value_of(line) if line.strip(SPACES) else None for line in lines]

    @abstractmethod
    def value_of(self, line: str) -> Value: ...

    def unreadable(self, line: str) -> Note:
        if FENCE.fullmatch(line):
            return Note(Reason.NOT_DATA, "is a Markdown fence")
        return Note(Reason.UNREADABLE, self.fault)


def is_blank(line: str) -> bool:
    return not line.strip(SPACES)


def without_colours(line: str) -> str:
    return _COLOUR.sub("", line) if "\x1b" in line else line


def as_value(fields: Sequence[str]) -> Key:
    return fields[0] if len(fields) == 1 else tuple(fields)


def picked(row: Sequence[str], indexes: Sequence[int]) -> Key:
    return as_value([row[at] if -len(row) <= at < len(row) else "" for at in indexes])
