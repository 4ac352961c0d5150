"""From the cells that `--sum` names to the whole numbers that a sketch can add.

Decimals are kept exactly, as counts of their last place. A cell can show that those before it were
read with too few places, or with the wrong decimal mark, and the count must then start again.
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

    shown: set[str] = field(default_factory=set)  # by cells that can be read in only one way
    ambiguous: str | None = None  # the first cell that can be read in two, and where it is
    guess: str | None = None  # by which that was read


class Amounts:
    """An error's message lacks only the input's name."""

    def __init__(self, query: Query, start_again: Callable[[], None]) -> None:
        self._query, self._start_again = query, start_again
        self.places = query.decimals or 0
        self.unit: str | None = None  # until a cell other than 0 has shown it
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
        """The amount to add. Or with a note that skips the cell, any value that it has."""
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
        if (value := self._settled(values, f"{shown(text)} on line {line:,}", usual_mark)) is None:
            return skipped("which is ambiguous")
        if value < 0:
            return value, Note(Reason.NEGATIVE, f"has {shown(text)}")
        if value >= FULL:
            return skipped("which is too large")
        if self._query.decimals is None:
            self._make_room(value, f"has {shown(text)} on line {line:,}")
        exact = value.scaleb(self.places, _EXACT)
        amount = int(exact.to_integral_value(context=_EXACT))
        return amount, None if amount == exact else Note(Reason.ROUNDED, f"has {shown(text)}")

    def _fits(self, unit: str) -> bool:
        """People leave out a currency's sign. But 3k among plain numbers is not 3."""
        both = {unit, self.unit or ""}
        return len(both) == 1 or ("" in both and is_currency("".join(both)))

    def _takes(self, unit: str) -> bool:
        if fits := self.unit is None or self._fits(unit):
            self.unit = self.unit or unit
        return fits

    def _settled(self, values: dict[str, Decimal], cell: str, usual: str | None) -> Decimal | None:
        """None if only a later cell can tell."""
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

    def _make_room(self, value: Decimal, where: str) -> None:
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
        self.places = before
        raise SketchError(
            f"{where}, with more decimal places than those before it, which cannot be read again; "
            f"pass --decimals {places}"
        )

    def check_room(self, sketch: CountMinSketch) -> None:
        if (total := sketch.total_count) >= FULL and (
            total == 2**64 - 1 or sketch.top(1)[0][1] >= FULL
        ):
            cure = f"; pass --decimals {self.places // 2} to round it" * bool(self.places)
            raise SketchError(f"has a sum with more than {MOST_PLACES} digits to keep{cure}")
