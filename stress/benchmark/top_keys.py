"""Who finds the heaviest keys, how fast, and in how many bytes."""

import ctypes
import gc
import math
import statistics
from collections import Counter
from collections.abc import Callable
from typing import Any

import crick
import datasketches
import hazy
import heavykeeper
import numpy as np

from concurrent_cms import CountMinSketch

from ..support import Clock, resident_bytes
from .batches import batch
from .contenders import DEPTH, NOT_CONSERVATIVE, RECOMMENDED, WIDTH, in_use
from .timing import Job, figure, in_a_new_process, looping, race, ratio, table

Slices = list[list[str]]
_COPIES = 20


def _one_key_a_call(keys: list[str]) -> dict[str, Job]:
    calls = {
        "The recommended sketch": (in_use(keys=keys, **RECOMMENDED), "increment"),
        "The same, not conservative": (in_use(keys=keys, **NOT_CONSERVATIVE), "increment"),
        "datasketches frequent items, 1,024": (datasketches.frequent_strings_sketch(10), "update"),
        "datasketches Count-Min": (datasketches.count_min_sketch(DEPTH, WIDTH), "update"),
        "heavykeeper": (heavykeeper.HeavyKeeper(10, WIDTH, DEPTH, 0.9), "add"),
        "crick, 1,000": (crick.SpaceSaving(1000, object), "add"),
        "hazy, 100": (hazy.TopK(100), "add"),
    }
    return {name: looping(one, f"sketch.{call}(key)", keys) for name, (one, call) in calls.items()}


def _a_list(keys: list[str]) -> dict[str, Job]:
    return {
        "The recommended sketch": batch(in_use(keys=keys, **RECOMMENDED).add_many, keys),
        "The same, not conservative": batch(in_use(keys=keys, **NOT_CONSERVATIVE).add_many, keys),
        "`Counter.update`": batch(Counter[str]().update, keys),
        "heavykeeper": batch(heavykeeper.HeavyKeeper(10, WIDTH, DEPTH, 0.9).add_bulk, keys),
        "crick, 1,000": batch(crick.SpaceSaving(1000, object).update, np.array(keys, object)),
        "hazy, 100": batch(hazy.TopK(100).update, keys),
    }


def recommended(streams: dict[str, list[str]]) -> None:
    """Beside each time is its ratio to the first row's."""
    for title, jobs_for in ("One key a call", _one_key_a_call), ("A list of strings", _a_list):
        rows: dict[str, list[str]] = {}
        for keys in streams.values():
            times = race(jobs_for(keys[:300_000]), 21)
            for name, series in times.items():
                share = ratio(series, times["The recommended sketch"])
                rows.setdefault(name, [name]).extend(
                    [figure(statistics.median(series)), f"{share:.2f}"]
                )
        heads = [head for name in streams for head in (f"{name}, ns", "÷ first row's")]
        table([title, *heads], rows.values())


def _ours(slices: Slices, top: int, *, windowed: bool) -> tuple[Any, list[str]]:
    clock = Clock()
    window: dict[str, Any] = {"window": len(slices), "slices": len(slices)} if windowed else {}
    sketch = CountMinSketch(counter_bits="auto", conservative=True, top=top, clock=clock, **window)
    for keys in slices:
        clock.now += 1
        sketch.add_many(keys)
    return sketch, [key for key, _ in sketch.top()]


def _frequent_items(slices: Slices, top: int, log_size: int) -> tuple[Any, list[str]]:
    sketch = datasketches.frequent_strings_sketch(log_size)
    for keys in slices:
        for key in keys:
            sketch.update(key)
    found = sketch.get_frequent_items(datasketches.frequent_items_error_type.NO_FALSE_NEGATIVES)
    return sketch, [key for key, *_ in found[:top]]


def _heavy_keeper(slices: Slices, top: int) -> tuple[Any, list[str]]:
    sketch = heavykeeper.HeavyKeeper(top, WIDTH, DEPTH, 0.9)
    for keys in slices:
        sketch.add_bulk(keys)
    return sketch, [key for key, _ in sketch.list()]


def _crick(slices: Slices, top: int) -> tuple[Any, list[str]]:
    sketch = crick.SpaceSaving(1000, object)
    for keys in slices:
        sketch.update(np.array(keys, object))
    return sketch, list(sketch.topk(top)["item"])


def _hazy(slices: Slices, top: int) -> tuple[Any, list[str]]:
    sketch = hazy.TopK(1000)
    for keys in slices:
        sketch.update(keys)
    return sketch, [key for key, _ in sketch.top(top)]


_CONTENDERS: dict[str, Callable[[Slices, int], tuple[Any, list[str]]]] = {
    "CountMinSketch": lambda slices, top: _ours(slices, top, windowed=False),
    "The same in a window of 10 slices": lambda slices, top: _ours(slices, top, windowed=True),
    "datasketches frequent items, 1,024": lambda slices, top: _frequent_items(slices, top, 10),
    "datasketches frequent items, 8,192": lambda slices, top: _frequent_items(slices, top, 13),
    "heavykeeper, 7 x 2,719": _heavy_keeper,
    "crick, 1,000": _crick,
    "hazy, 1,000": _hazy,
}


def _in_ten(keys: list[str]) -> Slices:
    size = math.ceil(len(keys) / 10)
    return [keys[at : at + size] for at in range(0, len(keys), size)]


def _bytes_in_use() -> int:
    """Free pages are given back first, or a small sketch could hide in them."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return resident_bytes()


def _resident_kilobytes(name: str, slices: Slices) -> float:
    before = _bytes_in_use()
    kept = [_CONTENDERS[name](slices, 100)[0] for _ in range(_COPIES)]
    return (_bytes_in_use() - before) / len(kept) / 1000


def top_keys(streams: dict[str, list[str]]) -> None:
    """The peers have no window, so they are given only what is inside ours."""
    bursts = [["steady"] * 200 + [f"{n}-{m}" for m in range(50)] * 300 for n in range(10)]
    some = _in_ten(next(iter(streams.values()))[:100_000])
    rows = []
    for name, find in _CONTENDERS.items():
        recalls = []
        for keys in streams.values():
            truth = Counter(keys)
            hundredth = truth.most_common(100)[-1][1]
            recalls.append(sum(truth[key] >= hundredth for key in find(_in_ten(keys), 100)[1]))
        leads = "Yes" if find(bursts, 10)[1][0] == "steady" else "No"
        rows.append((name, *recalls, leads, in_a_new_process(_resident_kilobytes, name, some)))
    heads = [f"Of {title}'s top 100" for title in streams]
    table(["Top keys", *heads, "Finds a steady key among bursts", "Resident kB"], rows)
