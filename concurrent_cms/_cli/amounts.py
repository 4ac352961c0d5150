"""Converts the cells that `--sum` names into the whole numbers that a sketch can add.

Decimals are kept exactly, in fixed point: with 2 places, 19.99 is added as 1999. A cell can show
that earlier cells were read with too few places, or with the wrong decimal mark, and the count must
then start again.
"""

import decimal
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal

from .._api.count_min_sketch import CountMinSketch
from .._model.checks import shown
from .._model.errors import SketchError
from .._model.packed import FULL
from .notes import Note, Reason
from .numerals import is_currency, numeral_in
from .query import Query
from .scan_plan import Numbers

MOST_PLACES = 18

_EXACT = decimal.Context(prec=200, rounding=decimal.ROUND_HALF_UP)
_MARK_OPTION = "pass --decimal-mark . or --decimal-mark ,"


@dataclass
class _Marks:
    """What is known of one input's decimal mark."""

    shown: set[str] = field(default_factory=set)  # the marks of unambiguous cells
    ambiguous: str | None = None  # the first ambiguous cell, such as 1.234, and its line
    guess: str | None = None  # the mark that was assumed for ambiguous cells


class Amounts:
    """Reads the cells to sum. The caller puts the input's name before any error's message."""

    def __init__(self, query: Query, start_again: Callable[[], None]) -> None:
        self._query, self._start_again = query, start_again
        self.places = query.decimals or 0
        self.unit: str | None = None  # None until a cell has a unit, or a value other than 0
        self._marks_by_path: dict[str, _Marks] = {}
        self._marks = _Marks()

    def start(self, path: str) -> None:
        self._marks = self._marks_by_path.setdefault(path, _Marks())
        self._marks.ambiguous = self._marks.guess = None

    def end(self) -> None:
        if self._marks.ambiguous and not self._marks.guess:
            raise self._ambiguity()

    @property
    def for_scanner(self) -> Numbers:
        """Which amounts the C scanner may read by itself, given what has been seen so far."""
        marks = self._marks
        if self.unit is None or not self._fits(""):
            return Numbers.ZERO
        if self._query.decimal_mark:
            return Numbers.DECIMAL if self._query.decimal_mark == "." else Numbers.UNAMBIGUOUS
        if "." not in marks.shown:
            return Numbers.WHOLE
        return Numbers.DECIMAL if marks.guess == "." else Numbers.UNAMBIGUOUS

    def read(
        self, text: str, line: int, usual_mark: str | None
    ) -> tuple[int | Decimal, Note | None]:
        """Returns the amount to add, and a note if the cell was rounded or must be skipped.

        A skipped cell gives 0, except that a negative one gives its value, for the report.
        """
        if (text := text.strip()) in ("", "-"):
            return 0, None
        if self.unit == "" and text.isdecimal() and len(text) + self.places <= MOST_PLACES:
            return int(text) * 10**self.places, None

        def skipped(why: str) -> tuple[int, Note]:
            return 0, Note(Reason.UNREADABLE, f"has {shown(text)} to sum, {why}")

        if not (numeral := numeral_in(text)):
            return skipped("which is not a number")
        values, unit = numeral
        if (unit or any(values.values())) and not self._takes(unit):
            return skipped(f"but the first was in {self.unit}" if self.unit else "with a unit")
        if (
            value := self._resolve_mark(values, f"{shown(text)} on line {line:,}", usual_mark)
        ) is None:
            return skipped("which is ambiguous")
        if value < 0:
            return value, Note(Reason.NEGATIVE, f"has {shown(text)}")
        if value >= FULL:
            return skipped("which is too large")
        if self._query.decimals is None:
            self._ensure_places(value, f"has {shown(text)} on line {line:,}")
        exact = value.scaleb(self.places, _EXACT)
        amount = int(exact.to_integral_value(context=_EXACT))
        return amount, None if amount == exact else Note(Reason.ROUNDED, f"has {shown(text)}")

    def _fits(self, unit: str) -> bool:
        """Whether `unit` agrees with the column's. A currency sign is optional, but 3k is not 3."""
        both = {unit, self.unit or ""}
        return len(both) == 1 or ("" in both and is_currency("".join(both)))

    def _takes(self, unit: str) -> bool:
        if fits := self.unit is None or self._fits(unit):
            self.unit = self.unit or unit
        return fits

    def _resolve_mark(
        self, values: dict[str, Decimal], cell: str, usual: str | None
    ) -> Decimal | None:
        """Choose among a cell's values by decimal mark. None if only a later cell can tell."""
        marks, given = self._marks, self._query.decimal_mark
        if len(set(values.values())) > 1:
            if given:
                return values[given]
            marks.ambiguous = marks.ambiguous or cell
            if len(marks.shown) > 1:
                raise self._ambiguity()
            marks.guess = next(iter(marks.shown), usual)
            return values[marks.guess] if marks.guess else None
        if len(values) == 1 and not given:
            marks.shown.update(values)
            if marks.ambiguous and marks.shown != {marks.guess}:
                if len(marks.shown) == 1:
                    self._start_again()
                raise self._ambiguity()
        return next(iter(values.values()))

    def _ambiguity(self) -> SketchError:
        return SketchError(
            f"has {self._marks.ambiguous}, which may be thousands or a decimal; {_MARK_OPTION}"
        )

    def _ensure_places(self, value: Decimal, where: str) -> None:
        """If `value` needs more decimal places, start the count again with them, or else raise."""
        if (places := -int(value.normalize(_EXACT).as_tuple().exponent)) <= self.places:
            return
        if self._query.is_saved:
            raise SketchError(
                f"{where}, but a saved sketch holds whole numbers; pass --decimals "
                f"{min(places, MOST_PLACES)} to save counts of that decimal place"
            )
        if places > MOST_PLACES:
            raise SketchError(f"{where}, with too many places to keep; pass --decimals 6 to round")
        before, self.places = self.places, places
        self._start_again()
        # `_start_again` returns only if the input cannot be read again.
        self.places = before
        raise SketchError(
            f"{where}, with more decimal places than those before it, which cannot be read again; "
            f"pass --decimals {places}"
        )

    def check_overflow(self, sketch: CountMinSketch) -> None:
        if (total := sketch.total_count) >= FULL and (
            total == 2**64 - 1 or sketch.top(1)[0][1] >= FULL
        ):
            cure = f"; pass --decimals {self.places // 2} to round it" * bool(self.places)
            raise SketchError(f"has a sum with more than {MOST_PLACES} digits to keep{cure}")
