"""Argument checks, with messages that name the value and what is allowed."""

import math
import numbers
import operator
import reprlib
from collections.abc import Collection
from datetime import timedelta
from typing import Any, TypeVar

from .errors import SketchError

MAX_TOTAL = 2**64 - 1
SHORTEST_SPAN, LONGEST_SPAN = 1e-3, 1e9

T = TypeVar("T")


def shown(value: object) -> str:
    """A `repr` that stays short and does not fail."""
    if isinstance(value, int) and value.bit_length() > 128:
        return f"{'a negative' if value < 0 else 'an'} integer of {value.bit_length()} bits"
    try:
        return reprlib.repr(value)
    except ValueError:
        return f"a {type(value).__name__}"


def wrong_type(name: str, expected: str, value: object) -> TypeError:
    return TypeError(f"{name} must be {expected}, not {shown(value)} ({type(value).__name__})")


def _as_index(value: Any, name: str) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise wrong_type(name, "an integer", value) from None


def as_count(value: object, name: str = "count") -> int:
    """A non-negative integer. A value too large for any counter saturates, as the counters do."""
    count = _as_index(value, name)
    if count < 0:
        raise SketchError(f"{name} must be 0 or more, not {shown(count)}")
    return min(count, MAX_TOTAL)


def as_integer(value: object, name: str, lowest: int, highest: int) -> int:
    if isinstance(value, bool):
        raise wrong_type(name, "an integer", value)
    number = _as_index(value, name)
    if not lowest <= number <= highest:
        raise SketchError(f"{name} must be from {lowest:,} to {highest:,}, not {shown(number)}")
    return number


def as_float(value: object, name: str) -> float:
    # `Real` comes last, since checking an abstract class takes a lock that every thread shares.
    if isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
        raise wrong_type(name, "a number", value)
    try:
        return float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf


def as_seconds(value: object, name: str, least: float = SHORTEST_SPAN) -> float:
    seconds = value.total_seconds() if isinstance(value, timedelta) else as_float(value, name)
    if not least <= seconds <= LONGEST_SPAN:
        raise SketchError(
            f"{name} must be from {least} to {LONGEST_SPAN:,.0f} seconds, not {shown(value)}"
        )
    return seconds


def as_choice(value: object, name: str, kind: type[T], choices: Collection[T]) -> T:
    expected = " or ".join(map(repr, choices))
    if not isinstance(value, kind):
        raise wrong_type(name, expected, value)
    if value not in choices:
        raise SketchError(f"{name} must be {expected}, not {shown(value)}")
    return value


def check_callable(value: object, name: str) -> None:
    if not callable(value):
        raise wrong_type(name, "a function", value)
