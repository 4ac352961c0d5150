"""One key a call, from one thread."""

import functools
import statistics
import tempfile
from collections.abc import Mapping
from typing import Any

from concurrent_cms import CountMinSketch

from ..streams import zipf
from ..support import fork, succeeds
from .contenders import (
    AT_DEPTH_3,
    CONTENDERS,
    DEPTH,
    IS_FREE_THREADED,
    OPTIONS,
    OURS,
    WIDTH,
    Contender,
    in_use,
    ours,
    peer,
)
from .timing import ROUNDS, compare, looping, race, ratio, table

KEYS = 100_000


def _add_and_count(
    title: str, contenders: Mapping[str, Contender], keys: list[Any], rounds: int = ROUNDS
) -> None:
    calls = "add", "count"
    times = race(
        {(name, call): one.job(call, keys) for call in calls for name, one in contenders.items()},
        rounds,
    )

    def cells(name: str, call: str) -> tuple[float, str]:
        return statistics.median(
            times[name, call]
        ), f"{ratio(times[name, call], times[next(iter(contenders)), call]):.2f}"

    heads = [title, "add, ns", "÷ first", "count, ns", "÷ first"]
    table(heads, [(name, *cells(name, "add"), *cells(name, "count")) for name in contenders])


def single() -> None:
    keys = zipf(KEYS)
    _add_and_count("IP addresses", CONTENDERS, keys)
    quickest = {name: CONTENDERS[name] for name in (OURS, "datasketches", "bounter")}
    _add_and_count("1,000 addresses, which fit the cache", quickest, zipf(KEYS, distinct=1000))
    _add_and_count("At depth 3", AT_DEPTH_3, keys)
    compare(
        "add in Python",
        {name: CONTENDERS[name].job("add", keys) for name in ("LockedSketch", "pyprobables")},
        101,
    )


def increments() -> None:
    keys, rows = zipf(KEYS), []
    statements = {
        "increment": "sketch.increment(key)",
        "add": "sketch.add(key)",
        "increment and count": "sketch.increment(key); sketch.count(key)",
        "add and count": "sketch.add(key); sketch.count(key)",
    }
    rival = "zpds" if IS_FREE_THREADED else "datasketches"  # the fastest that this Python can have
    for name, options in {**OPTIONS, "`shared=`": None}.items():
        with tempfile.TemporaryDirectory() as folder:
            jobs = {
                title: looping(
                    CountMinSketch(shared=f"{folder}/{title}")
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


def auto() -> None:
    make, keys = functools.partial(CountMinSketch, counter_bits="auto"), zipf(KEYS)
    contenders = {
        '`counter_bits="auto"`': ours(make),
        "With `distinct=True`": ours(functools.partial(make, distinct=True)),
        "With `conservative=True`": ours(functools.partial(make, conservative=True)),
        "With `window=60`, every slice in use": ours(
            functools.partial(in_use, counter_bits="auto", window=60)
        ),
        "64-bit counters": CONTENDERS[OURS],
        "64-bit, with `distinct=True`": ours(functools.partial(CountMinSketch, distinct=True)),
        **{name: CONTENDERS[name] for name in ("datasketches", "bounter")},
    }
    _add_and_count("Counters that size themselves", contenders, keys, rounds=21)


def kinds_of_key() -> None:
    keys = zipf(KEYS // 2)
    for title, convert, peers in (
        ("Keys of 200 bytes", lambda key: key.rjust(200, "/"), ["datasketches", "bounter"]),
        ("Keys of (address, route)", lambda key: (key, "/login"), []),
    ):
        contenders = {name: CONTENDERS[name] for name in (OURS, *peers, "Counter under a lock")}
        _add_and_count(title, contenders, list(map(functools.cache(convert), keys)))


def _well_used(path: str) -> str:
    for _ in range(300):
        assert succeeds(fork(lambda: CountMinSketch(shared=path).add("key")))
    return path


def options() -> None:
    keys = zipf(KEYS)
    with tempfile.TemporaryDirectory() as folder:
        variants: dict[str, dict[str, Any]] = {
            "No options": {},
            "`shared=`": {"shared": f"{folder}/sketch"},
            "`shared=`, after 300 workers have left": {"shared": _well_used(f"{folder}/used")},
            "`shared=`, in format version 2": {"shared": f"{folder}/2", "counter_bits": "auto"},
            "`conservative=True`": {"conservative": True},
            "`top=100`": {"top": 100},
            "`window=60`": {"window": 60},
            "`top=100, window=60`": {"top": 100, "window": 60},
            '`hash="fnv1a"`': {"hash": "fnv1a"},
        }
        jobs = {
            name: ours(functools.partial(CountMinSketch, **given)).job("add", keys)
            for name, given in variants.items()
        }
        jobs["datasketches, plain"] = CONTENDERS["datasketches"].job("add", keys)
        jobs["heavykeeper, top 100"] = looping(
            peer("heavykeeper").HeavyKeeper(100, WIDTH, DEPTH, 0.9), "sketch.add(key)", keys
        )
        compare("add with options", jobs)
