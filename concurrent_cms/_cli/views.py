"""Formats counts as a list, as JSON records, or as a live view with bars."""

import json
import math
import sys
import textwrap
from argparse import Namespace
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple, Self

from .._api.count_min_sketch import CountMinSketch
from .._api.questions import Question, as_most_keys
from .._api.readable import engine_of, options_of
from .._model.text import KeyText, as_text
from . import cells, terminal


class Entry(NamedTuple):
    key: KeyText
    number: float | Decimal  # a count, or a rising key's gain in rate
    columns: tuple[str, ...] = ()  # a tuple key's items, to show in place of the key
    rates: tuple[float, ...] = ()  # a rising key's recent rate and earlier rate


Counts = list[Entry]

_BAR_WIDTH = 24  # when the output is not a terminal
_WIDEST_COLUMN = 60
_EIGHTHS = "▏▎▍▌▋▊▉█"


def question_for(sketch: CountMinSketch, flags: Namespace) -> Question:
    options = options_of(sketch)
    most_keys = as_most_keys(options, flags.n, "-n")
    return Question.of(options, most_keys, flags.last, flags.rising, flags.above_noise, "--{}")


class Reading(NamedTuple):
    """A sketch's top keys and totals at one moment."""

    counts: Counts
    risers: Counts | None
    total: int | Decimal
    distinct: int | None
    error_bound: float
    noise: int | Decimal | None
    window: float | None  # or the part of it that was asked for
    rising_seconds: float
    is_exact: bool  # whether the counts are exact for what was added to the sketch
    caveat: str = ""  # a warning about records that were skipped or may have been misread
    places: int = 0

    @classmethod
    def of(cls, sketch: CountMinSketch, question: Question, *, in_columns: bool = False) -> Self:
        def entry(key: object, number: float, rates: tuple[float, ...] = ()) -> Entry:
            return Entry(as_text(key), number, _columns(key) * in_columns, rates)

        summary, noise, risers = question.ask(engine_of(sketch))
        slice_seconds = options_of(sketch).slice_seconds
        return cls(
            [entry(key, n) for key, n in summary.top()],
            None if risers is None else [entry(key, a - b, (a, b)) for key, a, b in risers],
            summary.total,
            min(summary.distinct_count(), summary.total) if sketch.distinct else None,
            sketch.epsilon * summary.total,
            noise,
            (question.last - 1) * slice_seconds if question.last else sketch.window,
            (question.rising - 1) * slice_seconds,
            is_exact=not summary.total,
        )

    def in_decimals(self, places: int) -> Self:
        """Scale the figures of a sketch that counts in fixed point, with `places` decimals."""

        def scaled(number: float | Decimal) -> Decimal:
            return Decimal(number).scaleb(-places)

        def entries(counts: Counts) -> Counts:
            return [
                Entry(key, scaled(n), columns, tuple(rate / 10**places for rate in rates))
                for key, n, columns, rates in counts
            ]

        if not places:
            return self
        return self._replace(
            counts=entries(self.counts),
            risers=self.risers and entries(self.risers),
            total=scaled(self.total),
            error_bound=self.error_bound / 10**places,
            noise=self.noise and scaled(self.noise),
            places=places,
        )

    @property
    def listed(self) -> Counts:
        return self.counts if self.risers is None else self.risers

    def facts(self, what: str) -> list[str]:
        """The summary that goes with the list, as short phrases. `what` names the total's unit."""
        span = f" in the last {self.window:g} s" if self.window else ""
        facts = [f"{figure(self.total, ',')} {what}{span}"]
        if self.distinct is not None:
            facts.append(f"{'' if self.is_exact else 'about '}{self.distinct:,} distinct")
        if self.risers is not None:
            facts.append(
                f"{'' if self.risers else 'none '}rising in the last {self.rising_seconds:g} s"
            )
        elif not self.is_exact:
            most = Decimal(max(int(self.error_bound * 10**self.places), 1)).scaleb(-self.places)
            facts.append(f"each count may be {figure(most, ',')} too high")
        elif not self.caveat:
            facts.append("the counts are exact")
        facts += filter(None, [self.caveat])
        if self.noise is not None:
            facts.append(f"the noise is {figure(self.noise, ',')}")
        return facts


class Panel(NamedTuple):
    facts: list[str]
    counts: Counts
    table: Sequence[str] = ()  # to show in place of the counts and their bars


def _columns(key: object) -> tuple[str, ...]:
    return tuple(as_text(item).text for item in key) if isinstance(key, tuple) else ()


def records(counts: Counts) -> list[dict[str, object]]:
    return [
        {
            "key": key.text,
            "type": key.type,
            **({"recent_rate": rates[0], "earlier_rate": rates[1]} if rates else {"count": n}),
            **({"fields": columns} if columns else {}),
        }
        for key, n, columns, rates in counts
    ]


def figure(number: float | Decimal, grouping: str = "") -> str:
    """A number in full, with no exponent and no trailing zeros after the point."""
    return f"{Decimal(number).normalize():{grouping}f}"


def as_json(value: object) -> str:
    """Like `json.dumps`, but writes a `Decimal` exactly, and not as a rounded float."""
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{name}": {as_json(one)}' for name, one in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_json, value))}]"
    return figure(value) if isinstance(value, Decimal) else json.dumps(value)


def _figures(counts: Counts, grouping: str) -> list[str]:
    """The count or rates to print before each key, padded to one width."""

    def rate(value: float) -> str:
        places = max(0, 2 - math.floor(math.log10(value))) if value else 0  # for three digits
        return f"{value:{grouping}.{places}f}/s"

    def aligned(texts: list[str]) -> list[str]:
        width = max(map(len, texts), default=0)
        return [text.rjust(width) for text in texts]

    if not any(entry.rates for entry in counts):
        parts = [figure(entry.number, grouping).partition(".") for entry in counts]
        width = max((len(point + fraction) for _, point, fraction in parts), default=0)
        return aligned([whole + (point + rest).ljust(width) for whole, point, rest in parts])
    recent, earlier = (aligned([rate(entry.rates[n]) for entry in counts]) for n in (0, 1))
    return [f"{now}  was {before}" for now, before in zip(recent, earlier, strict=True)]


def _labels(counts: Counts) -> list[str]:
    """The keys as text, with tuples aligned in columns. A very long cell moves only its own row."""
    rows = [entry.columns or (entry.key.text,) for entry in counts]
    widths = [
        max((width for width in map(cells.width, column) if width <= _WIDEST_COLUMN), default=0)
        for column in zip(*(row[:-1] for row in rows if len(row) > 1), strict=True)
    ]

    def padded(cell: str, width: int) -> str:
        return cell + " " * max(width - cells.width(cell), 0) + "  "

    return ["".join(map(padded, row[:-1], widths)) + row[-1] for row in rows]


def list_lines(counts: Counts) -> list[str]:
    pairs = zip(_figures(counts, ""), _labels(counts), strict=True)
    return [f"{number}  {label}" for number, label in pairs]


def print_list(counts: Counts) -> None:
    for line in list_lines(counts):
        print(line)


def show(panels: Sequence[Panel]) -> None:
    """Show one frame of a live view. If the output is not a terminal, frames are appended."""
    encoding = sys.stdout.encoding or "utf-8"
    if size := terminal.size():
        terminal.draw(frame(panels, size.columns, size.lines - 1, encoding))  # a row for the cursor
        return
    for facts, counts, table in panels:
        print("; ".join(facts), "", *table, *_bars(counts, _BAR_WIDTH, encoding), "", sep="\n")


def frame(panels: Sequence[Panel], columns: int, rows: int, encoding: str) -> list[str]:
    """The lines of one frame. The panels share the rows equally, with a blank row between them."""
    share, lines = (rows + 1) // len(panels) - 1, []
    for facts, counts, table in panels:
        panel = [*_wrapped(facts, columns), "", *table, *_bars(counts, columns // 4, encoding)]
        lines += ["", *panel[: max(1, share)]]
    return [cells.clipped(line, columns, encoding) for line in lines[1 : rows + 1]]


def _wrapped(facts: list[str], columns: int) -> list[str]:
    """Join the facts into lines, breaking between two facts where possible."""
    lines = facts[:1]
    for fact in facts[1:]:
        joined = f"{lines[-1]}; {fact}"
        lines[-1:] = [joined] if len(joined) <= columns else [lines[-1], fact]
    return [part for line in lines for part in textwrap.wrap(line, columns)]


def _bars(counts: Counts, width: int, encoding: str) -> list[str]:
    most, glyphs = max((entry.number for entry in counts), default=1), _bar_glyphs(encoding)
    lines = []
    for entry, number, label in zip(counts, _figures(counts, ","), _labels(counts), strict=True):
        share = Fraction(entry.number) / Fraction(most)  # exactly 1 for the longest
        whole, part = divmod(max(1, int(share * width * len(glyphs))), len(glyphs))
        bar = glyphs[-1] * whole + (glyphs[part - 1] if part else "")
        lines.append(f"{number}  {bar:<{width}}  {label}")
    return lines


def _bar_glyphs(encoding: str) -> str:
    """The characters that fill one cell of a bar, from the least full to the fullest."""
    return _EIGHTHS if cells.can_show(_EIGHTHS, encoding) else "#"
