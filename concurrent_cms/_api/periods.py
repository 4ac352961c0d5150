"""Tracking the *period*, or `(start, end)` in time, that each of a `Reporter`'s reports covers."""

import contextlib
import math
import struct

from .._engines.protocol import Engine, now
from .._storage.roles import Role
from .questions import Period

_NOTE = struct.Struct("<d")


class Periods:
    """Each period starts where the last one ended.

    For a shared sketch, another process may make the next report. So the start is also stored as a
    *note* in the lock file of the reporter's `role`.
    """

    def __init__(self, engine: Engine, role: Role | None, interval: float) -> None:
        self._engine, self._role, self._interval = engine, role, interval
        self._start = math.nan
        # When the shared sketch was seen to be empty. No period starts at a note older than this.
        self._empty_at = -math.inf

    def _now(self) -> float:
        """Return NaN if the clock raises, since a sketch with no window can still be reported."""
        with contextlib.suppress(Exception):
            return float(now(self._engine))
        return math.nan

    def begin(self) -> None:
        if math.isnan(self._start):
            self.restart()
            with contextlib.suppress(Exception):  # the report will hit the same error, and log it
                if self._role is not None and not self._engine.total():
                    self._empty_at = self._start

    def restart(self) -> None:
        """Start the period now, because the counts so far are another process's to report."""
        self._start = self._now()

    def close(self) -> Period | None:
        """End and return the current period, and start the next. Return None if the clock fails."""
        start, end = self._noted_start(), self._now()
        if not math.isfinite(end):
            return None
        self._start_at(end)
        is_known = -math.inf < start <= end  # false if the clock has jumped back
        return start if is_known else end - self._interval, end

    def reopen(self, period: Period) -> None:
        """Undo `close` after a failed report, so that the next report covers its period too."""
        self._start_at(period[0])

    def _noted_start(self) -> float:
        with contextlib.suppress(OSError, struct.error):  # as when there is no note yet
            if self._role is not None:
                (noted,) = _NOTE.unpack(self._role.read_note(_NOTE.size))
                return max(float(noted), self._empty_at)
        return self._start

    def _start_at(self, moment: float) -> None:
        self._start, self._empty_at = moment, -math.inf
        try:
            if self._role is not None:
                self._role.write_note(_NOTE.pack(moment))
        except OSError:  # the note is stale, so stop using it
            self._role = None
