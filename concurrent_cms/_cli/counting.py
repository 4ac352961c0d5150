"""Counts blocks of lines on several cores, and starts again if earlier lines were misread.

A block has three phases. The scan in C and the final summing run in parallel with other blocks.
Between them, the Python reader takes the lines that the scan deferred to it. That is a critical
section, which blocks enter in input order, since a line's meaning can depend on earlier lines.

A late line can show that earlier ones were misread, and the reader then raises `StartAgain`. Early
in the input, the operations so far are replayed from memory. Later, the caller must reread the
files, and a pipe cannot start again at all.
"""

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

Operation = Callable[[], None]

_MOST_WORKERS = 2  # each takes up to 14 MB, and more could take the process past 100 MB
_BLOCKS_IN_FLIGHT = 8  # keeps the workers fed, but stops a fast input from filling memory
# The first operations are kept for replay, so that the count can start again even on a pipe. One
# worker runs them all, so in a small input, keys that tie are met in input order.
_MOST_BYTES_KEPT, _OVERHEAD_OF_AN_OPERATION = 2**23, 500
_MOST_SECONDS_KEPT = 1  # applies with a window, where replayed lines count as new arrivals


class Counting:
    """Runs all of the counting in worker threads, where Ctrl-C cannot interrupt it halfway.

    If a method raises `StartAgain`, the caller must call `reset` and give the inputs again.
    """

    def __init__(self, query: Query, totals: Totals, advise: Callable[[str], None]) -> None:
        self._query, self._totals = query, totals
        self.records = Records(Context(query, advise, self._start_again), totals)
        self._workers = [
            ThreadPoolExecutor(1) for _ in range(min(process.usable_cores(), _MOST_WORKERS))
        ]
        self._scanners: dict[int, scanner.Scanner] = {}  # by worker
        self._in_flight: deque[Future[None]] = deque()
        self._previous_done, self._has_failed, self._blocks = _already_done(), False, 0
        # The operations to replay, or None once there have been too many to keep.
        self._kept: list[Operation] | None = []
        self._bytes_kept, self._first_block_at = 0, 0.0
        self._are_all_files = True

    def start(self, path: str, is_file: bool) -> None:
        self._are_all_files &= is_file
        self._run(functools.partial(self.records.start, path))

    def take(self, block: Block) -> None:
        self._bytes_kept += len(block.text) + _OVERHEAD_OF_AN_OPERATION
        self._first_block_at = self._first_block_at or time.monotonic()
        is_late = time.monotonic() - self._first_block_at > _MOST_SECONDS_KEPT
        if self._bytes_kept > _MOST_BYTES_KEPT or (is_late and self._totals.sketch.window):
            self._kept = None
        if self._kept is not None:
            self._run(lambda: self._count(block, 0, _already_done(), threading.Event()))
            return
        self._blocks += 1
        number, done = self._blocks % len(self._workers), threading.Event()
        work = self._workers[number].submit(self._count, block, number, self._previous_done, done)
        self._previous_done = done
        self._in_flight.append(work)
        if len(self._in_flight) > _BLOCKS_IN_FLIGHT:
            self._in_flight.popleft().result()

    def end(self) -> None:
        self._run(self.records.end)

    def check(self) -> None:
        """Raise any error from a worker now. Otherwise it would surface only with more input."""
        while self._in_flight and self._in_flight[0].done():
            self._in_flight.popleft().result()

    def catch_up(self) -> None:
        self._run(self.records.catch_up, is_kept=False)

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
        self, block: Block, worker: int, previous: threading.Event, done: threading.Event
    ) -> None:
        """Count one block. Its critical section starts when `previous` is set, and sets `done`."""
        try:
            if own_scanner := self._scanner_of(worker):
                own_scanner.scan(block, self.records.plan)
            previous.wait()
            if self._has_failed:
                return
            if block.too_long:
                self.records.note_too_long(block)
            if own_scanner:
                own_scanner.share_with(self.records)
            else:
                self.records.take(lines_in(block.text))
        except BaseException:
            previous.wait()
            self._has_failed = True
            raise
        finally:
            done.set()
        if own_scanner:
            own_scanner.commit()

    def _scanner_of(self, worker: int) -> scanner.Scanner | None:
        if scanner.IS_BUILT and worker not in self._scanners:
            self._scanners[worker] = scanner.Scanner(self._query, self._totals)
        return self._scanners.get(worker)

    def _run(self, operation: Operation, *, is_kept: bool = True) -> None:
        """Run one operation on the first worker, with no other under way, and wait for it."""
        self._wait_for_workers()
        self._in_flight.append(self._workers[0].submit(self._run_with_replay, operation, is_kept))
        self._wait_for_workers()

    def _run_with_replay(self, operation: Operation, is_kept: bool) -> None:
        operations = [operation]
        while True:
            try:
                for one in operations:
                    one()
                break
            except StartAgain:
                if self._kept is None:
                    raise
                self._forget_counts()
                operations = [*self._kept, operation]
        if self._kept is not None and is_kept:
            self._kept.append(operation)

    def _start_again(self) -> None:
        """Raise `StartAgain` if the input can be replayed or reread, and otherwise return."""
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
        """Wait for a no-op on each worker: Ctrl-C may have kept a task out of `_in_flight`."""
        for worker in self._workers[: self._blocks + 1]:
            worker.submit(int).result()


def _already_done() -> threading.Event:
    done = threading.Event()
    done.set()
    return done
