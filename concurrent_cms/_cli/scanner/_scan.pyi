from typing import Self, final

from ..query import Key
from ..scan_plan import Plan

@final
class Scan:
    """One block of lines, and the sums of those before it. One thread at a time may use each."""

    def __new__(cls, seed: int, /) -> Self: ...
    def read(self, plan: Plan | None, block: bytes, first: int, /) -> int:
        """Judge the lines from number `first` on, and give how many the block has in all."""
    def next_doubts(self, first: int, /) -> tuple[int, int]:
        """Where the next run of lines in doubt starts and ends. With none, both are the end."""
    def hand_over(self, first: int, end: int, /) -> tuple[int, int]:
        """Leave these lines uncounted, and give where they start and end in the block."""
    def commit(self) -> bool:
        """Sum the other lines. If it is false, take the sums and call it again."""
    def take(self, room: int, keys: list[Key], amounts: list[int], lines: list[int], /) -> int:
        """Move about `room` bytes of sums to the lists, and give the lines left out."""
