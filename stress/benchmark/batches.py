"""Many keys a call, and larger streams and tables."""

import functools
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from concurrent_cms import CountMinSketch

from ..streams import zipf
from ..support import Clock, resident_bytes
from .contenders import CONTENDERS, DEPTH, WIDTH
from .timing import Job, compare, looping, race, table


def integers(length: int) -> Any:
    return np.random.default_rng(0).integers(0, 2**32, length)


def batch(method: Callable[[Any], object], keys: Any) -> Job:
    return Job(functools.partial(method, keys), len(keys))


def batches() -> None:
    strings, numbers = zipf(200_000), integers(1_000_000)
    bounter, zpds, counter = (
        CONTENDERS[n].make() for n in ("bounter", "zpds", "Counter under a lock")
    )
    sketch = CountMinSketch()
    compare(
        "add_many, list of strings",
        {
            "CountMinSketch": batch(sketch.add_many, strings),
            "CountMinSketch, from a generator": batch(
                lambda keys: sketch.add_many(key for key in keys), strings
            ),
            "bounter": batch(bounter.update, strings),
            "zpds": batch(zpds.add_many, strings),
            "datasketches, in a loop": CONTENDERS["datasketches"].job("add", strings),
            "`Counter.update`": batch(counter.counts.update, strings),
        },
    )
    compare(
        "add_many, NumPy integers",
        {
            "CountMinSketch": batch(sketch.add_many, numbers),
            "CountMinSketch, with an array of counts": batch(
                functools.partial(sketch.add_many, counts=numbers % 1000), numbers
            ),
            "zpds": batch(zpds.add_many, numbers),
        },
    )
    for kind, keys in ("list of strings", strings), ("NumPy integers", numbers):
        compare(
            f"count_many, {kind}",
            {
                "CountMinSketch": batch(sketch.count_many, keys),
                "zpds": batch(zpds.estimate_many, keys),
            },
        )


def auto_batches() -> None:
    strings, numbers = zipf(200_000), integers(1_000_000)
    sketches = {
        '`counter_bits="auto"`': CountMinSketch(counter_bits="auto"),
        "With `distinct=True`": CountMinSketch(counter_bits="auto", distinct=True),
        "64-bit counters": CountMinSketch(),
        "64-bit, with `distinct=True`": CountMinSketch(distinct=True),
    }
    for kind, keys, peer, method in (
        ("list of strings", strings, "bounter", "update"),
        ("NumPy integers", numbers, "zpds", "add_many"),
    ):
        jobs = {name: batch(sketch.add_many, keys) for name, sketch in sketches.items()}
        jobs[peer] = batch(getattr(CONTENDERS[peer].make(), method), keys)
        compare(f"add_many, {kind}", jobs)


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


def memory() -> None:
    def filled() -> CountMinSketch:
        sketch = CountMinSketch()
        sketch.add_many(range(50_000))
        return sketch

    sketch, before = filled(), resident_bytes()
    many = [filled() for _ in range(500)]
    beyond = (resident_bytes() - before) / len(many) - sketch.nbytes
    print(f"\nA full sketch takes its {sketch.nbytes:,} bytes of counters and {beyond:,.0f} more.")
    rows = []
    for length in 1_000_000, 10_000_000:
        before, start = resident_bytes(), time.perf_counter_ns()
        for number in range(length):
            sketch.add(f"client {number}")
        rows.append(
            (f"{length:,}", (time.perf_counter_ns() - start) / length, resident_bytes() - before)
        )
    table(["Distinct keys", "ns to make and add one", "Resident bytes gained"], rows)
