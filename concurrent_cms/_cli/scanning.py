"""The quick way for one numbered field or the whole line: in C, on several cores."""

import os
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

from .._api import internal
from .lines import Block
from .query import Query
from .totals import KEYS_AT_A_TIME, Totals

_MOST_WORKERS = 4  # one thread reads for them all, and each takes 10 MiB
_BLOCKS_IN_FLIGHT = 8
_BYTES_FOR_ONE_WORKER = 2**23  # in a small input, keys that tie are then met in their order


class Scanner:
    """All of the counting is done by workers, where Ctrl-C cannot cut it short."""

    def __init__(self, field: int, totals: Totals) -> None:
        has_affinity = hasattr(os, "sched_getaffinity")
        cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
        self._workers = [
            (ThreadPoolExecutor(1), internal.field_sums(field))
            for _ in range(min(cores, _MOST_WORKERS))
        ]
        self._totals, self._bytes, self._blocks = totals, 0, 0
        self._in_flight: deque[Future[None]] = deque()

    @classmethod
    def for_query(cls, query: Query, totals: Totals) -> Self | None:
        """None if it asks for more, or there is no extension."""
        (field, *more) = query.keys or [0]
        asks_more = more or query.patterns or query.fields != query.keys or query.has_header
        if asks_more or isinstance(field, str) or internal.field_sums(field) is None:
            return None
        return cls(field, totals)

    def take(self, block: Block) -> None:
        self._bytes += block.size
        self._blocks += self._bytes > _BYTES_FOR_ONE_WORKER
        worker, sums = self._workers[self._blocks % len(self._workers)]
        self._in_flight.append(worker.submit(self._count, sums, block))
        if len(self._in_flight) > _BLOCKS_IN_FLIGHT:
            self._in_flight.popleft().result()

    def flush(self) -> None:
        in_use = self._workers[: self._blocks + 1]
        self._in_flight += [worker.submit(self._empty, sums) for worker, sums in in_use]
        while self._in_flight:
            self._in_flight[0].result()
            self._in_flight.popleft()

    def close(self) -> None:
        for worker, _ in self._workers:
            worker.shutdown()

    def _count(self, sums: Any, block: Block) -> None:
        for text, start, stop in block.spans:
            while (start := sums.feed(text, start, stop)) < stop:
                self._empty(sums)

    def _empty(self, sums: Any) -> None:
        while True:
            keys, counts, without_key = sums.take(KEYS_AT_A_TIME)
            self._totals.add(keys, counts, sum(counts), without_key)
            if len(keys) < KEYS_AT_A_TIME:
                return
