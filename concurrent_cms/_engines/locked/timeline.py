"""Decides how many slices expire when the clock moves, even if it moves backwards.

A window is a ring of slices, and the clock is read in ticks, one for each slice. Normally the ring
rotates once for each tick that passes, and each rotation expires the oldest slice.

When the clock steps back, nothing expires. The ring carries on from the new time, and remembers how
big the step was. If the clock later jumps forwards by about that much or more, we assume that
somebody has put it right. That jump is a *correction*, not time that has passed, so the ring does
not rotate for it. It rotates only by what is left after taking off the step and a grace period.

With 10 slices, and so a grace period of 7 ticks:

    Reading   Seen as                     Rotations
    100, 101  time passing                1 each
    41        a step back                 0
    42, 43    time passing                0, then 1
    103       the correction              0
    104, 105  time passing                0, then 1

After a step back, and after a correction that does not simply undo it, the ring waits an extra
tick, so that its newest slice is not cut short. A *step* is how far the ring was set back, which is
therefore one tick less than the clock fell. A fall of one tick is ignored.

A long pause between calls looks just like a correction. Counts then expire late rather than early,
and only once, because a correction makes the ring forget the step. Only the latest step is
remembered. The native core/slices/window.c follows the same rule.
"""

from ..._model.options import FIRST_TICK
from ..clocks import SMALLEST_JUMP


class Timeline:
    def __init__(self, slices: int, newest: int = FIRST_TICK) -> None:
        # A step is measured between two calls, so any time that passed between them makes it look
        # smaller than its correction. The grace period allows for that. It is the longest that
        # lets no count outlive two windows plus the step, but at least one tick for the slice
        # boundary on each side of the step.
        self._slices, self._grace = slices, max(slices - 3, 2)
        self.newest = newest  # the newest slice's tick
        self._step = 0  # how many ticks `newest` was set back; 0 once that is corrected
        self._ticks_since_step = 0

    def follow(self, tick: int) -> int:
        """Move to the clock's latest reading, and return how many times the ring must rotate."""
        jump = tick - self.newest
        if jump <= -SMALLEST_JUMP:
            # A step back. `newest` is set one tick ahead, which makes the ring wait the extra tick.
            self.newest, self._step, self._ticks_since_step = tick + 1, -jump - 1, 0
        if jump <= 0:
            return 0
        if self._may_be_correction(jump):
            return self._follow_correction(tick, jump - self._step)
        # After a step of 1, which is a fall of two ticks, the correction looks like an ordinary
        # tick. So the first tick after such a step expires nothing.
        corrects_shortest_step = self._step == 1 and not self._ticks_since_step
        self.newest, self._ticks_since_step = tick, self._ticks_since_step + jump
        return 0 if corrects_shortest_step else jump

    def _may_be_correction(self, jump: float) -> bool:
        """Readings are rounded down to ticks, so a correction may measure one tick short."""
        return self._step > 0 and jump >= max(self._step - 1, SMALLEST_JUMP)

    def _follow_correction(self, tick: int, beyond_step: int) -> int:
        self._step = 0
        # If the ring has not moved since the step, and the clock is no later than it was before,
        # simply undo the step.
        if beyond_step <= 0 and not self._ticks_since_step:
            self.newest = tick - beyond_step
            return 0
        self.newest = tick + 1
        # Rotate at least once between a step and its correction. Otherwise a clock that keeps
        # jumping back and forth would never expire anything.
        return max(beyond_step - self._grace, 0 if self._ticks_since_step else 1)

    def delay(self, until: float) -> int:
        """How many slices to add to a limiter's wait that ends at `until`, a time in slices.

        If nobody calls during the wait, the next reading may be taken for a correction, and the
        ring would not rotate as promised. For one window after a step, waits allow for that.
        """
        is_recent = self._step > 0 and self._ticks_since_step <= self._slices
        if is_recent and (self._step == 1 or self._may_be_correction(until + 1 - self.newest)):
            return self._step + self._grace + 2
        return 0
