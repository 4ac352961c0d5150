"""`RequestStats` beside a labelled histogram: its speed, its size, and its accuracy in a flood."""

import functools
import itertools
import os
import random
import statistics
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

from prometheus_client import CollectorRegistry, Histogram, generate_latest, multiprocess

from concurrent_cms import RequestStats
from concurrent_cms._api import request_stats
from concurrent_cms.integrations.prometheus import SketchCollector

from .. import floods
from ..support import Clock, resident_bytes
from .timing import Job, in_a_new_process, looping, race, ratio, table

Streams = dict[str, list[str]]
_MANY_KEYS = 100_000
_SCRAPES = {}, {"last": 60, "rising": 60}, {"last": 240, "rising": 240}, {"top": 100}


def stats_in_use(folder: str, keys: Sequence[str], flood: int = 0) -> RequestStats:
    """Shared, on the wall clock, and with requests in every slice. 2% fail, and 1% are slow."""
    chance, clock, stream = random.Random(0), Clock(time.time() - 330), itertools.cycle(keys)
    with RequestStats(shared=folder, clock=clock) as past:
        while clock.now + 30 < time.time():
            clock.now += 30
            one_offs = (f"{clock.now} {number}" for number in range(flood // 11))
            for key in itertools.chain(itertools.islice(stream, 10_000), one_offs):
                past.record(key, chance.lognormvariate(-3, 1.3), error=chance.random() < 0.02)
    return RequestStats(shared=folder)


def _scrape(stats: RequestStats, options: dict[str, Any]) -> Job:
    registry = CollectorRegistry()
    registry.register(SketchCollector(stats, "tenants", **options))
    return Job(functools.partial(generate_latest, registry), 1)


def _histogram() -> Histogram:
    return Histogram("seconds", "The time of requests.", ["key"], registry=None)


def _race_a_histogram(keys: list[str], folder: str) -> dict[str, list[float]]:
    stats, some = stats_in_use(folder, keys), keys[:20_000]
    return race(
        {
            "ours": looping(stats, "sketch.record(key, 0.03)", some),
            "bad": looping(stats, "sketch.record(key, 2.0, error=True)", some),
            "theirs": looping(_histogram(), "sketch.labels(key).observe(0.03)", some),
        }
    )


def _size_after_many_keys(is_ours: bool, folder: str) -> tuple[str, float, float]:
    """Series, and the MB of memory and of files. Every key makes five requests."""
    before = resident_bytes()
    counter: Any = RequestStats(shared=folder) if is_ours else _histogram()
    for _, number in itertools.product(range(5), range(_MANY_KEYS)):
        key = f"tenant-{number}"
        counter.record(key, 0.03) if is_ours else counter.labels(key).observe(0.03)
    growth, files = resident_bytes() - before, Path(folder).rglob("*")
    if is_ours:
        counter = SketchCollector(counter, "tenants")
    elif "PROMETHEUS_MULTIPROC_DIR" in os.environ:
        counter = multiprocess.MultiProcessCollector(None)
    series = sum(len(metric.samples) for metric in counter.collect())
    return f"{series:,}", growth / 1e6, sum(f.stat().st_size for f in files if f.is_file()) / 1e6


def _in_a_process(measure: Any, *arguments: object, multiprocess_mode: bool = False) -> Any:
    """`prometheus_client` chooses its mode as it is imported. The last argument is a new folder."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ):
        if multiprocess_mode:
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
        return in_a_new_process(measure, *arguments, folder)


def recording(streams: Streams) -> None:
    """On the shortest stream."""
    keys, rows = min(streams.values(), key=len), []
    for name, mode in ("`Histogram.labels(key).observe`", False), ("In multiprocess mode", True):
        times = _in_a_process(_race_a_histogram, keys, multiprocess_mode=mode)
        speed = {who: (statistics.median(t), ratio(t, times["ours"])) for who, t in times.items()}
        if not mode:
            size = _in_a_process(_size_after_many_keys, True)
            rows.append(("A shared `record`", *speed["ours"], *size))
            rows.append(("The same, of a slow error", *speed["bad"], "", "", ""))
        else:
            rows.append(("`record`, in the next row's process", *speed["ours"], "", "", ""))
        size = _in_a_process(_size_after_many_keys, False, multiprocess_mode=mode)
        rows.append((name, *speed["theirs"], *size))
    table(["One request", "ns", "Time ÷ `record`'s", "Series", "Memory, MB", "Files, MB"], rows)


def scrapes(streams: Streams) -> None:
    """From the collector to the text that Prometheus is sent."""
    keys, columns = min(streams.values(), key=len), []
    asked = {", ".join(f"`{word}={n}`" for word, n in one.items()): one for one in _SCRAPES}
    for flood in 0, 10**6:
        with tempfile.TemporaryDirectory() as folder, stats_in_use(folder, keys, flood) as stats:
            times = race({name: _scrape(stats, options) for name, options in asked.items()})
            columns.append([statistics.median(series) / 1e6 for series in times.values()])
    rows = zip((name or "Defaults" for name in asked), *columns, strict=True)
    table(["A scrape, ms", "The trace", "With a million one-off keys"], rows)


def _flood_row(keys: list[str], flood: int, mebibytes: int) -> list[object]:
    seen = floods.flooded(keys, flood, memory=mebibytes << 20)
    listed = [*seen.stats.top(by="requests"), *seen.stats.top(by="seconds")]
    small = [max(seen.excess(seen.stats.row(key))) for key in floods.SMALL_TENANTS]
    reading = request_stats.read(seen.stats)
    return [
        reading.noise("requests"),
        f"{max(0, *(max(seen.excess(row)) for row in listed)):.2%}",
        f"{sum(share <= 0.01 for share in small) / len(small):.0%}",
        f"{max(0, *small):.1%}",
        "Yes" if seen.stats.top(1, by="errors")[0].key == floods.FAILING_TENANT else "No",
        sum(type(row.key) is int for row in reading.leaders_of_all(20)),
    ]


def _megabytes_by_keys() -> list[float]:
    before, stats, sizes = resident_bytes(), RequestStats(clock=(clock := Clock(0))), []
    for start, end in itertools.pairwise([0, 10**6, 10**7]):
        for key in range(start, end):
            clock.now = key * 330 / 10**6
            stats.record(key, 2.0, error=True)
        sizes.append((resident_bytes() - before) / 1e6)
    return sizes


def stats_in_a_flood(streams: Streams) -> None:
    """A row is off by the more of its requests and its time."""
    shortest = min(streams, key=lambda name: len(streams[name]))
    cases = [(name, 10**6, 16) for name in streams]
    cases += [(shortest, 10**5, 16), (shortest, 10**7, 16), (shortest, 10**7, 160)]
    rows = [(name, f"{n:,}", size, *_flood_row(streams[name], n, size)) for name, n, size in cases]
    heads = ["Noise", "Worst top row", "Small rows within 1%", "Worst small row"]
    heads += ["The failing one leads", "One-off series"]
    table(["Trace", "One-off keys", "MiB", *heads], rows)
    sizes = in_a_new_process(_megabytes_by_keys)
    table(["", "A million keys", "Ten million"], [("Memory, MB", *sizes)])
