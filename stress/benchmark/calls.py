"""One key a call, from one thread."""

import dataclasses
import functools
import statistics
import subprocess
import sys
import tempfile
from typing import Any

from concurrent_cms import CountMinSketch

from .. import builds
from ..streams import zipf
from .contenders import CONTENDERS, IS_FREE_THREADED, OPTIONS, in_use
from .timing import looping, paired_ratio, race, ratio, table

KEYS = 100_000


def _count_and_read(title: str, names: list[str], keys: list[Any]) -> None:
    """Ours count with `increment`, which owes no answer, and nor does any peer's call."""
    jobs = {}
    for name in names:
        one = CONTENDERS[name]
        if hasattr(one.make(), "try_add"):
            one = dataclasses.replace(one, add="sketch.increment(key)")
        jobs |= {(name, call): one.job(call, keys) for call in ("add", "count")}
    times = race(jobs, 21)
    rows = [
        (name, *(statistics.median(times[name, call]) for call in ("add", "count")))
        for name in names
    ]
    table([title, "Count one", "Read one"], rows)


def single() -> None:
    _count_and_read("An IP address, ns", list(CONTENDERS), zipf(KEYS))


def kinds_of_key() -> None:
    keys, both = zipf(KEYS // 2), ["The recommended sketch", "Counter under a lock"]
    long = list(map(functools.cache(lambda key: key.rjust(200, "/")), keys))
    pairs = list(map(functools.cache(lambda key: (key, "/login")), keys))
    _count_and_read("A key of 200 bytes, ns", [*both, "datasketches"], long)
    _count_and_read("A tuple of address and route, ns", both, pairs)


def increments() -> None:
    keys, rows = zipf(KEYS), []
    statements = {
        "increment": "sketch.increment(key)",
        "add": "sketch.add(key)",
        "increment and count": "sketch.increment(key); sketch.count(key)",
        "add and count": "sketch.add(key); sketch.count(key)",
    }
    rival = "madoka" if IS_FREE_THREADED else "datasketches"  # the fastest that can be installed
    for name, options in {**OPTIONS, '`"auto"`, `shared=`': None}.items():
        with tempfile.TemporaryDirectory() as folder:
            jobs = {
                title: looping(
                    CountMinSketch(counter_bits="auto", shared=f"{folder}/{title}")
                    if options is None
                    else in_use(**options),
                    statement,
                    keys,
                )
                for title, statement in statements.items()
            }
            jobs[rival] = CONTENDERS[rival].job("add", keys)
            increment, add, mixed, mixed_add, theirs = race(jobs, 21).values()
        ratios = ratio(add, increment), ratio(theirs, increment), ratio(mixed, mixed_add)
        medians = map(statistics.median, (increment, add))
        rows.append((name, *medians, *(f"{one:.2f}" for one in ratios)))
    heads = ["`increment`, ns", "`add`, ns", "`add` ÷ it", f"{rival} ÷ it"]
    table(["One thread", *heads, "With a `count` after each, ÷ `add`'s"], rows)


def replaced_clocks() -> None:
    """What it costs a windowed add to check that `time.time` is still the system's."""
    edit = "binding/access.h", " && is_genuine(&self->state->wall_clock)", ""
    source = "from stress.benchmark.calls import _windowed_add as f; print(f())"
    with builds.variant(["-O3"]) as ours, builds.variant(["-O3"], edits=[edit]) as unchecked:
        times = [
            [
                float(subprocess.check_output([sys.executable, "-c", source], cwd=cwd))
                for cwd in (ours, unchecked)
            ]
            for _ in range(9)
        ]
    share = paired_ratio(*map(list, zip(*times, strict=True))) - 1
    print(f"\nThe check adds {share:.1%} to a windowed add.")


def _windowed_add() -> float:
    """Against an empty method, since the two builds cannot be loaded into one process."""
    keys = zipf(KEYS)
    jobs = (
        looping(in_use(window=60), "sketch.add(key)", keys),
        looping([], "sketch.count(key)", keys),
    )
    return paired_ratio(*race(dict(enumerate(jobs))).values())
