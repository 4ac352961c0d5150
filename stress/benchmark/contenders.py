"""Each library, with a table of 7 x 2719 or the nearest that it allows."""

import threading
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import bounter
import datasketches
import madoka
import probables
import zpds

from concurrent_cms import CountMinSketch, LockedSketch

from .timing import Job, looping

WIDTH, DEPTH = 2719, 7
OURS = "CountMinSketch"


class LockedCounter:
    def __init__(self) -> None:
        self.lock, self.counts = threading.Lock(), Counter[object]()


@dataclass
class Contender:
    make: Callable[[], Any]
    add: str
    count: str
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
    OURS: ours(CountMinSketch),
    "An empty C method": Contender(list, "sketch.count(key)", "sketch.count(key)"),
    "datasketches": Contender(
        lambda: datasketches.count_min_sketch(DEPTH, WIDTH),
        "sketch.update(key)",
        "sketch.get_estimate(key)",
    ),
    "bounter": Contender(
        lambda: bounter.CountMinSketch(width=2048, depth=DEPTH),
        "sketch.increment(key)",
        "sketch[key]",
    ),
    "zpds": Contender(zpds.CountMinSketch, "sketch.add(key)", "sketch.estimate(key)"),
    "Counter under a lock": Contender(
        LockedCounter,
        "with sketch.lock: sketch.counts[key] += 1",
        "with sketch.lock: sketch.counts[key]",
    ),
    "LockedSketch": ours(LockedSketch, share=20),
    "pyprobables": Contender(
        lambda: probables.CountMinSketch(width=WIDTH, depth=DEPTH),
        "sketch.add(key)",
        "sketch.check(key)",
        share=100,
    ),
}
AT_DEPTH_3 = {
    OURS: ours(lambda: CountMinSketch.from_dimensions(WIDTH, 3)),
    # `k=0` turns off its top keys, which are kept in Python.
    "madoka": Contender(
        lambda: madoka.Sketch(width=WIDTH, k=0), "sketch.inc(key)", "sketch.get(key)"
    ),
}
