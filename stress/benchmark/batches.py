"""Many keys a call, and larger streams and tables."""

import functools
import statistics
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from concurrent_cms import CountMinSketch

from ..streams import zipf
from ..support import Clock, resident_bytes
from .contenders import CONTENDERS, DEPTH, WIDTH
from .timing import Job, in_a_new_process, looping, race, table


def integers(length: int) -> Any:
    return np.random.default_rng(0).integers(0, 2**32, length)


def batch(method: Callable[[Any], object], keys: Any) -> Job:
    return Job(functools.partial(method, keys), len(keys))


def batches() -> None:
    strings, numbers = zipf(200_000), integers(500_000)
    ours = {name: CONTENDERS[name].make() for name in list(CONTENDERS)[:3]}
    calls = {name: (one.add_many, one.add_many, one.count_many) for name, one in ours.items()}
    bounter, zpds = (CONTENDERS[name].make() for name in ("bounter", "zpds"))
    calls["bounter"] = bounter.update, None, None
    calls["zpds"] = zpds.add_many, zpds.add_many, zpds.estimate_many
    calls["`Counter.update`"] = Counter[str]().update, None, None
    jobs = {
        (name, column): batch(call, keys)
        for name, row in calls.items()
        for column, (call, keys) in enumerate(zip(row, (strings, numbers, strings), strict=True))
        if call
    }
    times = {place: statistics.median(series) for place, series in race(jobs, 21).items()}
    rows = [(name, *(times.get((name, column), "") for column in range(3))) for name in calls]
    table(
        ["ns a key", "Add a list of strings", "Add NumPy integers", "Read a list of strings"], rows
    )


def saved_sizes() -> None:
    keys, rows = [f"client {number}" for number in range(1000)], []
    cases: dict[str, Callable[[int], Any]] = {
        "1,000 keys, spread over the slices": lambda number: keys[number::11],
        "The same 1,000 keys once in every slice": lambda _: keys,
        "20,000 events a slice over 1,000 keys": lambda n: zipf(220_000, 1000)[n::11],
        "Every counter in use": lambda number: integers(3_000_000) + number,
    }
    for name, keys_of in cases.items():
        clock = Clock()
        both = [CountMinSketch(1e-4, window=60, counter_bits=b, clock=clock) for b in ("auto", 64)]
        for number in range(11):
            clock.now += 6
            for sketch in both:
                sketch.add_many(keys_of(number))
        rows.append((name, *(len(sketch.to_bytes()) / 1000 for sketch in both)))
    table(["Saved, with `epsilon=0.0001, window=60`", '`"auto"`, kB', "64-bit, kB"], rows)


def scale() -> None:
    keys, numbers, rows = zipf(100_000), integers(1_000_000), []
    for times in 1, 10, 1000:
        plain, conservative = (
            CountMinSketch.from_dimensions(WIDTH * times, DEPTH, conservative=c)
            for c in (False, True)
        )
        jobs = (
            looping(plain, "sketch.add(key)", keys),
            batch(plain.add_many, numbers),
            batch(conservative.add_many, numbers),
        )
        medians = map(statistics.median, race(dict(enumerate(jobs)), 11).values())
        rows.append((f"{plain.nbytes / 1e6:.3g} MB", *medians))
    table(["Table", "add, ns", "NumPy add_many, ns", "The same, conservative"], rows)


def _memory() -> tuple[str, list[tuple[str, float, int]]]:
    def filled() -> CountMinSketch:
        sketch = CountMinSketch()
        sketch.add_many(range(50_000))
        return sketch

    sketch, before = filled(), resident_bytes()
    many = [filled() for _ in range(500)]
    beyond = (resident_bytes() - before) / len(many) - sketch.nbytes
    rows = []
    for length in 1_000_000, 10_000_000:
        before, start = resident_bytes(), time.perf_counter_ns()
        for number in range(length):
            sketch.add(f"client {number}")
        rows.append(
            (f"{length:,}", (time.perf_counter_ns() - start) / length, resident_bytes() - before)
        )
    return f"its {sketch.nbytes:,} bytes of counters and {beyond:,.0f} more", rows


def memory() -> None:
    size, rows = in_a_new_process(_memory)
    print(f"\nA full sketch takes {size}.")
    table(["Distinct keys", "ns to make and add one", "Resident bytes gained"], rows)
