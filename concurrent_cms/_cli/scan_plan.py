"""What the scanner is told of an input and a query. scanner/module.c reads these in order."""

from enum import IntEnum
from typing import NamedTuple

from .query import Query

_WHOLE_LINE, _MOST_FIELDS, _TITLE_START = 2**31 - 1, 32, 32  # as in scanner/fields.h


class Grammar(IntEnum):
    WORDS, DELIMITED, ACCESS = 1, 2, 3


class Prefix(IntEnum):
    """What an access log has been found to put before the client."""

    NONE, FORWARDED_FOR, VIRTUAL_HOST = range(3)


class Layout(NamedTuple):
    grammar: Grammar
    indexes: tuple[int, ...]  # of the query's fields, from 0, or from the end if negative
    is_table: bool = False  # then some lines are not data
    has_header: bool = False  # then no row may be wider than the header
    separator: int = 0
    width: int = 0
    titles: bytes = b""  # see `title_starts`
    prefix: Prefix = Prefix.NONE


class Role(IntEnum):
    KEY, EQUAL, UNEQUAL, AMOUNT = range(4)


class Numbers(IntEnum):
    """The amounts that can teach Python nothing more. Each takes in those before it."""

    ZERO, WHOLE, UNAMBIGUOUS, DECIMAL = range(4)


class Plan(NamedTuple):
    layout: Layout
    uses: tuple[tuple[Role, bytes], ...]  # for each index, with the text to compare it to
    numbers: Numbers
    places: int


def title_starts(cells: set[str]) -> bytes:
    """A row whose first filled cell is one of these is doubted."""
    return b"\n".join(sorted(_as_bytes(cell)[:_TITLE_START] for cell in cells))


def plan_for(query: Query, layout: Layout, numbers: Numbers, places: int) -> Plan | None:
    """A field that must match a pattern joins the key, so that Python tests each value once."""
    uses = [(Role.KEY, b"")] * (len(query.keys) or 1)
    for _, operand, is_negated in query.conditions:
        if isinstance(operand, str):
            uses.append((Role.UNEQUAL if is_negated else Role.EQUAL, _as_bytes(operand)))
        else:
            uses.append((Role.KEY, b""))
    uses += [(Role.AMOUNT, b"")] * (query.sum is not None)
    if query.patterns or len(uses) > _MOST_FIELDS:
        return None
    indexes = layout.indexes if query.keys else (_WHOLE_LINE, *layout.indexes)
    return Plan(layout._replace(indexes=indexes), tuple(uses), numbers, places)


def _as_bytes(text: str) -> bytes:
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:  # no line gives such text, and none has a line feed
        return b"\n"
