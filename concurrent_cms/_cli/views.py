"""Counts as people and programs read them: a list, JSON records, or a live view with bars."""

import sys
import textwrap
from collections.abc import Sequence
from typing import NamedTuple, Self

from .._api import internal
from .._api.count_min_sketch import CountMinSketch
from .._model.text import KeyText, as_text
from . import cells, terminal


class Entry(NamedTuple):
    key: KeyText
    number: int
    columns: tuple[str, ...] = ()  # to show in the key's place


Counts = list[Entry]

_BAR_WIDTH = 24  # where there is no terminal to fit
_WIDEST_COLUMN = 60
_EIGHTHS = "▏▎▍▌▋▊▉█"


class Standing(NamedTuple):
    """How a sketch stands at one moment."""

    counts: Counts
    total: int
    distinct: int | None
    error_bound: float
    window: float | None
    is_exact: bool

    @classmethod
    def of(cls, sketch: CountMinSketch, most_keys: int, *, in_columns: bool = False) -> Self:
        summary = internal.summary_of(sketch, most_keys)
        return cls(
            [Entry(as_text(key), n, _columns(key) * in_columns) for key, n in summary.top()],
            summary.total,
            min(summary.distinct_count(), summary.total) if sketch.distinct else None,
            sketch.epsilon * summary.total,
            sketch.window,
            is_exact=not summary.total,
        )

    def facts(self, what: str) -> list[str]:
        span = f" in the last {self.window:g} s" if self.window else ""
        about = "" if self.is_exact else "about "
        distinct = [] if self.distinct is None else [f"{about}{self.distinct:,} distinct"]
        bound = f"each count may be {max(int(self.error_bound), 1):,} too high"
        return [
            f"{self.total:,} {what}{span}",
            *distinct,
            "the counts are exact" if self.is_exact else bound,
        ]


class Panel(NamedTuple):
    facts: list[str]
    counts: Counts


def _columns(key: object) -> tuple[str, ...]:
    return tuple(as_text(item).text for item in key) if isinstance(key, tuple) else ()


def records(counts: Counts) -> list[dict[str, object]]:
    return [
        {"key": key.text, "type": key.type, "count": n, **({"fields": columns} if columns else {})}
        for key, n, columns in counts
    ]


def _labelled(counts: Counts) -> list[tuple[str, int]]:
    """A column is as wide as its widest cell, but one very long cell moves only its own row."""
    rows = [columns or (key.text,) for key, _, columns in counts]
    widths = [
        max((width for width in map(cells.width, column) if width <= _WIDEST_COLUMN), default=0)
        for column in zip(*(row[:-1] for row in rows if len(row) > 1), strict=True)
    ]

    def padded(cell: str, width: int) -> str:
        return cell + " " * max(width - cells.width(cell), 0) + "  "

    return [
        ("".join(map(padded, row[:-1], widths)) + row[-1], entry.number)
        for row, entry in zip(rows, counts, strict=True)
    ]


def print_list(counts: Counts) -> None:
    width = max((len(str(entry.number)) for entry in counts), default=0)
    for label, n in _labelled(counts):
        print(f"{n:>{width}}  {label}")


def show(panels: Sequence[Panel]) -> None:
    """One frame of a live view. Off a terminal, each follows the last."""
    encoding = sys.stdout.encoding or "utf-8"
    if size := terminal.size():
        terminal.draw(frame(panels, size.columns, size.lines - 1, encoding))  # a row for the cursor
        return
    for facts, counts in panels:
        print("; ".join(facts), "", *_bars(counts, _BAR_WIDTH, encoding), "", sep="\n")


def frame(panels: Sequence[Panel], columns: int, rows: int, encoding: str) -> list[str]:
    """The panels share the rows equally, with a blank one between them."""
    share, lines = (rows + 1) // len(panels) - 1, []
    for facts, counts in panels:
        panel = [*_wrapped(facts, columns), "", *_bars(counts, columns // 4, encoding)]
        lines += ["", *panel[: max(1, share)]]
    return [cells.clipped(line, columns, encoding) for line in lines[1 : rows + 1]]


def _wrapped(facts: list[str], columns: int) -> list[str]:
    """A line breaks between facts, if it can."""
    lines = facts[:1]
    for fact in facts[1:]:
        joined = f"{lines[-1]}; {fact}"
        lines[-1:] = [joined] if len(joined) <= columns else [lines[-1], fact]
    return [part for line in lines for part in textwrap.wrap(line, columns)]


def _bars(counts: Counts, width: int, encoding: str) -> list[str]:
    most, steps = max((entry.number for entry in counts), default=1), _steps(encoding)
    lines = []
    for label, n in _labelled(counts):
        whole, part = divmod(max(1, n * width * len(steps) // most), len(steps))
        bar = steps[-1] * whole + (steps[part - 1] if part else "")
        lines.append(f"{n:>{len(f'{most:,}')},}  {bar:<{width}}  {label}")
    return lines


def _steps(encoding: str) -> str:
    """The ways to fill one cell of a bar, least first."""
    return _EIGHTHS if cells.can_show(_EIGHTHS, encoding) else "#"
