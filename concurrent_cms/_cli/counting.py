"""Counting blocks of lines on several cores, and starting again when a reader asks to."""

import functools
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from .._system import process
from .formats.base import Context
from .lines import Block, lines_in
from .notes import StartAgain
from .query import Query
from .records import Records
from .scanner import scanner
from .totals import Totals

Step = Callable[[], None]

_MOST_WORKERS = 2  # each takes up to 14 MB, and more could bring the whole past 100 MB
_BLOCKS_IN_FLIGHT = 8
# The first steps are kept, so that the count can start again even on a pipe. One worker takes them
# all, so in a small input, keys that tie are met in their order.
_MOST_BYTES_KEPT, _BYTES_FOR_A_STEP = 2**23, 500
_MOST_SECONDS_KEPT = 1  # with a window, in which lines that are read again count as new


class Counting:
    """All of the counting is done by workers, where Ctrl-C cannot cut it short.

    A method raises `StartAgain` if the inputs must be given anew, after a `reset`.
    """

    def __init__(self, query: Query, totals: Totals, advise: Callable[[str], None]) -> None:
        self._query, self._totals = query, totals
        self.records = Records(Context(query, advise, self._start_again), totals)
        self._workers = [
            ThreadPoolExecutor(1) for _ in range(min(process.usable_cores(), _MOST_WORKERS))
        ]
        self._scanners: dict[int, scanner.Scanner] = {}  # by worker
        self._in_flight: deque[Future[None]] = deque()
        self._last_turn, self._has_failed, self._blocks = _past_turn(), False, 0
        self._kept: list[Step] | None = []
        self._bytes_kept, self._first_block_at = 0, 0.0
        self._are_all_files = True

    def start(self, path: str, is_file: bool) -> None:
        self._are_all_files &= is_file
        self._do(functools.partial(self.records.start, path))

    def take(self, block: Block) -> None:
        self._bytes_kept += len(block.text) + _BYTES_FOR_A_STEP
        self._first_block_at = self._first_block_at or time.monotonic()
        is_late = time.monotonic() - self._first_block_at > _MOST_SECONDS_KEPT
        if self._bytes_kept > _MOST_BYTES_KEPT or (is_late and self._totals.sketch.window):
            self._kept = None
        if self._kept is not None:
            self._do(lambda: self._count(block, 0, _past_turn(), threading.Event()))
            return
        self._blocks += 1
        number, turn = self._blocks % len(self._workers), threading.Event()
        work = self._workers[number].submit(self._count, block, number, self._last_turn, turn)
        self._last_turn = turn
        self._in_flight.append(work)
        if len(self._in_flight) > _BLOCKS_IN_FLIGHT:
            self._in_flight.popleft().result()

    def end(self) -> None:
        self._do(self.records.end)

    def check(self) -> None:
        """Raises what a worker has met, which would otherwise wait for more input."""
        while self._in_flight and self._in_flight[0].done():
            self._in_flight.popleft().result()

    def catch_up(self) -> None:
        self._do(self.records.catch_up, is_kept=False)

    def flush(self) -> None:
        self._wait_for_workers()
        self._workers[0].submit(self.records.flush).result()
        for number, one in self._scanners.items():
            self._in_flight.append(self._workers[number].submit(one.flush))
        self._wait_for_workers()

    def reset(self) -> None:
        self._wait_until_idle()
        self._in_flight.clear()
        self._forget_counts()

    def close(self) -> None:
        for worker in self._workers:
            worker.shutdown()

    def _count(
        self, block: Block, worker: int, last: threading.Event, turn: threading.Event
    ) -> None:
        """The records are read in turns, which the blocks take in their order."""
        try:
            if own := self._scanner_of(worker):
                own.scan(block, self.records.plan)
            last.wait()
            if self._has_failed:
                return
            if block.too_long:
                self.records.note_too_long(block)
            if own:
                own.share_with(self.records)
            else:
                self.records.take(lines_in(block.text))
        except BaseException:
            last.wait()
            self._has_failed = True
            raise
        finally:
            turn.set()
        if own:
            own.commit()

    def _scanner_of(self, worker: int) -> scanner.Scanner | None:
        if scanner.IS_BUILT and worker not in self._scanners:
            self._scanners[worker] = scanner.Scanner(self._query, self._totals)
        return self._scanners.get(worker)

    def _do(self, step: Step, *, is_kept: bool = True) -> None:
        self._wait_for_workers()
        self._in_flight.append(self._workers[0].submit(self._do_until_right, step, is_kept))
        self._wait_for_workers()

    def _do_until_right(self, step: Step, is_kept: bool) -> None:
        steps = [step]
        while True:
            try:
                for one in steps:
                    one()
                break
            except StartAgain:
                if self._kept is None:
                    raise
                self._forget_counts()
                steps = [*self._kept, step]
        if self._kept is not None and is_kept:
            self._kept.append(step)

    def _start_again(self) -> None:
        """Returns if that cannot be done."""
        if self._kept is not None or self._are_all_files:
            raise StartAgain

    def _forget_counts(self) -> None:
        self._has_failed = False
        self._scanners.clear()
        self.records.forget_counts()
        self._totals.reset()

    def _wait_for_workers(self) -> None:
        self._wait_until_idle()
        self.check()

    def _wait_until_idle(self) -> None:
        """Ctrl-C may have kept some work from being listed as in flight."""
        for worker in self._workers[: self._blocks + 1]:
            worker.submit(int).result()


def _past_turn() -> threading.Event:
    turn = threading.Event()
    turn.set()
    return turn
