"""Records concurrent histories, and searches for an order of the calls that explains each.

The order must keep any call that returned before another began ahead of it, and give every result
that was seen when it is replayed on two plain counters. The search is Wing and Gong's, with a
memory of the states that it has tried.
"""

import argparse
import multiprocessing
import multiprocessing.dummy
import random
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from concurrent_cms import CountMinSketch, LockedSketch

from .support import pin

SETTINGS = "native", "locked", "processes", "native-auto", "locked-auto", "processes-auto"
_KEYS, _LIMIT, _WORKERS, _CALLS = ("a", "b"), 6, 4, 150
_MIX = ["add", "increment"] * 4 + ["try_add"] * 4 + ["count"] * 4 + ["drain", "reset"]
_PADDING = 100  # increments before each call; fewer would bypass the buffers

State = tuple[int, int]


class Call(NamedTuple):
    method: str
    key: int
    result: object
    began: int
    ended: int


def _replay(state: State, call: Call) -> tuple[object, State]:
    """What a call should return, and the state after it."""
    raised = state[0] + (call.key == 0), state[1] + (call.key == 1)
    fits = raised[call.key] <= _LIMIT
    return {
        "add": (raised[call.key], raised),
        "increment": (None, raised),
        "try_add": (fits, raised if fits else state),
        "count": (state[call.key], state),
        "drain": ((*state, sum(state)), (0, 0)),
        "reset": (None, (0, 0)),
    }[call.method]


def is_linearizable(history: list[list[Call]]) -> bool:
    """`history` has each worker's calls, in its own order."""
    start = (0,) * len(history), (0, 0)
    pending, tried = [start], {start}
    while pending:
        places, state = pending.pop()
        heads = {n: history[n][at] for n, at in enumerate(places) if at < len(history[n])}
        if not heads:
            return True
        first_end = min(call.ended for call in heads.values())
        for worker, call in heads.items():
            expected, after = _replay(state, call)
            step = tuple(at + (n == worker) for n, at in enumerate(places)), after
            if call.began <= first_end and call.result == expected and step not in tried:
                tried.add(step)
                pending.append(step)
    return False


def _work(sketch: Any, seed: int, barrier: Any, results: Any) -> None:
    chance, calls = random.Random(seed), []
    has_buffers = sketch.engine == "native" and not sketch.shared
    pin(seed)
    barrier.wait()
    for method in chance.choices(_MIX, k=_CALLS):
        key = chance.randrange(2)
        arguments = {"try_add": (_KEYS[key], _LIMIT), "drain": (), "reset": ()}.get(
            method, (_KEYS[key],)
        )
        for _ in range(_PADDING if has_buffers else 0):
            sketch.increment("padding")
        began = time.monotonic_ns()
        try:
            result = getattr(sketch, method)(*arguments)
        except Exception as error:  # which no order of the calls explains
            result = repr(error)
        ended = time.monotonic_ns()
        if isinstance(result, type(sketch)):
            result = *result.count_many(_KEYS), result.total_count - result["padding"]
        calls.append(Call(method, key, result, began, ended))
    results.put(calls)


def record(setting: str, seed: int, folder: Path) -> list[list[Call]]:
    kit: Any = multiprocessing.dummy
    sketch: Any
    engine, _, bits = setting.partition("-")
    options: dict[str, Any] = (
        {"counter_bits": bits, "distinct": True, "window": 1e9} if bits else {}
    )
    if engine == "processes":
        kit = multiprocessing.get_context("fork")
        sketch = CountMinSketch(shared=folder / "sketch", slices=1, **options)
        sketch.reset()
    elif engine == "native":  # large enough for `reset` and `drain` to run without the GIL
        sketch = CountMinSketch.from_dimensions(40_000, 4, slices=1, **options)
    else:
        sketch = LockedSketch(slices=1, **options)
    barrier, results = kit.Barrier(_WORKERS), kit.Queue()
    workers = [
        kit.Process(target=_work, args=(sketch, seed * _WORKERS + n, barrier, results))
        for n in range(_WORKERS)
    ]
    for worker in workers:
        worker.start()
    history = [results.get(timeout=60) for _ in workers]
    for worker in workers:
        worker.join()
    return history


def violations(setting: str, histories: int) -> int:
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with tempfile.TemporaryDirectory() as folder:
            return sum(
                not is_linearizable(record(setting, n, Path(folder))) for n in range(histories)
            )
    finally:
        sys.setswitchinterval(interval)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=500)
    parser.add_argument("--only", choices=SETTINGS)
    options, failed = parser.parse_args(), False
    for setting in [options.only] if options.only else SETTINGS:
        found = violations(setting, options.histories)
        failed |= bool(found)
        print(
            f"{setting:<14} {found} of {options.histories} histories are not linearizable",
            flush=True,
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
