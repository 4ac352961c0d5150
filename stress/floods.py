"""A `RequestStats` that has seen a stream under a flood of one-off keys, beside exact counts."""

import random
from collections import Counter
from typing import Any, NamedTuple

from concurrent_cms import RequestStats, Row

from .support import Clock

SMALL_TENANTS = [f"small-{number}" for number in range(200)]
FAILING_TENANT = SMALL_TENANTS[0]
_SMALL_REQUESTS, _FAILURES, _OTHER_ERRORS = 50, 40, 200


class Flooded(NamedTuple):
    stats: RequestStats
    requests: Counter[str]  # of all but the one-off keys
    seconds: Counter[str]

    def excess(self, row: Row) -> tuple[float, float]:
        """By what share its requests and its time are too high."""
        return row.requests / self.requests[row.key] - 1, row.seconds / self.seconds[row.key] - 1


def flooded(keys: list[str], flood: int, seed: int = 0, **options: Any) -> Flooded:
    """All is spread evenly over one window. Times are log-normal, with a median of 30 ms."""
    chance, clock, slices = random.Random(seed), Clock(0), 10
    stats = RequestStats(**{"clock": clock, **options})
    requests, seconds = Counter(keys), Counter[Any]()
    times = [round(chance.lognormvariate(-3.5, 0.8), 6) for _ in range(10_000)]
    requests.update(SMALL_TENANTS * _SMALL_REQUESTS)
    failure_rate = _OTHER_ERRORS / (len(keys) + flood)
    for number in range(slices):
        clock.now = 30 * number + 29
        events: list[Any] = [
            *keys[len(keys) * number // slices : len(keys) * (number + 1) // slices],
            *range(flood * number // slices, flood * (number + 1) // slices),
            *SMALL_TENANTS * (_SMALL_REQUESTS // slices),
        ]
        chance.shuffle(events)
        failures = iter(range(_FAILURES // slices, -_SMALL_REQUESTS, -1))
        for key, took in zip(events, chance.choices(times, k=len(events)), strict=True):
            failed = next(failures) > 0 if key is FAILING_TENANT else chance.random() < failure_rate
            stats.record(key, took, error=failed)
            if type(key) is str:
                seconds[key] += took
    return Flooded(stats, requests, seconds)
