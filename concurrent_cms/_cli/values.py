"""Parsers for the options' values. `argparse` puts the option's name before each error message."""

import re
import warnings
from argparse import ArgumentTypeError
from collections.abc import Callable

from .._model.checks import as_seconds
from . import lines
from .query import Condition, Field

_LEAST_MEMORY, _MOST_MEMORY = 2**10, 2**40


def seconds(text: str) -> float:
    try:
        return as_seconds(float(text), "it")
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def how_many(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"it must be a whole number, 0 or more, not {text!r}")
    return int(text)


def whole_number(least: int, most: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise ArgumentTypeError(
                f"it must be a whole number from {least} to {most:,}, not {text!r}"
            )
        return int(text)

    return number


def size(text: str) -> int:
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([kmg])i?)?b?", text.lower())
    nbytes = float(found[1]) * 1024 ** " kmg".index(found[2] or " ") if found else 0
    if not _LEAST_MEMORY <= nbytes <= _MOST_MEMORY:
        raise ArgumentTypeError(f"it must be a size from 1K to 1024G, such as 64M, not {text!r}")
    return int(nbytes)


def field(text: str) -> Field:
    if not re.fullmatch(r"[-+]?\d*", text := text.strip()):
        return text
    if re.fullmatch(r"\d{7,14}", text) and int(text) > lines.LONGEST_LINE:  # a name, such as a date
        return text
    if not (re.fullmatch(r"[-+]?\d{1,9}", text) and 1 <= abs(int(text)) <= lines.LONGEST_LINE):
        raise ArgumentTypeError(
            f"it must be a name, or a number from 1 to {lines.LONGEST_LINE:,} or its negative, "
            f"not {text!r}"
        )
    return int(text)


def fields(text: str) -> list[Field]:
    return list(map(field, text.split(",")))


def condition(text: str) -> Condition:
    if not (found := re.fullmatch(r"(.+?)(=|!=|!?~)(.*)", text, re.DOTALL)):
        raise ArgumentTypeError(f"it must be FIELD=TEXT, FIELD!=TEXT or FIELD~REGEX, not {text!r}")
    name, operator, operand = found.groups()
    wanted = pattern(operand) if "~" in operator else operand.strip()
    return Condition(field(name), wanted, is_negated="!" in operator)


def pattern(text: str) -> re.Pattern[str]:
    try:
        # Python only warns of grep's `[[:digit:]]`, and would then match something else.
        with warnings.catch_warnings(action="error"):
            return re.compile(text)
    except (re.error, Warning, ValueError, OverflowError, RecursionError) as error:
        raise ArgumentTypeError(f"{text!r} is not a Python regular expression: {error}") from None
