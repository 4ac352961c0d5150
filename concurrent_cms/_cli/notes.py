"""Notes for `tally`'s report, about records that were not counted or may have been misread."""

import enum
from dataclasses import dataclass

from .query import Key


class Reason(enum.Enum):
    """Why a record was noted. Each value is printed after a number of records."""

    LEFT_OUT = "left out by --where"
    NOT_DATA = "left out as not data"
    NO_KEY = "skipped with no key"
    TOO_LONG = "skipped as longer than 1 MiB"
    UNREADABLE = "skipped as unreadable"
    NEGATIVE = "skipped as negative"
    JOINED = "joined across lines"
    ROUNDED = "rounded"
    DOUBTFUL = "in doubt"


# These records may have had a key, so skipping them can make a count too low.
DROPPED = Reason.TOO_LONG, Reason.UNREADABLE, Reason.NEGATIVE


@dataclass(frozen=True)
class Note:
    """A reader gives this in place of a record's fields."""

    reason: Reason
    text: str  # printed after "line 5 of the input"
    fields: Key | None = None  # set if the record is counted despite the note


class StartAgain(Exception):
    """A line has shown that earlier lines were misread, so the count must start from the top.

    What was learned from that line is kept for the next pass.
    """
