"""Warns when a limiter's memory is too small for its keys."""

import itertools
import logging
import math
import os
from collections.abc import Callable, Sequence

from .._atomic import Once
from .._engines.protocol import ReadOperations, now

logger = logging.getLogger("concurrent_cms")

_MOST_CROWDED, _SUSPICIOUS = 0.01, 0.003
# A request pays for each check, so a close look is spread over many.
_PROBES_AT_A_TIME, _PROBES_OF_A_CLOSE_LOOK, _CALLS_BETWEEN = 16, 8192, 8


class _WarningEachPeriod:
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
    """It asks about keys that cannot have been seen, which is far quicker than reading tables."""

    def __init__(
        self, engine: ReadOperations, count_many: Callable[[memoryview], Sequence[int]], name: str
    ) -> None:
        self._count_many, self._name = count_many, name
        self._crowded, self._full = _WarningEachPeriod(engine), _WarningEachPeriod(engine)
        self._calls = itertools.count()  # which threads can advance with no lock
        self._next_check = self._interval = max(256, engine.options.width // 8)
        self._look = 0, 0  # its probes so far, and those above zero; a lost update does no harm

    def count_call(self) -> None:
        if (calls := next(self._calls)) >= self._next_check:
            self._next_check = calls + 1 + self.check()

    def check(self) -> int:
        """Returns how many calls may pass before the next check."""
        if not self._crowded.is_due():
            return self._interval
        found = self._count_many(memoryview(os.urandom(8 * _PROBES_AT_A_TIME)).cast("Q"))
        probes, above_zero = self._look
        probes, above_zero = probes + len(found), above_zero + len(found) - found.count(0)
        if probes < _PROBES_OF_A_CLOSE_LOOK and above_zero / probes > _SUSPICIOUS:
            self._look = probes, above_zero
            return _CALLS_BETWEEN
        self._look = 0, 0
        if above_zero / probes > _MOST_CROWDED:
            self._crowded.give(
                "%s has too many keys for its memory: %.0f%% of new keys start above zero, and may "
                "be refused early",
                self._name,
                100 * above_zero / probes,
            )
        return self._interval

    def note_forgiving(self, had_room: bool) -> bool:
        if not had_room:
            self._full.give(
                "%s has no room to clear or refund a key, which stays charged", self._name
            )
        return had_room
