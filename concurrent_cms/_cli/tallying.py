"""Counting the lines of files or of a pipe, with a live view or progress meanwhile."""

import contextlib
import itertools
import json
import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterator

from .._api.count_min_sketch import CountMinSketch
from .._model.errors import SketchError
from .._model.text import printable
from . import formats, lines, terminal, views
from .formats.hints import hint_for
from .query import Query
from .records import Records
from .scanning import Scanner
from .totals import Totals

# The same for most values of -n, so that the saved sketches of different runs can be merged.
_LEAST_TOP = 100
_PROGRESS_DELAY, _PROGRESS_INTERVAL = 0.5, 0.2


class Tally:
    def __init__(self, options: Namespace) -> None:
        self._options = options
        self._reader = lines.Reader(options.inputs)
        self._query = Query(
            options.keys,
            options.patterns,
            options.where,
            options.sum,
            options.format,
            options.header,
        )
        self._has_hinted = False
        self.sketch = CountMinSketch.from_memory(
            options.memory,
            counter_bits="auto",
            distinct=True,
            top=max(options.n, _LEAST_TOP),
            window=options.window,
        )
        self._question = views.question_for(self.sketch, options)
        self._totals = Totals(self.sketch)
        self._records = Records(self._query, self._totals)
        self._scanner = Scanner.for_query(self._query, self._totals)
        self._counters: list[Records | Scanner] = [self._records, *filter(None, [self._scanner])]

    def count(self) -> None:
        """Until the input ends, or q is pressed."""
        with contextlib.ExitStack() as stack:
            for counter in self._counters:
                stack.callback(counter.close)
                stack.callback(counter.flush)
            wait = stack.enter_context(
                self._live_view() if self._options.watch else self._progress()
            )
            stack.enter_context(contextlib.suppress(terminal.Quit))
            for path in self._options.inputs:
                try:
                    self._count_input(path, wait)
                except SketchError as error:
                    raise SketchError(f"{lines.name_of(path)} {error}") from None
            self._records.check_names()

    def _count_input(self, path: str, wait: lines.Wait) -> None:
        kind = formats.kind_of(self._query, path)
        counter = self._scanner if self._scanner and kind == "text" else self._records
        self._records.start(path)
        blocks = self._reader.blocks(path, wait)
        if (first := next(blocks, None)) is None:
            return
        self._hint(path, hint_for(self._query, kind, first.lines()[: formats.FIRST_LINES]))
        for block in itertools.chain([first], blocks):
            self._totals.too_long += bool(block.too_long)
            counter.take(block)
            if self._options.window:  # in which a line counts from when it arrived
                counter.flush()
        self._records.end()

    def _hint(self, path: str, hint: str | None) -> None:
        if hint and not self._has_hinted:
            self._has_hinted = True
            print(printable(f"concurrent-cms: {lines.name_of(path)} {hint}"), file=sys.stderr)

    def report(self) -> None:
        standing = self._standing()
        if self._options.json:
            print(json.dumps(self._record(standing)))
            return
        if self._options.watch and terminal.size():
            terminal.draw([])
        views.print_list(standing.listed)
        print("\n" * bool(standing.listed) + "\n".join(self._facts(standing)))

    def _standing(self) -> views.Standing:
        standing = views.Standing.of(self.sketch, self._question, in_columns=True)
        if (distinct := self._totals.distinct_if_exact()) is not None:
            return standing._replace(distinct=distinct, is_exact=True)
        return standing._replace(distinct=min(standing.distinct or 0, self._totals.counted))

    def _record(self, standing: views.Standing) -> dict[str, object]:
        totals = self._totals
        record: dict[str, object] = {
            "top": views.records(standing.counts),
            "total_count": standing.total,
            "distinct_count": standing.distinct,
            "error_bound": standing.error_bound,
            "skipped": totals.without_key + totals.too_long + totals.unreadable,
            "too_long": totals.too_long,
        }
        if standing.risers is not None:
            record["rising"] = views.records(standing.risers)
        if standing.noise is not None:
            record["noise"] = standing.noise
        if self._query.conditions:
            record["left_out"] = totals.left_out
        if totals.unreadable:
            record |= {"unreadable": totals.unreadable, "first_unreadable": totals.first_unreadable}
        return record

    def _facts(self, standing: views.Standing) -> list[str]:
        totals, what = self._totals, "line counted" if standing.total == 1 else "lines counted"
        if self._query.sum is not None:
            what = "in all" + f", from {totals.counted:,} of the lines" * (not standing.window)
        reasons = {
            "left out by --where": totals.left_out,
            "skipped with no key": totals.without_key,
            f"skipped as longer than {lines.LONGEST_LINE // 2**20} MiB": totals.too_long,
            f"skipped as unreadable: {printable(totals.first_unreadable)}": totals.unreadable,
        }
        return standing.facts(what) + [f"{n:,} {reason}" for reason, n in reasons.items() if n]

    def _is_typed(self) -> bool:
        """Then the keyboard is the input, and a q is part of a line."""
        return lines.STANDARD_INPUT in self._options.inputs and os.isatty(0)

    @contextlib.contextmanager
    def _live_view(self) -> Iterator[lines.Wait]:
        def refresh() -> None:
            for counter in self._counters:
                counter.flush()
            if self._options.json:
                self.report()
            else:
                standing = self._standing()
                views.show([views.Panel(self._facts(standing), standing.listed)])

        with terminal.keyboard() as keys:
            yield terminal.Refresher(
                refresh,
                self._options.interval,
                None if self._is_typed() else keys,
            ).wait

    @contextlib.contextmanager
    def _progress(self) -> Iterator[lines.Wait]:
        start, shown = time.monotonic(), False
        is_wanted = sys.stderr.isatty() and not self._is_typed()

        def refresh() -> None:
            nonlocal shown
            if is_wanted and self._reader.bytes_read and time.monotonic() - start > _PROGRESS_DELAY:
                share, shown = self._reader.share_read(), True
                done = "" if share is None else f"{share:.0%}, "
                terminal.show_status(f"{done}{self._reader.bytes_read / 1e6:,.1f} MB read")

        try:
            yield terminal.Refresher(refresh, _PROGRESS_INTERVAL).wait
        except KeyboardInterrupt:
            shown = sys.stderr.isatty()  # the terminal has put ^C there
            raise
        finally:
            if shown:
                terminal.show_status("")
