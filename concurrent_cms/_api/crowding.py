"""Warns when a limiter is *crowded*: it has so many keys that new ones start above zero."""

import itertools
import logging
import math
import os
from collections.abc import Callable, Sequence

from .._atomic import Once
from .._engines.protocol import ReadOperations, now

logger = logging.getLogger("concurrent_cms")

# Shares of probes whose estimate is above zero. Sampling goes on while the share is above
# `_SUSPICIOUS`, and a warning is logged if it ends above `_MOST_CROWDED`.
_MOST_CROWDED, _SUSPICIOUS = 0.01, 0.003
# Each check delays a request, so a full sample is spread over many small checks.
_PROBES_AT_A_TIME, _PROBES_IN_A_FULL_SAMPLE, _CALLS_BETWEEN = 16, 8192, 8


class _ThrottledWarning:
    """A warning that is logged at most once in each of the limiter's periods."""

    def __init__(self, engine: ReadOperations) -> None:
        self._engine, self._last = engine, (-math.inf, Once())

    def is_due(self) -> bool:
        return self._next_if_due() is not None

    def _next_if_due(self) -> Once | None:
        warned_at, next_warning = self._last
        is_due = abs(now(self._engine) - warned_at) >= (self._engine.options.window or 0)
        return next_warning if is_due else None

    def give(self, message: str, *arguments: object) -> None:
        if (warning := self._next_if_due()) and warning.is_first():
            self._last = now(self._engine), Once()
            logger.warning(f"{message}; give it a larger memory=", *arguments)


class CrowdingWatch:
    """Measures crowding with *probes*: random keys, whose estimates can only be error.

    That is far quicker than scanning the tables.
    """

    def __init__(
        self, engine: ReadOperations, count_many: Callable[[memoryview], Sequence[int]], name: str
    ) -> None:
        self._count_many, self._name = count_many, name
        self._crowded, self._full = _ThrottledWarning(engine), _ThrottledWarning(engine)
        self._calls = itertools.count()  # threads can advance it with no lock
        self._next_check = self._interval = max(256, engine.options.width // 8)
        # The probes so far, and how many were above zero. A lost update does no harm.
        self._sample = 0, 0

    def count_call(self) -> None:
        if (calls := next(self._calls)) >= self._next_check:
            self._next_check = calls + 1 + self.check()

    def check(self) -> int:
        """Take a few probes, and return how many calls may pass before the next check."""
        if not self._crowded.is_due():
            return self._interval
        found = self._count_many(memoryview(os.urandom(8 * _PROBES_AT_A_TIME)).cast("Q"))
        probes, above_zero = self._sample
        probes, above_zero = probes + len(found), above_zero + len(found) - found.count(0)
        if probes < _PROBES_IN_A_FULL_SAMPLE and above_zero / probes > _SUSPICIOUS:
            self._sample = probes, above_zero
            return _CALLS_BETWEEN
        self._sample = 0, 0
        if above_zero / probes > _MOST_CROWDED:
            self._crowded.give(
                "%s has too many keys for its memory: %.0f%% of new keys start above zero, and may "
                "be refused early",
                self._name,
                100 * above_zero / probes,
            )
        return self._interval

    def note_forgiving(self, had_room: bool) -> bool:
        """Warn if the table of refunds had no room for a clear or a refund. Return `had_room`."""
        if not had_room:
            self._full.give(
                "%s has no room to clear or refund a key, which stays charged", self._name
            )
        return had_room
