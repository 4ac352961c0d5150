"""What the reader of every format is given, and what it gives."""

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

# A record's one field, or a tuple of several; one that it lacks is empty. None for a line that
# starts no record, such as a blank one or a header.
Value = Key | Note | None


@dataclass
class Context:
    """It outlives the readers, so it keeps what they have learned when a count starts again."""

    query: Query
    advise: Callable[[str], None]  # with text that lacks only the input's name
    start_again: Callable[[], None]  # returns if that cannot be done
    path: str = ""
    logs_with_virtual_hosts: set[str] = field(default_factory=set)


class Format(ABC):
    """It reads one input. An error's message says what that is, and lacks only its name."""

    fault: ClassVar[str] = ""  # of a record that is unreadable
    layout: Layout | None = None  # if the scanner can read it
    usual_decimal_mark: str | None = "."

    @property
    def is_in_body(self) -> bool:
        """Whether a line that looks like data is data, and would teach the reader nothing."""
        return True

    @abstractmethod
    def read(self, lines: list[str], is_last: bool) -> list[Value]:
        """A value for each line. Those at the end that get none are given again, with more."""


class LineFormat(Format):
    """One in which each line is a record."""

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
