"""Reading a window's clock, and warning of a `clock=` that goes to and fro."""

import logging
import math
import weakref

from .._atomic import Once
from .._model.options import Clock, Options
from .._system import process

logger = logging.getLogger("concurrent_cms")

# One tick is what threads and processes see of each other at a slice's edge.
SMALLEST_JUMP = 2

# By the clock's id, since a copy, a limiter or a `RedisSketch` gives one clock to several engines.
_warnings: "weakref.WeakValueDictionary[int, Once]" = weakref.WeakValueDictionary()


class ClockReader:
    """A ring remembers one step back, so a second soon after it can expire counts early."""

    def __init__(self, options: Options, clock: Clock | None) -> None:
        self._options, self._clock = options, clock
        self._ticks = -math.inf, -math.inf  # the newest, and the one that it last stepped back from

    def position(self) -> float:
        if self._clock is None:
            return self._options.position_at(process.wall_time())
        ticks = self._ticks  # first, or another thread's later reading would look like a step back
        position = self._options.position_at(self._clock())
        if not ticks[0] - 1 <= position < ticks[0] + 1 and self._ticks is ticks:
            self._follow(math.floor(position), *ticks)
        return position

    def _follow(self, tick: int, newest: float, stepped_from: float) -> None:
        if newest - tick < SMALLEST_JUMP:
            self._ticks = tick, stepped_from
            return
        self._ticks = tick + 1, newest
        if tick > stepped_from + 2 * self._options.slices:  # the last step is long past
            return
        self._warning = _warnings.setdefault(id(self._clock), Once())  # held, so its entry stays
        if self._warning.is_first():
            logger.warning(
                "the clock= of a %g-second window goes to and fro, so counts may expire early; "
                "have it return the latest time that it has seen, as in latest = max(latest, now)",
                self._options.window,
            )
