"""Counting from several cores. It is meant for a free-threaded Python, and runs on any."""

import contextlib
import functools
import itertools
import os
import statistics
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from concurrent_cms import RateLimiter

from ..streams import zipf
from ..support import in_threads, pin, repeating
from . import plots
from .contenders import ACROSS_THREADS, OPTIONS, RECOMMENDED, in_use
from .timing import Job, looping, percentile, race, ratio, table, time_of

THREAD_COUNTS = 1, 2, 4, 8, 16, 32, 64
_INCREMENT, _ADD, _COUNT = "sketch.increment(key)", "sketch.add(key)", "sketch.count(key)"
_KEYS, _ROUNDS = zipf(50_000), 15

Make = Callable[[], Any]
_SKETCHES = {name: functools.partial(in_use, **options) for name, options in OPTIONS.items()}


def own_keys(keys: list[str]) -> list[str]:
    """New objects, as a thread's requests would bring. Cores would fight over shared ones."""
    return list(map(functools.cache(lambda key: key.encode().decode()), keys))


def crowd(
    make: Make, statement: str, threads: int, passes: int, *, apart: bool = False, share: int = 1
) -> Job:
    """Pinned threads share out `passes` over the keys, on one sketch or each on its own.

    The time runs from the first one's start to the last one's end.
    """
    keys, common = _KEYS[: len(_KEYS) // share], None if apart else make()

    runs = itertools.count()

    def run() -> int:
        ready = threading.Barrier(threads)

        first_core = next(runs)  # or one thread would always have the same one

        def work(number: int) -> tuple[int, int]:
            pin(first_core + number)
            job = looping(make() if apart else common, statement, own_keys(keys))
            if apart or number == 0:  # so that no sketch starts colder than another
                for _ in range(3):
                    job.run()
            ready.wait()
            start = time.perf_counter_ns()
            for _ in range(passes // threads):
                job.run()
            return start, time.perf_counter_ns()

        starts, ends = zip(*in_threads(threads, work), strict=True)
        return max(ends) - min(starts)

    return Job(run, len(keys) * passes, times_itself=True)


def _rate(times: list[float]) -> float:
    return 1000 / statistics.median(times)


def _beside_the_ceiling(title: str, statement: str, makers: Mapping[str, Make]) -> None:
    rows = []
    for name, make in makers.items():
        jobs = {
            "one": crowd(make, statement, 1, 10, apart=True),
            "two": crowd(make, statement, 2, 20),
            "ceiling": crowd(make, statement, 2, 20, apart=True),
        }
        one, two, ceiling = race(jobs, _ROUNDS).values()
        shares = f"{ratio(one, two):.0%}", f"{ratio(ceiling, two):.0%}"
        rows.append((name, _rate(one), _rate(two), _rate(ceiling), *shares))
    heads = ["1 thread", "2 threads", "A sketch each", "2 ÷ 1", "2 ÷ a sketch each"]
    table([f"{title}, million a second", *heads], rows)


def two_cores() -> None:
    _beside_the_ceiling("`increment`", _INCREMENT, _SKETCHES)
    _beside_the_ceiling("`count`", _COUNT, dict(list(_SKETCHES.items())[2:6]))


def _latencies(sketch: Any, method: str, threads: int) -> list[float]:
    def work(_: int) -> list[float]:
        call, clock, times = getattr(sketch, method), time.perf_counter_ns, []
        for key in own_keys(_KEYS) * 20:
            start = clock()
            call(key)
            times.append(clock() - start)
        return list(map(float, times))

    return [one for times in in_threads(threads, work) for one in times]


def contention() -> None:
    """The lock serializes calls that answer. Each latency includes one reading of the clock."""
    adds = {name: _SKETCHES[name] for name in list(OPTIONS)[:6:2]}
    hits = {"100 a minute": functools.partial(RateLimiter, 100)}
    rows = []
    for method, makers in ("add", adds), ("hit", hits):
        _beside_the_ceiling(f"`{method}`", f"sketch.{method}(key)", makers)
        for name, make in makers.items():
            alone, both = (_latencies(make(), method, threads) for threads in (1, 2))
            tails = percentile(alone, 99.9), percentile(both, 99.9), percentile(both, 99.99)
            rows.append((f"`{method}`, {name}", *tails))
    table(["ns", "p99.9, 1 thread", "p99.9, 2 threads", "p99.99, 2 threads"], rows)


@contextlib.contextmanager
def _ten_times_a_second(call: Callable[[], object]) -> Iterator[None]:
    with repeating(lambda: (call(), time.sleep(0.1))):
        yield


def _disturbed(sketch: Any, call: Callable[[], object] | None) -> Job:
    job = crowd(lambda: sketch, _INCREMENT, 2, 200)

    def run() -> object:
        with _ten_times_a_second(call) if call else contextlib.nullcontext():
            return job.run()

    return job._replace(run=run)


def readers() -> None:
    from prometheus_client import CollectorRegistry, generate_latest

    from concurrent_cms.integrations.prometheus import SketchCollector

    rows = []
    for name, make in _SKETCHES.items():
        drained, scraped, registry = make(), make(), CollectorRegistry()
        registry.register(SketchCollector(scraped, "hits"))
        jobs = {
            "alone": _disturbed(make(), None),
            "drains": _disturbed(drained, drained.drain),
            "scrapes": _disturbed(scraped, functools.partial(generate_latest, registry)),
        }
        alone, *disturbed = race(jobs, 7).values()
        rows.append((name, *(f"{ratio(alone, times):.0%}" for times in disturbed)))
    table(["Rate that 2 threads keep beside ten a second of", "Drains", "Scrapes"], rows)


def many_threads() -> None:
    make = functools.partial(in_use, counter_bits="auto")
    contenders = {
        "The recommended sketch": (functools.partial(in_use, **RECOMMENDED), _INCREMENT, 2),
        'Only "auto" counters': (make, _INCREMENT, 1),
        "The same with add": (make, _ADD, 2),
        **{name: (one.make, one.add, 10 * one.share) for name, one in ACROSS_THREADS.items()},
    }
    rates, rows = {}, []
    for name, (make_one, statement, share) in contenders.items():
        jobs = {n: crowd(make_one, statement, n, 128, share=share) for n in THREAD_COUNTS}
        times = race(jobs, 5 if share < 10 else 3)
        rates[name] = [_rate(times[n]) for n in THREAD_COUNTS]
        rows.append((name, *rates[name], f"{ratio(times[2], times[64]):.0%}"))
    table(["Million calls a second, by threads", *map(str, THREAD_COUNTS), "64 ÷ 2"], rows)
    plots.threads(THREAD_COUNTS, rates, os.cpu_count())


def _under_the_lock(make: Make, keeps_order: bool) -> tuple[str, Callable[[int], float]]:
    """What must be done under the sketch's lock, and from that the gain on so many cores."""
    sketch, spans = make(), []
    for _ in range(51):
        if keeps_order:  # every key is swept in there; a read does that to a part of a run
            whole = time_of(looping(sketch, _INCREMENT, _KEYS).run) / len(_KEYS)
            sketch.count(""), looping(sketch, _INCREMENT, _KEYS[:500]).run()
            spans.append(time_of(lambda: sketch.total_count) / 500 / whole)
        else:  # no key is, but a read folds in each core's table while the cores wait
            crowd(lambda: sketch, _INCREMENT, 2, 2).run()
            spans.append(time_of(lambda: sketch.total_count) / 2)
    span = statistics.median(spans)
    if keeps_order:
        return f"{span:.0%} of an increment", lambda cores: min(cores, 1 / span)
    return f"{span / 1000:.0f} µs a core, at a read", lambda n: n * (1 - 10 * n * span / 1e9)


def more_cores() -> None:
    rows = []
    for name, options in OPTIONS.items():
        keeps_order = bool(options.get("top") or options.get("conservative"))
        share, gain = _under_the_lock(_SKETCHES[name], keeps_order)
        rows.append((name, share, float(gain(16)), float(gain(64))))
    table(["With ten reads a second", "Under the lock", "At most, 16 cores", "64 cores"], rows)
