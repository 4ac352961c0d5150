"""How a ring of slices follows a clock that may step back, and may later return.

- Forwards, the ring rotates once for each tick, and each rotation expires the oldest slice.
- After a step back, it goes on from the new time without rotating, and remembers the step.
- The first jump forwards that is as long as the step may be the clock's return. So it rotates by
  that much less, and by a little less again, for time that passed unseen as the clock stepped.

An idle spell can look just like a return. It then keeps counts longer, once, and by a known amount.
"""

from ..._model.options import FIRST_TICK
from ..clocks import SMALLEST_JUMP


class Timeline:
    def __init__(self, slices: int, newest: int = FIRST_TICK) -> None:
        self._slices, self._grace = slices, max(slices - 3, 2)
        self.newest = newest  # the newest slice's tick
        self._step = 0  # how far that was set back, until the clock returns
        self._ticks_since_step = 0  # the step

    def follow(self, tick: int) -> int:
        """Take in a reading, and say how many times to rotate."""
        jump = tick - self.newest
        if jump <= -SMALLEST_JUMP:
            # One ahead, so that a whole slice passes before the next rotation.
            self.newest, self._step, self._ticks_since_step = tick + 1, -jump - 1, 0
        if jump <= 0:
            return 0
        if self._may_be_correction(jump):
            return self._follow_correction(tick, jump - self._step)
        corrects_shortest_step = self._step == 1 and not self._ticks_since_step
        self.newest, self._ticks_since_step = tick, self._ticks_since_step + jump
        return 0 if corrects_shortest_step else jump

    def _may_be_correction(self, jump: float) -> bool:
        return self._step > 0 and jump >= max(self._step - 1, SMALLEST_JUMP)

    def _follow_correction(self, tick: int, beyond_step: int) -> int:
        self._step = 0
        if beyond_step <= 0 and not self._ticks_since_step:  # still in the slice that it left
            self.newest = tick - beyond_step
            return 0
        self.newest = tick + 1
        # At least one since the step, or a clock that goes to and fro would expire nothing.
        return max(beyond_step - self._grace, 0 if self._ticks_since_step else 1)

    def delay(self, until: float) -> int:
        """The slices to add to a wait that ends at this position, if it could pass for a return."""
        is_recent = self._step > 0 and self._ticks_since_step <= self._slices
        if is_recent and (self._step == 1 or self._may_be_correction(until + 1 - self.newest)):
            return self._step + self._grace + 2
        return 0
