"""Divides a block's lines between the C scanner and the Python reader, `Records`.

The scanner counts ordinary lines by a plan from the reader, and *defers* the rest to the reader.
"""

import secrets
from typing import Any

from ..lines import Block, lines_in
from ..notes import Reason
from ..query import Query
from ..records import Records
from ..scan_plan import Plan
from ..totals import BYTES_AT_A_TIME, Totals, kept

try:
    from ._scan import Scan
except ImportError:  # there was no compiler, so Python reads every line
    IS_BUILT = False
else:
    IS_BUILT = True

# While the reader must see every line, it is given this many, and then twice as many each time.
_FIRST_BATCH = 2
_MOST_RESCANS = 8  # per block, or a header that kept changing would take quadratic time


class Scanner:
    """One worker's scanner. For each block, call `scan`, `share_with` and `commit` in order."""

    def __init__(self, query: Query, totals: Totals) -> None:
        self._query, self._totals, self._scan = query, totals, Scan(secrets.randbits(64))

    def scan(self, block: Block, plan: Plan | None) -> None:
        """Classify a block's lines. The plan may be stale, if earlier blocks are still unread."""
        self._text, self._plan = block.text, plan
        self._length = self._scan.read(plan, block.text, 0)

    def share_with(self, records: Records) -> None:
        """Give `records` the deferred lines, and rescan the rest whenever that changes the plan."""
        at, batch, rescans = 0, _FIRST_BATCH, 0
        while at < self._length:
            if records.may_skip and records.plan != self._plan and rescans < _MOST_RESCANS:
                self._plan, rescans = records.plan, rescans + 1
                self._scan.read(self._plan, self._text, at)
            if records.may_skip and records.plan == self._plan:
                (first, end), batch = self._scan.next_deferred(at), _FIRST_BATCH
                records.skip(first - at)
            else:
                first, end, batch = at, min(at + batch, self._length), 2 * batch
            if first < end:
                records.take(lines_in(self._text[slice(*self._scan.hand_over(first, end))]))
            at = end

    def commit(self) -> None:
        while not self._scan.commit():
            self.flush()

    def flush(self) -> None:
        while True:
            sums: tuple[list[Any], list[int], list[int]] = [], [], []
            self._totals.note(Reason.LEFT_OUT, self._scan.take(BYTES_AT_A_TIME, *sums))
            if not sums[0]:
                return
            self._totals.add(*self._matching(*sums))

    def _matching(self, keys: list[Any], amounts: list[int], lines: list[int]) -> list[list[Any]]:
        """Filter by the regex conditions, whose fields `plan_for` appended to each key."""
        conditions = [one for one in self._query.conditions if not isinstance(one.operand, str)]
        if not conditions:
            return [keys, amounts, lines]
        size, all_lines = len(self._query.keys) or 1, sum(lines)
        for at, condition in enumerate(conditions, size):
            holds = [condition.holds(key[at]) for key in keys]
            keys, amounts, lines = kept(holds, keys, amounts, lines)
        self._totals.note(Reason.LEFT_OUT, all_lines - sum(lines))
        return [[key[0] if size == 1 else key[:size] for key in keys], amounts, lines]
