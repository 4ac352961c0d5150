"""Each library, with a table of 7 x 2719 or the nearest that it allows."""

import functools
import importlib
import sysconfig
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from concurrent_cms import CountMinSketch, LockedSketch

from ..streams import zipf
from ..support import Clock
from .timing import Job, looping

WIDTH, DEPTH = 2719, 7
IS_FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))

_AUTO = {"counter_bits": "auto"}
RECOMMENDED = {**_AUTO, "conservative": True, "window": 60, "top": 10}
NOT_CONSERVATIVE = {**RECOMMENDED, "conservative": False}
OPTIONS: dict[str, dict[str, Any]] = {
    "The recommended sketch": RECOMMENDED,
    "The same, not conservative": NOT_CONSERVATIVE,
    "64-bit counters": {},
    "64-bit, `window=60`": {"window": 60},
    '`"auto"`': _AUTO,
    '`"auto"`, `window=60`': {**_AUTO, "window": 60},
    '`"auto"`, `conservative=True`': {**_AUTO, "conservative": True},
}


def peer(name: str) -> Any:
    """Imported late, since not every Python can have each, and some would turn the GIL on."""
    return importlib.import_module(name)


@functools.cache
def _past(library: Any, keys: tuple[str, ...], **options: Any) -> Any:
    clock = Clock(time.time() - 66)
    return library(clock=clock, **options), clock, keys or zipf(100_000)


def in_use(library: Any = CountMinSketch, keys: Sequence[str] = (), **options: Any) -> Any:
    """On the wall clock, with `keys` in every slice, as in a server that has run for a while."""
    past, clock, keys = _past(library, tuple(keys), **options)
    while clock.now + 6 < time.time():
        clock.now += 6
        past.add_many(keys)
    return library.from_bytes(past.to_bytes())


class LockedCounter:
    def __init__(self) -> None:
        self.lock, self.counts = threading.Lock(), Counter[object]()


@dataclass
class Contender:
    make: Callable[[], Any]
    add: str
    count: str = ""
    share: int = 1  # a slow one gets this fraction of the keys

    def job(self, call: str, keys: Sequence[object]) -> Job:
        sketch, mine = self.make(), keys[: len(keys) // self.share]
        # Python keeps small integers ready, so low counts would be quicker to return.
        for _ in range(20 if self.share == 1 else 1):
            looping(sketch, self.add, mine).run()
        return looping(sketch, getattr(self, call), mine)


def ours(make: Callable[[], Any], share: int = 1) -> Contender:
    return Contender(make, "sketch.add(key)", "sketch.count(key)", share)


CONTENDERS = {
    "The recommended sketch": ours(functools.partial(in_use, **RECOMMENDED)),
    '`counter_bits="auto"` alone': ours(functools.partial(CountMinSketch, **_AUTO)),
    "64-bit counters": ours(CountMinSketch),
    "An empty C method": Contender(list, "sketch.count(key)", "sketch.count(key)"),
    "datasketches": Contender(
        lambda: peer("datasketches").count_min_sketch(DEPTH, WIDTH),
        "sketch.update(key)",
        "sketch.get_estimate(key)",
    ),
    "bounter": Contender(
        lambda: peer("bounter").CountMinSketch(width=2048, depth=DEPTH),
        "sketch.increment(key)",
        "sketch[key]",
    ),
    "zpds": Contender(
        lambda: peer("zpds").CountMinSketch(), "sketch.add(key)", "sketch.estimate(key)"
    ),
    # Its depth is always 3. `k=0` turns off its top keys, which are kept in Python.
    "madoka": Contender(
        lambda: peer("madoka").Sketch(width=WIDTH, k=0), "sketch.inc(key)", "sketch.get(key)"
    ),
    "Counter under a lock": Contender(
        LockedCounter,
        "with sketch.lock: sketch.counts[key] += 1",
        "with sketch.lock: sketch.counts[key]",
    ),
    "Counter with no lock": Contender(Counter, "sketch[key] += 1", "sketch[key]"),
    "LockedSketch": ours(LockedSketch, share=20),
    "pyprobables": Contender(
        lambda: peer("probables").CountMinSketch(width=WIDTH, depth=DEPTH),
        "sketch.add(key)",
        "sketch.check(key)",
        share=100,
    ),
}


def _labelled_counter() -> Any:
    return peer("prometheus_client").Counter("hits", "", ["client"], registry=None)


def _atomic_dict() -> Any:
    """Its own way to add one, `reduce_count`, takes an iterable."""
    return peer("cereggii").AtomicDict(min_size=2**16)


def _concurrent_dict() -> Any:
    """With a counter ready for every key, which spares it all inserting."""
    concurrency = peer("ft_utils.concurrency")
    counters = concurrency.ConcurrentDict()
    for key in set(zipf(100_000)):
        counters[key] = concurrency.AtomicInt64(0)
    return counters


# datasketches and heavykeeper do not install without the GIL, and bounter turns it on.
ACROSS_THREADS = {
    "Counter under a lock": CONTENDERS["Counter under a lock"],
    "prometheus_client": Contender(_labelled_counter, "sketch.labels(key).inc()", share=4),
    "cereggii AtomicDict": Contender(_atomic_dict, "sketch.reduce_count((key,))", share=10),
    "ft_utils ConcurrentDict": Contender(_concurrent_dict, "sketch[key].incr()"),
    "zpds": CONTENDERS["zpds"],
    "madoka": CONTENDERS["madoka"],
    "LockedSketch": CONTENDERS["LockedSketch"],
}
