"""Kills workers that record into one shared `RequestStats`, and read it. `stress.kills` runs it.

Each worker has a key of its own, and notes how many of its calls have returned. Every request is a
slow error, so each measure must show that many, or one more.
"""

import random
import shutil
from collections.abc import MutableSequence
from pathlib import Path

from concurrent_cms import RequestStats

from .support import SharedClock, kill_at_random, shared_numbers, start, wait_until

_WORKERS, _SECONDS = 2, 2


def _work(
    stats: RequestStats, key: int, returned: MutableSequence[int], clock: SharedClock
) -> None:
    chance = random.Random()
    while True:
        stats.record(key, _SECONDS, error=True)
        returned[key] += 1
        if chance.random() < 0.002:
            stats.top(by="errors", last=60)
        if key == 0 and chance.random() < 0.002:
            clock.now[0] = min(clock.now[0] + 30, 300)


def run_kills(kills: int, folder: Path) -> list[str]:
    """The faults that were found."""
    faults, chance = [], random.Random(kills)
    for _ in range(-(-kills // _WORKERS)):
        returned, clock = shared_numbers(_WORKERS), SharedClock()
        options = {"memory": 2**18, "shared": folder, "clock": clock}
        with RequestStats(**options) as stats:
            workers = [start(_work, stats, key, returned, clock) for key in range(_WORKERS)]
            wait_until(lambda: all(returned))  # noqa: B023
            faults += ["a worker crashed"] * kill_at_random(workers, chance)
        with RequestStats(**options) as stats:
            rows = {row.key: row for row in stats.top(by="seconds")}
            for key, least in enumerate(returned):
                row = rows[key]
                counts = row.requests, row.errors, row.slow, row.seconds / _SECONDS
                if min(counts) < least:
                    faults.append("a request was lost")
                if max(counts) > least + 1:
                    faults.append("a request was doubled")
        shutil.rmtree(folder)
    return faults
