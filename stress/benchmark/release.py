"""Each kind of call beside the last release, which is built from the project's history."""

import functools
import importlib
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import builds
from ..streams import zipf
from ..support import Clock
from .batches import batch, integers
from .contenders import NOT_CONSERVATIVE, RECOMMENDED, in_use
from .threads import together
from .timing import Job, looping, paired_ratio, race, table

_INCREMENT, _ADD, _COUNT = "sketch.increment(key)", "sketch.add(key)", "sketch.count(key)"
_OPTIONS: list[dict[str, Any]] = [
    {"counter_bits": "auto"},
    {"window": 60},
    {"counter_bits": "auto", "window": 60},
    NOT_CONSERVATIVE,
    RECOMMENDED,
    {"conservative": True},
    {"top": 100},
    {"top": 100, "window": 60},
    {"hash": "fnv1a"},
    {"delta": 0.05},
    {"epsilon": 1e-4},
]


@functools.cache  # both get the same objects, since where those lie in memory shows
def _kinds_of_key() -> dict[str, list[Any]]:
    keys = zipf(50_000)
    return {
        "addresses": keys,
        "200 bytes": list(map(functools.cache(lambda key: key.rjust(200, "/")), keys)),
        "tuples": [(key, "/login") for key in keys],
    }


def _merging(make: Any, slices: int, keys: list[str]) -> Job:
    """A merge into a closed slice leaves every cache of the window stale."""
    clock = Clock()
    options = {**RECOMMENDED, "window": slices, "slices": slices, "clock": clock}
    sketch, past = make(**options), make(**options)
    for start in range(slices):
        past.reset(), past.add("merged"), sketch.add_many(keys[start::100])
        clock.now += 1
    adds = looping(sketch, _ADD, keys[:100])
    return Job(lambda: (sketch.merge(past), adds.run()), 1)


def _jobs(package: str, folder: Path) -> Iterator[tuple[str, Job]]:
    library = importlib.import_module(package)
    make, keys, numbers = library.CountMinSketch, _kinds_of_key()["addresses"], integers(1_000_000)

    def used(**options: Any) -> Any:
        sketch = make(**options)
        sketch.add_many(keys * 20)
        return sketch

    for kind, these in _kinds_of_key().items():
        yield f"add, {kind}", looping(used(), _ADD, these)
        yield f"count, {kind}", looping(used(), _COUNT, these)
        for name, options in ("plain", {}), ("top keys", {"top": 10}):
            yield f"increment, {name}, {kind}", looping(used(**options), _INCREMENT, these)
            yield f"add_many, {name}, {kind}", batch(used(**options).add_many, these)
    for options in _OPTIONS:
        yield f"add, {options}", looping(in_use(make, **options), _ADD, keys)
        yield f"increment, {options}", looping(in_use(make, **options), _INCREMENT, keys)
        yield f"add_many, {options}", batch(in_use(make, **options).add_many, keys)
    for options in _OPTIONS[:5]:
        yield f"count, {options}", looping(in_use(make, **options), _COUNT, keys)
        yield f"count_many, {options}", batch(in_use(make, **options).count_many, keys)
    for call in "increment(key, 7)", "add(key, 7)":
        yield f"{call}, recommended", looping(in_use(make, **RECOMMENDED), f"sketch.{call}", keys)
    for name, options in ("plain", {}), ("recommended", RECOMMENDED):
        both = f"{_INCREMENT}; {_COUNT}"
        yield f"increment, then count, {name}", looping(in_use(make, **options), both, keys)
    for slices in 10, 100:
        yield f"merge, then 100 adds, {slices} slices", _merging(make, slices, keys)
    for name, limit in ("mostly refused", 100), ("allowed", 10**9):
        yield f"hit, {name}", looping(library.RateLimiter(limit), "sketch.hit(key)", keys)
    limiter = library.RateLimiter(100, shared=folder / f"{package}-limiter")
    yield "hit, shared", looping(limiter, "sketch.hit(key)", keys)
    for name, options in ("plain", {}), ("recommended", RECOMMENDED):
        shared = make(shared=folder / f"{package}-{name}.sketch", **options)
        for statement in _INCREMENT, _ADD, _COUNT:
            shared.copy_from(in_use(make, **options))
            yield f"{statement}, shared, {name}", looping(shared, statement, keys)
    yield "try_add in a window", looping(make(window=60), "sketch.try_add(key, 100)", keys)
    for kind, these in ("strings", keys * 4), ("integers", numbers):
        yield f"add_many, {kind}", batch(used().add_many, these)
        yield f"count_many, {kind}", batch(used().count_many, these)
    for name, options in ("plain", {}), ("recommended", RECOMMENDED):
        tens = [keys[at : at + 10] for at in range(0, 20_000, 10)]
        yield (
            f"add_many of ten, {name}",
            looping(in_use(make, **options), "sketch.add_many(key)", tens),
        )
    for bits in 8, 16, 32:
        yield f"add_many, {bits}-bit", batch(used(counter_bits=bits).add_many, numbers)
    yield "add_many, conservative", batch(used(conservative=True).add_many, numbers)
    for size, epsilon in ("1.5 MB", 1e-4), ("152 MB", 1e-6):
        yield f"add_many, {size}", batch(make(epsilon).add_many, numbers)
    for name, options in ("conservative", {"conservative": True}), ("recommended", RECOMMENDED):
        large = in_use(make, epsilon=1e-5, **options)
        yield f"add_many, 15 MB, {name}", batch(large.add_many, numbers[:200_000])
    yield "add_many, 2 threads", together(batch(used().add_many, numbers), 2, 8)
    yield "add, 8 threads", together(looping(used(), _ADD, keys), 8, 16)
    yield "LockedSketch.add", looping(library.LockedSketch(), _ADD, keys[:2000])
    yield "LockedSketch.count", looping(library.LockedSketch(), _COUNT, keys[:2000])
    for call in "copy()", "merge(sketch)", "to_bytes()":
        yield call, looping(used(), f"sketch.{call}", range(20))
    for call in "copy()", "top()":
        yield (
            f"{call}, recommended",
            looping(in_use(make, **RECOMMENDED), f"sketch.{call}", range(5)),
        )
    wsgi = importlib.import_module(f"{package}.integrations.wsgi")
    app = wsgi.CountingMiddleware(lambda *_: None, used())
    yield "The middleware", looping(app, "sketch(key, None)", [{"REMOTE_ADDR": k} for k in keys])


def side_by_side(package: str, other: str, heads: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows, both = [], (_jobs(name, Path(folder)) for name in (package, other))
        for (title, ours), (_, theirs) in zip(*both, strict=True):
            times = race({package: ours, other: theirs}, 61).values()
            rows.append((title, *map(statistics.median, times), f"{paired_ratio(*times):.2f}"))
    table(heads, rows)


def release() -> None:
    with tempfile.TemporaryDirectory() as name:
        builds.build_release(builds.RELEASES[-1], Path(name), "released_cms")
        sys.path.append(name)
        heads = ["Beside the release", "ns", "Released, ns", "Median of the rounds' ratios"]
        side_by_side("concurrent_cms", "released_cms", heads)
