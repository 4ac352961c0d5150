"""Whether a key's rate has risen by more than chance explains."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

# Chance gets this far once in 300,000 tries, so even thousands of steady keys give no riser.
_STANDARD_DEVIATIONS = 4.5


class Spans(NamedTuple):
    """The lengths of a window's two parts, in slices."""

    recent: float
    earlier: int
    surely_earlier: float  # in which the sketch was counting

    @classmethod
    def of(cls, recent: float, earlier_totals: Sequence[int]) -> Self:
        """The totals are each slice's, oldest first."""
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
