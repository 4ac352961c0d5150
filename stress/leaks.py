"""Makes each call, good or bad, over and over, and fails if memory or references pile up."""

import argparse
import contextlib
import gc
import sys
import uuid
from array import array
from collections.abc import Callable
from typing import Any

from concurrent_cms import CountMinSketch, LockedSketch, RateLimiter

# In blocks. The interpreter's own caches and free lists account for a few.
LEAK_ALLOWANCE = 100

TEXT, NUMBER, BAD = "key" * 5, 10**30, ["not a key"]
WATCHED = TEXT, NUMBER, BAD
VERSION_2 = {"counter_bits": "auto", "distinct": True}
_clear_caches = getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache
Call = Callable[[Any], object]

CALLS: dict[str, Call] = {
    "add": lambda s: s.add(TEXT),
    "add, encoded in Python": lambda s: s.add((uuid.NAMESPACE_DNS, NUMBER), count=NUMBER),
    "add, bad key": lambda s: s.add((TEXT, BAD)),
    "add, bad count": lambda s: s.add(TEXT, -NUMBER),
    "add, bad keyword": lambda s: s.add(TEXT, weight=BAD),
    "increment": lambda s: (s.increment(TEXT), s.increment((uuid.NAMESPACE_DNS, NUMBER), NUMBER)),
    "increment, bad key": lambda s: s.increment((TEXT, BAD)),
    "try_add": lambda s: s.try_add(NUMBER, NUMBER),
    "reads": lambda s: (s.count(NUMBER), TEXT in s, s.bounds(TEXT), s.total_count, s.rate(TEXT)),
    "add_many": lambda s: s.add_many({TEXT: 1, NUMBER: NUMBER}),
    "add_many, bad list": lambda s: s.add_many([TEXT, NUMBER, BAD]),
    "add_many, bad stream": lambda s: s.add_many(iter([TEXT, NUMBER, BAD])),
    "count_many": lambda s: (s.count_many([TEXT, NUMBER]), s.count_many(array("q", [1]))),
    "whole sketches": lambda s: (s.add(TEXT), s.top(), s.merge(s.drain()), s.halve()),
    "bytes": lambda s: s.from_bytes(s.to_bytes()),
    "history": lambda s: (s.history(TEXT), s.distinct and s.distinct_count, s.history(BAD)),
    "a limiter": lambda s: list(map(RateLimiter.from_sketch(s, 1).hit, (TEXT, TEXT, BAD))),
    "hit": lambda s: (
        s._cms_engine.hit(TEXT, 1, 10**9, True, False),
        s._cms_engine.outlook(NUMBER),
    ),
    "forgive": lambda s: (s._cms_engine.spending(NUMBER), s._cms_engine.forgive(BAD, NUMBER, 1)),
    "wait": lambda s: RateLimiter.from_sketch(s, 0).with_limit(1).wait(TEXT, timeout=0),
    "bad bytes": lambda s: s.from_bytes(b"junk"),
}


def growth(engine: type[Any], call: Call, times: int, **options: Any) -> tuple[int, int]:
    """How many memory blocks, and how many references to the arguments, the calls leave behind."""
    sketch = engine(0.1, 0.1, top=1, window=60, slices=1, clock=lambda: 1e6, **options)

    def after(calls: int) -> tuple[int, int]:
        for _ in range(calls):
            with contextlib.suppress(TypeError, ValueError):
                call(sketch)
        gc.collect()
        gc.collect()  # with no GIL, freeing a `threading.local`'s contents takes a second pass
        _clear_caches()
        return sys.getallocatedblocks(), sum(map(sys.getrefcount, (sketch, *WATCHED)))

    before, later = after(100), after(times)
    return later[0] - before[0], later[1] - before[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=1_000_000, help="a tenth on LockedSketch")
    calls, leaks = parser.parse_args().calls, 0
    for engine, times in (CountMinSketch, calls), (LockedSketch, calls // 10):
        for name, call in CALLS.items():
            slow = name in ("whole sketches", "bytes", "history", "a limiter")
            blocks, references = growth(engine, call, times // 20 if slow else times, **VERSION_2)
            leaks += blocks >= LEAK_ALLOWANCE or references != 0
            print(f"{engine.__name__:<15} {name:<24} {blocks:+} blocks, {references:+} references")
    return 1 if leaks else 0


if __name__ == "__main__":
    sys.exit(main())
