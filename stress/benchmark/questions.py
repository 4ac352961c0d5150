"""Whether `rising`, `noise` and `above_noise` tell the truth, and how long each question takes."""

import functools
import itertools
import math
import random
import statistics
from collections import Counter
from collections.abc import Iterator
from typing import Any

from concurrent_cms import CountMinSketch
from concurrent_cms.integrations.prometheus import SketchCollector

from ..support import Clock
from .contenders import RECOMMENDED
from .timing import Job, race, ratio, table

Streams = dict[str, list[str]]
_KINDS: dict[str, dict[str, Any]] = {
    "64-bit": {},
    '`"auto"`': {"counter_bits": "auto"},
    "And conservative": {"counter_bits": "auto", "conservative": True},
}
_LARGEST_GAINS = 5


def _recommended(clock: Clock, top: int, slices: int = 10) -> CountMinSketch:
    return CountMinSketch(**RECOMMENDED | {"top": top}, slices=slices, clock=clock)


def _windows(keys: list[str], slices: int) -> Iterator[tuple[CountMinSketch, list[Counter[str]]]]:
    """Replays a stream at an even pace. Halfway through each slice, once the window is full, it
    gives the sketch and each slice's exact counts."""
    clock, size, exact = Clock(0), len(keys) // slices, []
    sketch = _recommended(clock, top=30)
    for number in range(slices):
        events = keys[number * size : (number + 1) * size]
        clock.now = 6 * number + 3
        sketch.add_many(events[: size // 2])
        if number >= 10:
            yield sketch, [*exact[-10:], Counter(events[: size // 2])]
        sketch.add_many(events[size // 2 :])
        exact = [*exact[-9:], Counter(events)]


def _largest_gains(exact: list[Counter[str]]) -> list[str]:
    """Of the last slice and a half over the nine before, among those past 4.5 deviations."""
    recent, gains, share = exact[-2] + exact[-1], {}, 1.5 / 10.5
    for key, now in recent.items():
        before = sum(counts[key] for counts in exact[:-2])
        terms = (now, share), (before, 1 - share)
        deviance = 2 * sum(n * math.log(n / (now + before) / part) for n, part in terms if n)
        if (gain := now / 1.5 - before / 9) > 0 and deviance > 4.5**2:
            gains[key] = gain
    return sorted(gains, key=gains.__getitem__, reverse=True)[:_LARGEST_GAINS]


def risers(streams: Streams) -> None:
    rows = []
    for name, keys in streams.items():
        shuffled = random.Random(0).sample(keys, len(keys))
        for slices in 20, 50, 200:
            true = in_rising = in_top = 0
            for sketch, exact in _windows(keys, slices):
                largest = set(_largest_gains(exact))
                true += len(largest)
                in_rising += len(largest & {key for key, _, _ in sketch.rising(6)})
                in_top += len(largest & {key for key, _ in sketch.top(10)})
            false = sum(len(sketch.rising(6)) for sketch, _ in _windows(shuffled, slices))
            listed = f"{in_rising} ({in_rising / max(true, 1):.1%})"
            rows.append((name, f"{len(keys) // slices:,}", true, listed, in_top, false))
    heads = ["Largest true gains", "In `rising(6)`", "In `top(10)`", "Listed once shuffled"]
    table(["Trace", "Events a slice", *heads], rows)


def noise(streams: Streams) -> None:
    """Each cell is the noise, and the share of keys that are further off."""
    flood = {"A million single keys": [f"flood-{number}" for number in range(10**6)]}
    rows, kept = [], []
    for name, keys in (streams | flood).items():
        truth, size = Counter(keys), math.ceil(len(keys) / 10)
        kinds = [*_KINDS.values(), {**_KINDS["And conservative"], "window": 10}]
        cells, listed = [], []
        for options in kinds:
            sketch = CountMinSketch(top=100, clock=(clock := Clock()), **options)
            for start in range(0, len(keys), size):
                clock.now += 1
                sketch.add_many(keys[start : start + size])
            level, estimates = sketch.noise(), sketch.count_many(list(truth))
            off = sum(a - b > level for a, b in zip(estimates, truth.values(), strict=True))
            cells.append(f"{level:,} ({off / len(truth):.1%})")
            listed.append(len(sketch.top(above_noise=True)))
        rows.append((name, f"{sketch.error_bound:,.0f}", *cells))
        kept.append((name, *listed))
    table(["`noise()`, and keys further off", "`error_bound`", *_KINDS, "In a window"], rows)
    table(["Of `top=100`, above noise", *_KINDS, "In a window"], kept)


def _filled(keys: list[str], top: int, slices: int, events: int) -> CountMinSketch:
    sketch, stream = _recommended(clock := Clock(0), top, slices), itertools.cycle(keys)
    for number in range(slices + 1):
        clock.now = (number + 0.999) * 60 / slices
        sketch.add_many(list(itertools.islice(stream, events)))
    return sketch


def questions(streams: Streams) -> None:
    """On the longest stream. Each slice has 10,000 events."""
    keys, lengths = max(streams.values(), key=len), (10, 100, 1000)
    for top in 10, 100:
        sketches, rows = {n: _filled(keys, top, n, 10_000) for n in lengths}, []
        for title, ask in {
            "`copy()`": CountMinSketch.copy,
            "`last(6)`": lambda sketch: sketch.last(6),
            "`last(60)`": lambda sketch: sketch.last(60),
            "`rising(6)`": lambda sketch: sketch.rising(6),
            "`rising(54)`": lambda sketch: sketch.rising(54),
            "`noise()`": CountMinSketch.noise,
            "`top(above_noise=True)`": lambda sketch: sketch.top(above_noise=True),
            "A scrape with all three, of 6 s": lambda sketch: list(
                SketchCollector(sketch, "hits", last=6, rising=6, above_noise=True).collect()
            ),
        }.items():
            times = race({n: Job(functools.partial(ask, one), 1) for n, one in sketches.items()}, 7)
            medians = (statistics.median(series) / 1e6 for series in times.values())
            growth = ratio(times[100], times[10]), ratio(times[1000], times[100])
            rows.append((title, *medians, *growth))
        heads = [*(f"{n:,} slices" for n in lengths), "100 ÷ 10", "1,000 ÷ 100"]
        table([f"With `top={top}`, ms", *heads], rows)
