"""`top` on the folder of a `RequestStats`: a table of who is busy, failing or slow."""

import json
import sys
from argparse import Namespace

from .._api import request_stats
from .._api.questions import Question, as_most_keys
from .._model.row import MEASURES, Measure, Row
from .._model.text import as_text
from . import sources, views

_KEYS: dict[str, Measure] = {"r": "requests", "e": "errors", "s": "slow", "t": "seconds"}
_NEXT_KEYS = " \t"
_FIELDS = *MEASURES, "span", "rate", "error_ratio", "mean_seconds"
_HEADS = "requests", "rate/s", "errors", "error%", "slow", "seconds", "mean ms"


class StatsView:
    def __init__(self, flags: Namespace) -> None:
        self._flags = flags
        self._by: Measure = flags.by or "requests"

    def on_key(self, key: str) -> bool:
        """Handle a key press. Returns whether it has changed the sort order."""
        before = self._by
        if key in _NEXT_KEYS:
            self._by = MEASURES[(MEASURES.index(before) + 1) % len(MEASURES)]
        else:
            self._by = _KEYS.get(key.lower(), before)
        return self._by != before

    def show(self) -> None:
        flags, rows, risers = self._flags, list[Row](), views.Counts()
        with sources.request_stats(flags.file) as stats:
            options = request_stats.requests_options(stats)
            most_keys = as_most_keys(options, flags.n, "-n")
            asked = Question.of(options, most_keys, flags.last, flags.rising, False, "--{}")
            reading = request_stats.read(stats, asked.last)
            if asked.rising:
                found = reading.rising(self._by, asked.rising, most_keys)
                risers = [views.Entry(as_text(key), a - b, rates=(a, b)) for key, a, b in found]
            else:
                rows = reading.top(self._by, most_keys, above_noise=flags.above_noise)
            facts = [*_facts(reading.total()), f"the noise is {reading.noise('requests'):,}"]
        if flags.json:
            print(json.dumps(views.records(risers) if asked.rising else list(map(_record, rows))))
            return
        if asked.rising:
            seconds = (asked.rising - 1) * options.slice_seconds
            facts.append(f"{'none ' * (not risers)}rising by {self._by} in the last {seconds:g} s")
        table = [] if asked.rising else self._table(rows)
        if flags.watch:
            hint = ["sort by (r)equests, (e)rrors, (s)low or (t)ime"] * sys.stdout.isatty()
            views.show([views.Panel(facts + hint, risers, table)])
        elif asked.rising:
            views.print_list(risers)
        else:
            print(*table, "", "; ".join(facts), sep="\n")

    def _table(self, rows: list[Row]) -> list[str]:
        heads = [head.upper() if head == self._by else head for head in _HEADS]
        cells = [heads, *map(_figures, rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        keys = ["key", *(as_text(row.key).text for row in rows)]
        return [
            "  ".join([*map(str.rjust, figures, widths), key])
            for figures, key in zip(cells, keys, strict=True)
        ]


def _figures(row: Row) -> list[str]:
    return [
        f"{row.requests:,}",
        f"{row.rate:,.1f}",
        f"{row.errors:,}",
        f"{100 * row.error_ratio:.1f}",
        f"{row.slow:,}",
        f"{row.seconds:,.1f}",
        f"{1000 * row.mean_seconds:,.1f}",
    ]


def _facts(total: Row) -> list[str]:
    return [
        f"{total.requests:,} requests" + f" in the last {total.span:,.0f} s" * bool(total.span),
        f"{total.errors:,} errors",
        f"{total.slow:,} slow",
        f"mean {1000 * total.mean_seconds:,.1f} ms",
    ]


def _record(row: Row) -> dict[str, object]:
    key = as_text(row.key)
    return {"key": key.text, "type": key.type, **{name: getattr(row, name) for name in _FIELDS}}
