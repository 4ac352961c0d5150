"""Reads a window's clock, and warns of a `clock=` option that keeps stepping back."""

import logging
import math
import weakref

from .._atomic import Once
from .._model.options import Clock, Options
from .._system import process

logger = logging.getLogger("concurrent_cms")

# The fewest ticks that count as a jump of the clock. At the edge of a slice, the readings of two
# threads or processes can differ by one tick on a clock that is running normally.
SMALLEST_JUMP = 2

# One warning for each clock, keyed by its id, since a copy, a limiter or a `RedisSketch` gives the
# same clock to several engines.
_warnings: "weakref.WeakValueDictionary[int, Once]" = weakref.WeakValueDictionary()


class ClockReader:
    """Reads the clock, and warns if a user's clock steps back twice in quick succession.

    A window remembers only the latest step back, so a second step can expire counts early.
    locked/timeline.py has the rule.
    """

    def __init__(self, options: Options, clock: Clock | None) -> None:
        self._options, self._clock = options, clock
        # The newest tick, and the tick from which the clock last stepped back.
        self._ticks = -math.inf, -math.inf

    def slice_time(self) -> float:
        """The time in slices. Rounded down, it is the current tick."""
        if self._clock is None:
            return self._options.slice_time_at(process.wall_time())
        # Read before the clock, or another thread's later reading would look like a step back.
        ticks = self._ticks
        slice_time = self._options.slice_time_at(self._clock())
        if not ticks[0] - 1 <= slice_time < ticks[0] + 1 and self._ticks is ticks:
            self._follow(math.floor(slice_time), *ticks)
        return slice_time

    def _follow(self, tick: int, newest: float, stepped_from: float) -> None:
        if newest - tick < SMALLEST_JUMP:
            self._ticks = tick, stepped_from
            return
        self._ticks = tick + 1, newest
        if tick > stepped_from + 2 * self._options.slices:  # the last step is long past
            return
        # The dictionary is weak, so this reference is what keeps the entry alive.
        self._warning = _warnings.setdefault(id(self._clock), Once())
        if self._warning.is_first():
            logger.warning(
                "the clock= of a %g-second window goes to and fro, so counts may expire early; "
                "have it return the latest time that it has seen, as in latest = max(latest, now)",
                self._options.window,
            )
