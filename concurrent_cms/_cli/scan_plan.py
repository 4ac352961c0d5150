"""The plan that the Python reader gives the C scanner: where a line's fields are, and their uses.

The scanner *defers* to Python each line that the plan does not cover. scanner/module.c unpacks
these tuples by position, and the enums match those of scanner/fields.h and scanner/scan.h.
"""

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
    """How to find the wanted fields in a line."""

    grammar: Grammar
    indexes: tuple[int, ...]  # of the query's fields, from 0, or from the end if negative
    is_table: bool = False  # if so, some lines may be titles, totals or borders
    has_header: bool = False  # if so, a row that is wider than the header is deferred
    separator: int = 0
    width: int = 0
    titles: bytes = b""  # see `title_starts`
    prefix: Prefix = Prefix.NONE


class Role(IntEnum):
    """What a field is for: part of the key, a `--where` test, or the amount to sum."""

    KEY, EQUAL, UNEQUAL, AMOUNT = range(4)


class Numbers(IntEnum):
    """Which amounts the scanner may read. Each level includes those before it.

    Any other amount is deferred, since it could change what Python knows of the unit or the decimal
    mark. `UNAMBIGUOUS` allows 1.5, and `DECIMAL` also 1.234, which might have been thousands.
    """

    ZERO, WHOLE, UNAMBIGUOUS, DECIMAL = range(4)


class Plan(NamedTuple):
    layout: Layout
    uses: tuple[tuple[Role, bytes], ...]  # for each field, its role and any text to compare it to
    numbers: Numbers
    places: int


def title_starts(cells: set[str]) -> bytes:
    """The first bytes of each title or header cell. A row that starts with one is deferred."""
    return b"\n".join(sorted(_as_bytes(cell)[:_TITLE_START] for cell in cells))


def plan_for(query: Query, layout: Layout, numbers: Numbers, places: int) -> Plan | None:
    """The plan for a query, or None if the scanner cannot help with it.

    A field that must match a regular expression is appended to the key, so that Python tests it
    once for each summed key, and not for each line.
    """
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
    # No line decodes to such text. A line feed likewise matches no field.
    except UnicodeEncodeError:
        return b"\n"
