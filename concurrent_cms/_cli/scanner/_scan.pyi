from typing import Self, final

from ..query import Key
from ..scan_plan import Plan

@final
class Scan:
    """The scan of one block, and the sums of earlier blocks. It is not thread-safe."""

    def __new__(cls, seed: int, /) -> Self: ...
    def read(self, plan: Plan | None, block: bytes, first: int, /) -> int:
        """Classify the lines from number `first` on, and return the block's number of lines."""
    def next_deferred(self, first: int, /) -> tuple[int, int]:
        """The next range of lines to defer to Python. With none, both numbers are the end."""
    def hand_over(self, first: int, end: int, /) -> tuple[int, int]:
        """Leave these lines uncounted, and return their range of bytes in the block."""
    def commit(self) -> bool:
        """Sum the lines that were not handed over. If False, `take` the sums and call it again."""
    def take(self, room: int, keys: list[Key], amounts: list[int], lines: list[int], /) -> int:
        """Move about `room` bytes of sums to the lists. Returns how many lines failed `--where`."""
