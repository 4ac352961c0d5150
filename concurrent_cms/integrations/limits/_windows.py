"""The three strategies of the `limits` package, with a sketch for each strategy and period.

`expiry` is that package's name for a limit's period, in seconds. An engine's `spending` gives the
current tick and a key's count in each slice, oldest first, less any that was forgiven.
"""

import contextlib
import itertools
import math
import numbers
import os
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from ..._api.count_min_sketch import CountMinSketch
from ..._api.crowding import CrowdingWatch
from ..._api.rate_limiter import sketch_for_limits
from ..._api.readable import engine_of
from ..._engines.protocol import Engine
from ..._model.checks import MAX_TOTAL, as_count, as_seconds
from ..._storage import folders
from ..._system import process

FIXED, MOVING, SLIDING = "fixed-window", "moving-window", "sliding-window-counter"
_SLICES = {FIXED: 1, MOVING: 10, SLIDING: 1}


class _Period(NamedTuple):
    sketch: CountMinSketch
    engine: Engine
    watch: CrowdingWatch


class Windows:
    def __init__(self, folder: str | None, memory: int, mode: int) -> None:
        self._folder, self._memory, self._mode = folder, memory, mode
        self._periods: dict[str, dict[float, _Period]] = {strategy: {} for strategy in _SLICES}
        if folder is not None:
            folders.make(folder, mode)  # so that a bad path fails at the start

    def __repr__(self) -> str:
        return f"<sketches of {self._memory:,} bytes, in {self._folder or 'this process'}>"

    def _period(self, strategy: str, expiry: float) -> _Period:
        period = self._periods[strategy].get(expiry) or self._open(strategy, expiry)
        period.watch.count_call()
        return period

    def _open(self, strategy: str, expiry: float) -> _Period:
        seconds = as_seconds(expiry, "a limit's period")
        name = f"{strategy}-{seconds!r}"
        shared = self._folder and os.path.join(self._folder, name, "")
        sketch = sketch_for_limits(
            self._memory, window=seconds, slices=_SLICES[strategy], shared=shared, mode=self._mode
        )
        engine = engine_of(sketch)
        engine.start_forgiving()
        watch = CrowdingWatch(engine, sketch.count_many, f"the cms:// {strategy} of {seconds:g} s")
        return self._periods[strategy].setdefault(expiry, _Period(sketch, engine, watch))

    def open_fixed_periods(self) -> list[float]:
        return list(self._periods[FIXED])

    def incr(self, key: str, expiry: float, amount: int) -> int:
        return self._period(FIXED, expiry).engine.add_to_slice(key, _whole(amount), None, None) or 0

    def fixed_window(self, key: str, expiry: float) -> tuple[int, float]:
        """The key's count in the current window, and the time at which that window ends."""
        tick, (_, count) = self._period(FIXED, expiry).engine.spending(key)
        return count, (tick + 1) * expiry if count else process.wall_time()

    def acquire_entry(self, key: str, limit: int, expiry: float, amount: int) -> bool:
        return (
            self._period(MOVING, expiry).engine.hit(key, _whole(amount), limit, True, True).allowed
        )

    def moving_window(self, key: str, limit: int, expiry: float) -> tuple[float, int]:
        """The window's start and the key's count.

        `limits` reports the start plus the period as the reset time. So the start is worked out
        backwards from the rotation at which the count will first fall.
        """
        tick, spending = self._period(MOVING, expiry).engine.spending(key)
        # The key's count now, and after each further rotation.
        outlook = list(itertools.accumulate(reversed(spending)))[::-1]
        count = min(outlook[0], limit)
        if not count:
            return process.wall_time() - expiry, 0
        rotations = sum(estimate >= count for estimate in outlook)
        return (tick + rotations) * expiry / _SLICES[MOVING] - expiry, count

    def acquire_sliding_entry(self, key: str, limit: int, expiry: float, amount: int) -> bool:
        engine, amount = self._period(SLIDING, expiry).engine, _whole(amount)
        while True:
            tick, (previous, current) = engine.spending(key)
            room = limit - math.floor(previous * _seconds_left(tick, expiry) / expiry)
            if current + amount > room:
                return False
            if engine.add_to_slice(key, amount, room, tick) is not None:
                return True  # otherwise retry: the window rotated, or others took the room

    def sliding_window(self, key: str, expiry: float) -> tuple[int, float, int, float]:
        tick, (previous, current) = self._period(SLIDING, expiry).engine.spending(key)
        left = _seconds_left(tick, expiry)
        return previous, left if previous else 0.0, current, left + expiry

    def clear(self, key: str, strategies: Iterable[str], expiry: float | None) -> None:
        """Forgive a key's whole count in the period `expiry`, or with None in every period."""
        for strategy in strategies:
            for seconds in self._periods_in_use(strategy):
                if expiry in (None, seconds):
                    period = self._period(strategy, seconds)
                    period.watch.note_forgiving(period.engine.forgive(key, MAX_TOTAL, None))

    def _periods_in_use(self, strategy: str) -> set[float]:
        """The periods that this process has opened, or that any worker has in the folder."""
        periods = set(self._periods[strategy].copy())
        for name in os.listdir(self._folder) if self._folder else ():
            with contextlib.suppress(ValueError):
                periods.add(float(name.partition(f"{strategy}-")[2]))
        return periods

    def reset(self) -> None:
        for periods in self._periods.values():
            for period in list(periods.values()):
                period.sketch.reset()
        for entry in os.scandir(self._folder) if self._folder else ():
            if entry.name.startswith(tuple(_SLICES)):  # other workers' periods too
                with contextlib.suppress(FileNotFoundError), CountMinSketch.attach(entry) as sketch:
                    sketch.reset()


def _whole(cost: float) -> int:
    """A cost rounded up to a whole number. The other storages of `limits` accept fractions."""
    if type(cost) is int and cost >= 0:
        return cost
    is_fraction = isinstance(cost, numbers.Real | Decimal) and 0 <= cost < math.inf
    return as_count(math.ceil(cost) if is_fraction else cost, "cost")


def _seconds_left(tick: int, expiry: float) -> float:
    return min(max((tick + 1) * expiry - process.wall_time(), 0.0), expiry)
