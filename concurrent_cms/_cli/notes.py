"""What a tally has to own up to: the records that it passed over, or may have misread."""

import enum
from dataclasses import dataclass

from .query import Key


class Reason(enum.Enum):
    """Each is worded to follow a number of records."""

    LEFT_OUT = "left out by --where"
    NOT_DATA = "left out as not data"
    NO_KEY = "skipped with no key"
    TOO_LONG = "skipped as longer than 1 MiB"
    UNREADABLE = "skipped as unreadable"
    NEGATIVE = "skipped as negative"
    JOINED = "joined across lines"
    ROUNDED = "rounded"
    DOUBTFUL = "in doubt"


DROPPED = Reason.TOO_LONG, Reason.UNREADABLE, Reason.NEGATIVE  # though they may have had a key


@dataclass(frozen=True)
class Note:
    """A reader gives this in place of a record's fields."""

    reason: Reason
    text: str  # which follows "line 5 of the input"
    fields: Key | None = None  # if it counts all the same


class StartAgain(Exception):
    """A line has shown that those before it were misread. The readers remember what it showed."""
