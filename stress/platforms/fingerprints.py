"""Prints a digest of what each kind of sketch holds and answers after one fixed series of calls.

Every platform, and both engines, must print the same lines, after the first, which names the
vector path. `faults` compares them.
"""

import argparse
import functools
import hashlib
import itertools
import random
from array import array
from collections.abc import Callable, Iterator
from typing import Any

from concurrent_cms import CountMinSketch, Decision, LockedSketch, RateLimiter
from concurrent_cms._engines.native import _core

from ..fuzz import contents_of

_CHOICES: dict[str, list[Any]] = {
    "counter_bits": [8, 16, 32, 64, "auto"],
    "hash": ["siphash13", "fnv1a"],
    "conservative": [False, True],
    "top": [0, 3],
    "window": [None, 8],
    "distinct": [False, True],
}
_KEYS = [
    *("k" * length for length in [*range(18), 513]),
    *(sign * (2**bits - less) for sign in (1, -1) for bits in (31, 32, 63, 64) for less in (0, 1)),
    *["é\ud800", b"\xff\0", 0.1, 2.0**40, float("nan"), None, True, ("a", (2.0, b"b"))],
]
_COUNTS = [1, 1, 2, 31, 1000, 2**20, 2**32 - 1, 2**32]


def _contents(sketch: Any) -> bytes:
    """Builds of zlib compress differently."""
    saved: bytes = sketch.to_bytes()
    return saved if saved[8] == 1 else contents_of(saved)


def _rounded(decision: Decision) -> tuple[object, ...]:
    """32-bit x86 works in wider floats, which can change the last bit of a time."""
    times = decision.retry_after, decision.reset_after
    return decision.allowed, decision.remaining, *(round(seconds, 6) for seconds in times)


def _answers(engine: type[Any], options: dict[str, Any]) -> Iterator[object]:
    chance, now = random.Random(0), [1_800_000_000.0]
    sketch = engine.from_dimensions(61, 3, seed=3**80, slices=4, clock=lambda: now[0], **options)
    limiter = sketch.window and RateLimiter.from_sketch(sketch, 100)
    for counts in _COUNTS[:2], _COUNTS[:4], _COUNTS, [2**59, 2**63]:  # from sparse to saturated
        for key in chance.sample(_KEYS, 12):
            now[0] += 0.25
            yield sketch.add(key, chance.choice(counts)), sketch.try_add(key, 40)
            yield limiter and (
                sketch.history(key),
                _rounded(limiter.hit(key, 3)),
                _rounded(limiter.peek(key, 50)),
            )
        yield _contents(sketch)
        sketch.add_many(_KEYS)
        sketch.add_many(array("q", range(-130, 130)))
        sketch.add_many(array("I", [2**32 - 1, 7]), array("Q", counts[-2:]))
        sketch.merge(engine.from_bytes(sketch.to_bytes(), clock=lambda: now[0]))
        sketch.halve()
        yield sketch.count_many(_KEYS), sketch.total_count, sketch.top_size and sketch.top()
        yield sketch.distinct and sketch.distinct_count, _contents(sketch.copy())
    yield _contents(sketch.drain()), _contents(sketch)


@functools.cache
def _fingerprints(engine: type[Any], step: int) -> list[str]:
    lines = []
    for chosen in list(itertools.product(*_CHOICES.values()))[::step]:
        options = dict(zip(_CHOICES, chosen, strict=True))
        answers = ascii(list(_answers(engine, options)))
        lines.append(f"{hashlib.sha256(answers.encode()).hexdigest()[:16]} {options}")
    return lines


def faults(lines_there: Callable[..., list[str]], is_x86_64: bool) -> Iterator[str]:
    """`lines_there` runs another platform's Python with its arguments, and gives what it prints."""
    for engine, step in ("native", 1), ("ctypes", 7):  # the Python engine is far slower
        path, *found = lines_there("-m", __name__, engine, f"--step={step}")
        pairs = zip(_fingerprints(CountMinSketch, 1)[::step], found, strict=True)
        yield from (
            f"on {engine}, it differs: {theirs}" for ours, theirs in pairs if ours != theirs
        )
        print(f"compared {len(found)} kinds of sketch on {engine}", flush=True)
    print(f"its batches take the {path} path", flush=True)
    if is_x86_64 and path != _core.vector_path(0):
        yield f"this processor has the {_core.vector_path(0)} path"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("engine", choices=["native", "ctypes"])
    parser.add_argument("--step", type=int, default=1, help="take only every so many kinds")
    arguments = parser.parse_args()
    engine = CountMinSketch if arguments.engine == "native" else LockedSketch
    if engine().engine != arguments.engine:
        raise SystemExit("the extension is not built")
    print(_core.vector_path(0), *_fingerprints(engine, arguments.step), sep="\n")


if __name__ == "__main__":
    main()
