"""The time that each of a `Reporter`'s reports covers."""

import contextlib
import math
import struct

from .._engines.protocol import Engine, now
from .._storage.roles import Role
from .questions import Period

_NOTE = struct.Struct("<d")


class Periods:
    """Each starts where the last ended. For a shared file, that is noted in the role's own file."""

    def __init__(self, engine: Engine, role: Role | None, interval: float) -> None:
        self._engine, self._role, self._interval = engine, role, interval
        self._start = math.nan
        self._empty_at = -math.inf  # when a shared file was seen empty; it overrides an older note

    def _now(self) -> float:
        """A sketch with no window can be reported even if its clock is broken."""
        with contextlib.suppress(Exception):
            return float(now(self._engine))
        return math.nan

    def begin(self) -> None:
        if math.isnan(self._start):
            self.restart()
            with contextlib.suppress(Exception):  # the report will meet it too, and log it
                if self._role is not None and not self._engine.total():
                    self._empty_at = self._start

    def restart(self) -> None:
        """The counts so far are another process's to report."""
        self._start = self._now()

    def close(self) -> Period | None:
        """End the current period, and start the next."""
        start, end = self._noted_start(), self._now()
        if not math.isfinite(end):
            return None
        self._start_at(end)
        is_known = -math.inf < start <= end  # not if the clock has stepped back
        return start if is_known else end - self._interval, end

    def reopen(self, period: Period) -> None:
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
        except OSError:  # the note is now out of date
            self._role = None
