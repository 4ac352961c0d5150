"""What telemetry and a window's upkeep cost: calls that hold the lock for more than one key."""

import statistics

from concurrent_cms import CountMinSketch
from concurrent_cms.integrations.prometheus import SketchCollector

from ..streams import zipf
from ..support import Clock
from .timing import Job, race, table


def _rotating(hot_count: int) -> Job:
    clock, keys = Clock(), zipf(300)
    sketch = CountMinSketch(1e-4, window=100, slices=100, counter_bits=16, clock=clock)

    def next_slice() -> None:
        clock.now += 1
        sketch.add("hot", hot_count)
        sketch.add_many(keys)

    for _ in range(101):
        next_slice()
    return Job(next_slice, 1)


def upkeep() -> None:
    clock, keys = Clock(), zipf(303_000)
    busy, long = (
        CountMinSketch(top=100, window=100, slices=100, clock=clock),
        CountMinSketch(top=10_000),
    )
    for start in range(0, len(keys), 3000):
        clock.now += 1
        busy.add_many(keys[start : start + 3000])
    long.add_many(keys)
    collector = SketchCollector(busy, "hits")
    times = race(
        {
            "`copy()`, with `top=100, slices=100`": Job(busy.copy, 1),
            "`top()` of the same": Job(busy.top, 1),
            "A Prometheus scrape of the same": Job(lambda: list(collector.collect()), 1),
            "`top()`, with `top=10000`": Job(long.top, 1),
            "A rotation and 300 adds": _rotating(1),
            "The same, with one saturated counter": _rotating(60_000),
        },
        11,
    )
    table(["Call", "ms"], [(name, statistics.median(t) / 1e6) for name, t in times.items()])
