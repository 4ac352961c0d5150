"""Four processes adding at once, beside prometheus_client in multiprocess mode."""

import multiprocessing
import os
import statistics
import tempfile
import time
from typing import Any

from concurrent_cms import CountMinSketch

from ..streams import zipf
from .threads import add_latencies
from .timing import looping, percentile, ratio, table

_PROCESSES, _ROUNDS = 4, 9


def _work(ours: bool, folder: str, barrier: Any, results: Any) -> None:
    keys = zipf(2_000_000 if ours else 100_000, distinct=1000)  # each label is a series to keep
    if ours:
        sketch = CountMinSketch(shared=f"{folder}/sketch")
        job, add = looping(sketch, "sketch.add(key)", keys), sketch.add
    else:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
        from prometheus_client import Counter

        counter = Counter("hits", "", ["client"])
        job = looping(counter, "sketch.labels(key).inc()", keys)
        add = lambda key: counter.labels(key).inc()  # type: ignore[assignment,misc]  # noqa: E731
    job.run()
    barrier.wait()
    start = time.monotonic_ns()
    job.run()
    end = time.monotonic_ns()
    barrier.wait()
    results.put((start, end, len(keys), percentile(add_latencies(add, keys[:500_000]), 99.9)))


def _round(ours: bool) -> tuple[float, float]:
    """Million adds a second in all, and the worst process's p99.9."""
    context = multiprocessing.get_context("spawn")  # the mode is chosen at import
    barrier, results = context.Barrier(_PROCESSES), context.Queue()
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(_PROCESSES):
            context.Process(target=_work, args=(ours, folder, barrier, results)).start()
        starts, ends, counts, tails = zip(
            *(results.get(timeout=120) for _ in range(_PROCESSES)), strict=True
        )
    return sum(counts) * 1000 / (max(ends) - min(starts)), max(tails)


def processes() -> None:
    rounds = [(*_round(True), *_round(False)) for _ in range(_ROUNDS)]
    our_rates, our_tails, their_rates, their_tails = map(list, zip(*rounds, strict=True))
    table(
        ["4 processes at once", "Million adds a second", "p99.9, ns"],
        [
            ("`shared=`", *map(statistics.median, (our_rates, our_tails))),
            ("prometheus_client", *map(statistics.median, (their_rates, their_tails))),
        ],
    )
    print(f"\nThe shared sketch has {ratio(our_rates, their_rates):.1f} times the rate.")
