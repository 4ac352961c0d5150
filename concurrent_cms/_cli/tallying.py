"""The `tally` command: counts the lines of files or a pipe, with a live view or a progress line."""

import contextlib
import itertools
import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterator

from .._api.count_min_sketch import CountMinSketch
from .._model.errors import SketchError
from . import formats, lines, terminal, views
from .counting import Counting
from .formats.base import FIRST_LINES
from .formats.hints import hint_for
from .notes import StartAgain
from .query import Query
from .report import Report
from .totals import Totals

# The sketch keeps at least this many top keys whatever `-n` is, because a merge of saved tallies
# keeps only as many as the input with fewest.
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
            options.decimals,
            options.decimal_mark,
            is_saved=options.output is not None,
        )
        self._path: str = options.inputs[0]
        self._has_hinted, self._advice_given = False, set[str]()
        self.sketch = CountMinSketch.from_memory(
            options.memory,
            counter_bits="auto",
            distinct=True,
            top=max(options.n, _LEAST_TOP),
            window=options.window,
        )
        views.question_for(self.sketch, options)  # so that bad view options raise before counting
        self._totals = Totals(self.sketch)
        self._counting = Counting(self._query, self._totals, self._advise)

    def count(self) -> None:
        """Count until the input ends, or q is pressed."""
        view = self._live_view() if self._options.watch else self._progress()
        with contextlib.closing(self._counting), contextlib.suppress(terminal.Quit), view as wait:
            try:
                self._count_until_stopped(wait)
            except SketchError as error:
                raise SketchError(f"{lines.name_of(self._path)} {error}") from None
            self._counting.records.names.check()
        if self._query.sum is not None and self._totals.counted and not self.sketch.total_count:
            terminal.warn(f"field {self._query.sum!r} is 0, empty or missing in every record")
        if self._query.is_saved and self._query.decimals:
            terminal.warn(f"the saved sketch holds each sum times {10**self._query.decimals:,}")

    def _count_until_stopped(self, wait: lines.Wait) -> None:
        try:
            while not self._count_inputs(wait):
                self._counting.reset()
                self._reader.rewind()
            self._flush()
        except (KeyboardInterrupt, terminal.Quit):
            try:
                self._counting.end()
            except StartAgain:  # the counts so far are wrong, so report none
                self._counting.reset()
            self._flush()
            raise

    def _count_inputs(self, wait: lines.Wait) -> bool:
        """Count every input. Returns False if the count must start again."""
        with contextlib.suppress(StartAgain):
            for path in self._options.inputs:
                self._count_input(path, wait)
            return True
        return False

    def _count_input(self, path: str, wait: lines.Wait) -> None:
        self._path = path
        self._counting.start(path, self._reader.is_file(path))
        blocks = self._reader.blocks(path, wait)
        if (first := next(blocks, None)) is None:
            return
        if not self._has_hinted:
            kind = formats.kind_of(self._query, path)
            if hint := hint_for(self._query, kind, lines.lines_in(first.text)[:FIRST_LINES]):
                self._has_hinted = True
                self._advise(hint)
        for block in itertools.chain([first], blocks):
            self._counting.take(block)
            if self._options.window:  # a line must be counted in the slice in which it arrived
                self._counting.catch_up()
                self._flush()
        self._counting.end()

    def _advise(self, advice: str) -> None:
        if advice not in self._advice_given:
            self._advice_given.add(advice)
            terminal.warn(f"{lines.name_of(self._path)} {advice}")

    def _flush(self) -> None:
        self._counting.flush()
        if self._query.sum is not None:
            self._counting.records.amounts.check_overflow(self.sketch)

    def _report(self) -> Report:
        return Report(self._options, self._totals, self._counting.records.amounts)

    def report(self) -> str:
        report = self._report()
        if self._options.json:
            return views.as_json(report.record())
        listed = views.list_lines(report.reading.listed)
        return "\n".join([*listed, *[""] * bool(listed), *report.facts()])

    def _is_typed(self) -> bool:
        """Whether the input is typed at the terminal, where a q is data and must not quit."""
        return lines.STANDARD_INPUT in self._options.inputs and os.isatty(0)

    @contextlib.contextmanager
    def _live_view(self) -> Iterator[lines.Wait]:
        def refresh() -> None:
            self._counting.catch_up()
            self._flush()
            if self._options.json:
                print(self.report())
            else:
                report = self._report()
                views.show([views.Panel(report.facts(), report.reading.listed)])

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
            self._counting.check()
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
