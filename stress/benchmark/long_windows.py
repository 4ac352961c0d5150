"""How the cost of `"auto"` windows with top keys grows with the number of slices."""

import functools
import itertools
import statistics
from collections.abc import Callable, Iterator

from concurrent_cms import CountMinSketch

from ..streams import zipf
from ..support import Clock
from .timing import Job, race, ratio, table, time_of

_EVENTS_A_SLICE, _FLOOD = 3000, 20_000
_numbers = itertools.count()

Traffic = Callable[[], Iterator[list[str]]]  # the keys of one slice after another


def _new_keys(count: int) -> list[str]:
    return [f"new-{number}" for number in itertools.islice(_numbers, count)]


def _skewed() -> Iterator[list[str]]:
    keys = zipf(100 * _EVENTS_A_SLICE)
    return itertools.cycle(keys[start::100] for start in range(100))


def _all_new(count: int = _EVENTS_A_SLICE) -> Iterator[list[str]]:
    return (_new_keys(count) for _ in itertools.count())


def _filled(slices: int, top: int, traffic: Traffic) -> tuple[CountMinSketch, Clock]:
    clock = Clock()
    sketch = CountMinSketch(counter_bits="auto", top=top, window=slices, slices=slices, clock=clock)
    for keys in itertools.islice(traffic(), slices + 1):
        clock.now += 1
        sketch.add_many(keys)
    return sketch, clock


def _flooding(slices: int, traffic: Traffic, *, alone: bool) -> Job:
    """Each round is a new slice, so the time includes its upkeep. The keys come as one list, since
    a single call would spend most of its time in this clock."""
    (sketch, clock), usual = _filled(slices, 10, traffic), traffic()

    def run() -> float:
        clock.now += 1
        if not alone:
            sketch.add_many(next(usual))
        return time_of(functools.partial(sketch.add_many, _new_keys(_FLOOD)))

    return Job(run, _FLOOD, times_itself=True)


def new_keys() -> None:
    cases = {
        "Beside the usual keys": (_skewed, False),
        "In place of them": (_skewed, True),
        **{
            f"After {count:,} new keys a slice": (functools.partial(_all_new, count), True)
            for count in (200, _EVENTS_A_SLICE, 6000, _FLOOD)
        },
    }
    lengths, rows = (10, 100, 1000), []
    for name, (traffic, alone) in cases.items():
        times = race({n: _flooding(n, traffic, alone=alone) for n in lengths}, 15)
        medians = map(statistics.median, times.values())
        rows.append((name, *medians, ratio(times[1000], times[10])))
    table(["A new key in a flood, ns", *(f"{n:,} slices" for n in lengths), "1,000 ÷ 10"], rows)


def listing() -> None:
    lengths, rows = (10, 50, 500), []
    for name, traffic in ("skewed keys", _skewed), ("all new keys", _all_new):
        sketches = {slices: _filled(slices, 50, traffic)[0] for slices in lengths}
        copies = {slices: one.copy() for slices, one in sketches.items()}
        for title, these, call in [
            ("`top()`", sketches, "top"),
            ("`top()` of a copy", copies, "top"),
            ("`copy()`", sketches, "copy"),
        ]:
            times = race({n: Job(getattr(one, call), 1) for n, one in these.items()}, 11)
            medians = (statistics.median(series) / 1e6 for series in times.values())
            rows.append((f"{title}, {name}", *medians, ratio(times[500], times[50])))
    table(["With `top=50`, ms", *(f"{n} slices" for n in lengths), "500 ÷ 50"], rows)
