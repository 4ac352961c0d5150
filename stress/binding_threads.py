"""Makes every kind of call into the extension from many threads at once, and checks the totals.

sanitizers.py runs it under ThreadSanitizer.
"""

import sys
import tempfile
import uuid
from array import array
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from concurrent_cms import CountMinSketch, RateLimiter

_THREADS, _ROUNDS = 6, 1500
_KEYS = ["ascii", "é", b"bytes", 7, ("a", 1.5), uuid.NAMESPACE_DNS, "long" * 200]
_OPTIONS: list[dict[str, Any]] = [
    {},
    {"counter_bits": "auto", "distinct": True},
    {"conservative": True, "top": 3},
    {"window": 600, "hash": "fnv1a"},
    {"counter_bits": "auto", "window": 600, "top": 3},
]


def _is_exact(options: dict[str, Any]) -> bool:
    sketch = CountMinSketch.from_dimensions(200, 3, **options)
    numbers = array("q", range(2100))  # enough to be counted with the thread detached

    def work(_: int) -> int:
        owed = 0
        for number in range(_ROUNDS):
            key = _KEYS[number % len(_KEYS)]
            sketch.add(key), sketch.count(key), sketch.bounds(key)
            owed += 1 + sketch.try_add(key, 50)
            if number % 100 == 0:
                owed += len([sketch.increment(one) for one in _KEYS * 300])
            if number % 50 == 0:
                sketch.add_many(_KEYS), sketch.add_many(numbers), sketch.count_many(_KEYS)
                sketch.to_bytes(), sketch.copy(), sketch.top_size and sketch.top()
                sketch.window and sketch.history(key)
                sketch.merge(sketch.drain())
                owed += len(_KEYS) + len(numbers) - sketch.drain().total_count
        return owed

    with ThreadPoolExecutor(_THREADS) as pool:
        return sum(pool.map(work, range(_THREADS))) == sketch.total_count


def _keeps_its_limit(shared: str | None) -> bool:
    limiter = RateLimiter(_ROUNDS, per=3600, memory=2**16, shared=shared)

    def work(_: int) -> int:
        return sum(bool(limiter.peek("key")) & bool(limiter.hit("key")) for _ in range(_ROUNDS))

    with ThreadPoolExecutor(_THREADS) as pool:
        return sum(pool.map(work, range(_THREADS))) == _ROUNDS


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        shared = [{**options, "shared": f"{folder}/sketches/"} for options in _OPTIONS]
        results = [
            *map(_is_exact, _OPTIONS + shared),
            *map(_keeps_its_limit, (None, f"{folder}/limit")),
        ]
    has_gil = getattr(sys, "_is_gil_enabled", lambda: True)()
    print(f"{sum(results)} of {len(results)} are exact, with the GIL {'on' if has_gil else 'off'}")
    return not all(results)


if __name__ == "__main__":
    sys.exit(main())
