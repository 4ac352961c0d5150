"""Warns when so many keys share a limiter's counters that new ones start above zero."""

import logging
import math
import os
from collections.abc import Callable, Sequence

from .._atomic import Once
from .._engines.protocol import WindowSteps, now

logger = logging.getLogger("concurrent_cms")

_MOST_CROWDED, _SUSPICIOUS = 0.01, 0.003
_FIRST_PROBES, _FURTHER_PROBES = 512, 8192


class CrowdingWatch:
    """It asks about keys that cannot have been seen, which is far quicker than reading tables."""

    def __init__(
        self, steps: WindowSteps, count_many: Callable[[memoryview], Sequence[int]], name: str
    ) -> None:
        self._steps, self._count_many, self._name = steps, count_many, name
        self._warned_at, self._next_warning = -math.inf, Once()
        self._calls_left = self._interval = max(256, steps.options.width // 8)

    def count_call(self) -> None:
        self._calls_left -= 1
        if self._calls_left < 0:
            self._calls_left = self.check()

    def check(self) -> int:
        """Returns how many calls may pass before the next check."""
        moment, warning = now(self._steps), self._next_warning  # before the time of the last
        if not self._has_warned(moment) and self._share_above_zero(_FIRST_PROBES) > _SUSPICIOUS:
            self._look_closely(moment, warning)
        return self._interval

    def _look_closely(self, moment: float, warning: Once) -> None:
        share = self._share_above_zero(_FURTHER_PROBES)
        if share > _MOST_CROWDED and warning.is_first():
            self._warned_at = moment
            self._next_warning = Once()
            logger.warning(
                "%s has too many keys for its memory: %.0f%% of new keys start above zero, and may "
                "be refused early; give it a larger memory=",
                self._name,
                100 * share,
            )

    def _has_warned(self, moment: float) -> bool:
        return abs(moment - self._warned_at) < (self._steps.options.window or 0)

    def _share_above_zero(self, probes: int) -> float:
        return 1 - self._count_many(memoryview(os.urandom(8 * probes)).cast("Q")).count(0) / probes
