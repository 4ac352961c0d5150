"""Batches on several threads, and what they do to the latency of an add."""

import contextlib
import functools
import time
from collections.abc import Callable

from concurrent_cms import CountMinSketch

from ..streams import zipf
from ..support import in_threads, repeating
from .batches import integers
from .timing import Job, compare, percentile, table


def together(job: Job, threads: int, runs: int) -> Job:
    """The threads share out `runs` runs of the job."""
    return Job(
        lambda: in_threads(threads, lambda _: [job.run() for _ in range(runs // threads)]),
        job.keys * runs,
    )


def parallel_batches() -> None:
    numbers = integers(10_000_000)
    job = Job(functools.partial(CountMinSketch().add_many, numbers), len(numbers))
    compare(
        "Large integer batches",
        {"2 threads": together(job, 2, 2), "1 thread": together(job, 1, 2)},
    )


def add_latencies(add: Callable[[str], object], keys: list[str]) -> list[float]:
    """Each includes one reading of the clock."""
    clock, times = time.perf_counter_ns, []
    for key in keys:
        start = clock()
        add(key)
        times.append(float(clock() - start))
    return times


def latency() -> None:
    keys, numbers, rows = zipf(1_000_000), integers(5_000_000), []
    plain, ordered, large = (
        CountMinSketch(),
        CountMinSketch(conservative=True),
        CountMinSketch(1e-4),
    )
    cases: list[tuple[str, CountMinSketch, Callable[[], object] | None]] = [
        ("Nothing", plain, None),
        ("Integer batches", plain, lambda: plain.add_many(numbers)),
        ("Conservative batches", ordered, lambda: ordered.add_many(numbers)),
        ("Snapshots", plain, plain.copy),
        ("Snapshots of a 1.5 MB table", large, large.copy),
    ]
    for name, sketch, job in cases:
        sketch.add_many(numbers)
        with repeating(job) if job else contextlib.nullcontext():
            times = add_latencies(sketch.add, keys)
        rows.append((name, *(percentile(times, p) for p in (50, 99.9, 99.99)), max(times)))
    table(["One add, ns, while a thread repeats", "p50", "p99.9", "p99.99", "Worst"], rows)
