"""Kills workers that hit, charge, refund and clear one shared limiter. `stress.kills` runs it.

Each worker has a key of its own. It notes what that has surely spent: less before a refund, and
more only after a hit. So whenever it dies, the limiter may say that it has spent no less.
"""

import logging
import random
import shutil
from collections.abc import MutableSequence
from pathlib import Path

from concurrent_cms import RateLimiter

from .support import SharedClock, kill_at_random, shared_numbers, start, wait_until

_WORKERS, _LIMIT = 2, 10**12


def _work(limiter: RateLimiter, key: int, spent: MutableSequence[int], clock: SharedClock) -> None:
    logging.disable(logging.WARNING)  # it is overfilled on purpose
    chance = random.Random()
    while True:
        call, cost = chance.random(), chance.randint(1, 9)
        if call < 0.4:
            limiter.hit(key, cost) if call < 0.2 else limiter.charge(key, cost)
            spent[key] += cost
        elif call < 0.7:
            cost = cost if call < 0.69 else _LIMIT
            spent[key] = max(spent[key] - cost, 0)
            limiter.refund(key, cost) if call < 0.69 else limiter.clear(key)
        else:  # others fill the table, and a rotation then has it swept
            stranger = chance.random()
            limiter.charge(stranger)
            limiter.clear(stranger)
            if key == 0 and call > 0.995:
                clock.now[0] = min(clock.now[0] + 6, 60)


def run_kills(kills: int, folder: Path) -> list[str]:
    """The faults that were found."""
    faults, chance = [], random.Random(kills)
    for _ in range(-(-kills // _WORKERS)):
        spent, clock = shared_numbers(_WORKERS), SharedClock()
        options = {"memory": 2**18, "strict": True, "shared": folder, "clock": clock}
        with RateLimiter(_LIMIT, **options) as limiter:
            workers = [start(_work, limiter, key, spent, clock) for key in range(_WORKERS)]
            wait_until(lambda: all(limiter.admitted.count_many(range(_WORKERS))))
            faults += ["a worker crashed"] * kill_at_random(workers, chance)
        with RateLimiter(_LIMIT, **options) as limiter:
            for key in range(_WORKERS):
                if _LIMIT - limiter.peek(key, 0).remaining < spent[key]:
                    faults.append("a refund was invented")
                limiter.clear(key)
                before = limiter.peek(key, 0).remaining
                if limiter.hit(key).remaining != before - 1:
                    faults.append("a later hit was free")
        shutil.rmtree(folder)
    return faults
