"""Whether a key's rate has risen by more than chance explains."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

# Chance exceeds this once in 300,000 tests, so even among thousands of steady keys a false rise is
# rare.
_STANDARD_DEVIATIONS = 4.5


class Spans(NamedTuple):
    """The lengths, in slices, of a window's recent part and of the earlier part before it."""

    recent: float
    earlier: int
    surely_earlier: float  # how much of `earlier` the sketch is judged to have been counting

    @classmethod
    def of(cls, recent: float, earlier_totals: Sequence[int]) -> Self:
        """`earlier_totals` has the total of each earlier slice, oldest first."""
        start = next((number for number, total in enumerate(earlier_totals) if total), 0)
        oldest, *others = earlier_totals[start:]
        # Counting may have begun partway through the oldest slice. Its total shows how far.
        share = min(1, oldest * len(others) / sum(others)) if any(others) else 1
        return cls(recent, 1 + len(others), share + len(others))

    def is_beyond_chance(self, recent: float, earlier: float) -> bool:
        """The likelihood-ratio test of whether two Poisson counts have one rate."""
        rate = (recent + earlier) / (self.recent + self.surely_earlier)
        if recent <= rate * self.recent:
            return False
        deviance = 2 * sum(
            count * math.log(count / (rate * span))
            for count, span in ((recent, self.recent), (earlier, self.surely_earlier))
            if count
        )
        return deviance > _STANDARD_DEVIATIONS**2
