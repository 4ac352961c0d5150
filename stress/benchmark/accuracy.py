"""The error that each library gives for the same bytes."""

import functools
import statistics
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import bounter
import datasketches
import madoka
import probables
import zpds

from concurrent_cms import CountMinSketch

from . import plots
from .timing import table

BUDGETS = [2**power for power in (12, 14, 16, 18)]
_DEPTHS = 1, 2, 3, 4

Estimator = Callable[[str], float]


class _Stream:
    """Each method fills every table of one library that fits `nbytes` and is worth trying."""

    def __init__(self, keys: list[str]) -> None:
        self.keys, self.truth = keys, Counter(keys)

    def error(self, estimate: Estimator) -> float:
        return statistics.fmean(abs(estimate(key) - count) for key, count in self.truth.items())

    def ours(
        self,
        nbytes: int,
        depths: tuple[int, ...] = _DEPTHS,
        conservative: bool = True,
        bits: Any = "auto",
    ) -> Iterator[Estimator]:
        for depth in depths:
            sketch = CountMinSketch.from_memory(
                nbytes, depth, counter_bits=bits, conservative=conservative
            )
            sketch.add_many(self.keys)
            yield sketch.count

    def at_the_default_shape(self, **options: Any) -> tuple[float, str]:
        """The mean error, and the share of keys that are exactly right."""
        sketch = CountMinSketch(**options)
        sketch.add_many(self.keys)
        exact = statistics.fmean(sketch[key] == count for key, count in self.truth.items())
        return self.error(sketch.count), f"{exact:.1%}"

    def bounter(self, nbytes: int, log_counting: int | None = None) -> Iterator[Estimator]:
        counter_size = {None: 4, 1024: 2, 8: 1}[log_counting]
        for depth in 1, 2, 4:  # its width is a power of two
            sketch = bounter.CountMinSketch(
                width=nbytes // counter_size // depth, depth=depth, log_counting=log_counting
            )
            sketch.update(self.keys)
            yield sketch.__getitem__

    def madoka(self, nbytes: int) -> Iterator[Estimator]:
        # Exact counters of 16 bits, and its approximate ones; a column takes 6 bytes or 8.
        for max_value, column_size in (2**16 - 1, 6), (0, 8):
            sketch = madoka.Sketch(width=nbytes // column_size, max_value=max_value, k=0)
            for key in self.keys:
                sketch.inc(key)
            yield sketch.get

    def plain(
        self, make: Callable[[int, int], Any], add: str, count: str, counter_size: int, nbytes: int
    ) -> Iterator[Estimator]:
        """Without conservative update, adding each key's sum gives the stream's table."""
        for depth in _DEPTHS:
            sketch = make(nbytes // counter_size // depth, depth)
            for key, times in self.truth.items():
                getattr(sketch, add)(key, times)
            yield getattr(sketch, count)

    def libraries(self) -> dict[str, Callable[[int], Iterator[Estimator]]]:
        partial = functools.partial
        narrowest = next(bits for bits in (8, 16, 32, 64) if max(self.truth.values()) < 2**bits)
        return {
            "CountMinSketch": partial(self.ours, depths=(4,)),
            "CountMinSketch, best depth": self.ours,
            "CountMinSketch, not conservative": partial(self.ours, conservative=False),
            "CountMinSketch, narrowest fixed counters": partial(self.ours, bits=narrowest),
            "madoka": self.madoka,
            "bounter": self.bounter,
            "bounter, 16-bit log counters": partial(self.bounter, log_counting=1024),
            "bounter, 8-bit log counters": partial(self.bounter, log_counting=8),
            "pyprobables": partial(self.plain, probables.CountMinSketch, "add", "check", 4),
            "datasketches": partial(
                self.plain,
                lambda w, d: datasketches.count_min_sketch(d, w),
                "update",
                "get_estimate",
                8,
            ),
            "zpds": partial(self.plain, zpds.CountMinSketch.from_shape, "add", "estimate", 8),
        }


def accuracy(streams: dict[str, list[str]]) -> None:
    errors: dict[str, dict[str, list[float]]] = {}
    for title, keys in streams.items():
        stream = _Stream(keys)
        table(
            [f"7 x 2,719 on {title}", "Mean overcount", "Keys exact"],
            [
                ("64-bit counters", *stream.at_the_default_shape()),
                ('`counter_bits="auto"`', *stream.at_the_default_shape(counter_bits="auto")),
                (
                    "With `conservative=True`",
                    *stream.at_the_default_shape(counter_bits="auto", conservative=True),
                ),
            ],
        )
        errors[title] = {
            name: [min(map(stream.error, fill(nbytes))) for nbytes in BUDGETS]
            for name, fill in stream.libraries().items()
        }
        table(
            [f"Mean error on {title}", *(f"{n // 1024} KiB" for n in BUDGETS)],
            [(name, *row) for name, row in errors[title].items()],
        )
        by_depth = [
            (f"Depth {depth}", *(stream.error(next(stream.ours(n, (depth,)))) for n in BUDGETS))
            for depth in _DEPTHS
        ]
        table(["CountMinSketch", *(f"{n // 1024} KiB" for n in BUDGETS)], by_depth)
    plots.errors(BUDGETS, errors)
