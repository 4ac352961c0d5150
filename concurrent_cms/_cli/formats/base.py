"""What the reader of every format gives."""

import enum
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

SPACES = " \t\v\f"


class Mark(enum.Enum):
    UNREADABLE = enum.auto()


UNREADABLE = Mark.UNREADABLE

# A record's one field, or a tuple of several; one that it lacks is empty. None for a line that
# starts no record, such as a blank one or a header.
Value = str | tuple[str, ...] | Mark | None


class Format(ABC):
    """It reads one input. An error's message says what that is, and lacks only its name."""

    fault: ClassVar[str] = ""  # of a record that is unreadable

    @abstractmethod
    def read(self, lines: list[str], is_last: bool) -> list[Value]:
        """A value for each line. Those at the end that get none are given again, with more."""


class LineFormat(Format):
    """One in which each line is a record."""

    def read(self, lines: list[str], is_last: bool) -> list[Value]:
        return [self.value_of(line) if line.strip(SPACES) else None for line in lines]

    @abstractmethod
    def value_of(self, line: str) -> Value: ...


def is_blank(line: str) -> bool:
    return not line.strip(SPACES)


def as_value(fields: Sequence[str]) -> str | tuple[str, ...]:
    return fields[0] if len(fields) == 1 else tuple(fields)


def picker(indexes: Sequence[int]) -> Callable[[Sequence[str]], Value]:
    from_whole_row = operator.itemgetter(*indexes) if indexes else lambda row: ()

    def pick(row: Sequence[str]) -> Value:
        try:
            return from_whole_row(row)
        except IndexError:
            return as_value([row[at] if -len(row) <= at < len(row) else "" for at in indexes])

    return pick
