"""`RateLimiter` and the cms:// storage, beside the limits package's own storages."""

import ipaddress
import logging
import os
import random
import statistics
import tempfile
import time
from array import array
from collections.abc import Callable
from datetime import timedelta
from typing import Any
from unittest import mock

import floodgate
import limits
import rust_py_rate_limit
from redis import Redis

import concurrent_cms.integrations.limits  # noqa: F401
from concurrent_cms import RateLimiter
from concurrent_cms.integrations.redis import RedisSketch

from ..loopback import free_port, redis_server
from ..streams import zipf
from ..support import Clock, resident_bytes
from . import plots
from .timing import Job, compare, in_a_new_process, looping, percentile, table

_RULE = limits.parse("100/minute")
_FLOODS = 50_000, 100_000, 200_000, 400_000, 800_000
_FLOOD_LIMIT, _NEW_CLIENTS = 5, 20_000


def _through_limits(strategy: str, address: str, keys: list[str]) -> Job:
    limiter = limits.strategies.STRATEGIES[strategy](limits.storage.storage_from_string(address))  # type: ignore[arg-type]
    return looping((limiter, _RULE), "sketch[0].hit(sketch[1], key)", keys)


def _busy(clock: Clock, keys: list[str], **options: Any) -> RateLimiter:
    """With every slice in use, and 10,000 keys forgiven."""
    limiter = RateLimiter(100, **options)
    start, slices = clock.now, limiter.admitted.slices
    with mock.patch("time.time", clock):
        for age in range(slices, -1, -1):
            clock.now = start - age * 60 / slices
            limiter.admitted.add_many(keys[: len(keys) // slices] + list(set(keys)))
    for key in [*dict.fromkeys(keys), *range(10_000)][:10_000]:
        limiter.charge(key)
        assert limiter.refund(key)
    return limiter


def rate_limits() -> None:

    keys = zipf(20_000)
    with tempfile.TemporaryDirectory() as folder:
        ours = {
            "`RateLimiter.hit`": {},
            "The same with `shared=`": {"shared": folder},
            "The same with `strict=True`": {"strict": True},
        }
        jobs = {
            name: looping(_busy(Clock(time.time()), keys, **options), "sketch.hit(key)", keys)
            for name, options in ours.items()
        }
        plans = _busy(Clock(time.time()), keys)
        jobs["`with_limit(100).hit`"] = looping(plans, "sketch.with_limit(100).hit(key)", keys)
        for strategy in limits.strategies.STRATEGIES:
            jobs[f"limits on `memory://`, {strategy}"] = _through_limits(
                strategy, "memory://", keys
            )
        jobs["rust-py-rate-limit"] = looping(
            rust_py_rate_limit.RateLimiter(100, 60), "sketch.allow(key)", keys
        )
        jobs["floodgate-rs"] = looping(
            floodgate.FixedMapping(100, timedelta(seconds=60)), "sketch.trigger(key)", keys
        )
        compare("100 a minute for each address", jobs, rounds=15)


def _stall(memory: int, parent: str, hits_in_last_second: int) -> float:
    """The median milliseconds of the hit that rotates a full slice, which has been written back."""
    clock, stalls, keys = Clock(0), [], range(memory // 400)
    with (
        tempfile.TemporaryDirectory(dir=parent) as folder,
        RateLimiter(100, memory=memory, shared=folder, clock=clock) as limiter,
    ):
        for tick in range(1, 13):
            limiter.admitted.add_many(keys)
            with open(limiter.admitted.shared, "rb") as file:
                os.fsync(file.fileno())
            clock.now = 15 * tick - 0.5
            for key in range(hits_in_last_second):
                limiter.hit(key)
            clock.now, start = 15 * tick, time.perf_counter()
            limiter.hit("key")
            stalls.append(1000 * (time.perf_counter() - start))
    return statistics.median(stalls[5:])


def rotations() -> None:
    cases = {
        "A disk, when idle": ("/var/tmp", 0),
        "A disk, at 2,000 hits a second": ("/var/tmp", 2000),
        "A memory file system": ("/dev/shm", 0),
    }
    rows = [
        (name, *(_stall(mib << 20, *case) for mib in (16, 160))) for name, case in cases.items()
    ]
    table(["The hit that rotates, ms", "16 MiB", "160 MiB"], rows)


def fleet_limits() -> None:
    """Every hit is timed, since few of them check for crowding."""
    clock, port, rows = Clock(time.time()), free_port(), []
    options = {"counter_bits": "auto", "conservative": True, "window": 60, "clock": clock}
    logging.disable()
    with tempfile.TemporaryDirectory() as folder, redis_server(port, folder):
        for keys in 1000, 20_000:
            with RedisSketch(Redis("127.0.0.1", port), str(keys), 3600, **options) as sketch:
                for _ in range(11):
                    clock.now += 6
                    sketch.add_many(range(keys))
                    sketch.sync()
                limiter, times = RateLimiter.from_sketch(sketch, 10**6), []
                for key in range(50_000):
                    start = time.perf_counter_ns()
                    limiter.hit(key % keys)
                    times.append((time.perf_counter_ns() - start) / 1000)
            rows.append((f"{keys:,} keys", percentile(times, 50), percentile(times, 99.9)))
    table(["A hit on a `RedisSketch`, µs", "p50", "p99.9"], rows)


def capacity() -> None:
    """How many keys can use up their quota in one slice, before 0.1% of newcomers are refused."""
    logging.disable()
    newcomers, rows = array("q", range(-200_000, 0)), []
    for limit in 31, 1023, 10**6, 10**9:
        row = []
        for strict in False, True:
            sketch, keys = RateLimiter(limit, strict=strict, clock=Clock()).admitted, 0
            while sketch.count_many(newcomers).count(0) > 0.999 * len(newcomers):
                sketch.add_many(range(keys, keys + 1000), [limit] * 1000)
                keys += 1000
            row.append(f"{keys - 1000:,}")
        rows.append((f"{limit:,}", *row))
    table(["Keys that 16 MiB holds, by limit", "Not strict", "Strict"], rows)


def storages() -> None:
    keys, port = zipf(10_000), free_port()
    with tempfile.TemporaryDirectory() as folder, redis_server(port, folder):
        for strategy in limits.strategies.STRATEGIES:
            Redis("127.0.0.1", port).flushall()  # the strategies use the same keys
            jobs = {
                "`cms:///folder`": _through_limits(strategy, f"cms://{folder}", keys),
                "`memory://`": _through_limits(strategy, "memory://", keys),
                "Redis on loopback": _through_limits(
                    strategy, f"redis://127.0.0.1:{port}", keys[:1000]
                ),
            }
            compare(f"limits, {strategy}", jobs, rounds=15)


def _flood(contender: str, size: int) -> tuple[float, float]:
    """The percentage of new clients that lose a request afterwards, and the megabytes gained."""
    logging.disable()  # the larger floods are warned of
    numbers = random.Random(size).sample(range(2**32), size + _NEW_CLIENTS)
    addresses = [str(ipaddress.IPv4Address(number)) for number in numbers]
    flooders, newcomers = addresses[:size], addresses[size:]
    before = resident_bytes()
    hit: Callable[[str], object]
    if contender == "limits":
        # An hour, so that no key expires during the run.
        rule, storage = limits.parse(f"{_FLOOD_LIMIT}/hour"), limits.storage.MemoryStorage()
        strategy = limits.strategies.FixedWindowRateLimiter(storage)
        hit = lambda key: strategy.hit(rule, key)  # noqa: E731
    else:
        memory = {"memory": 64 * 2**20} if "memory=" in contender else {}
        hit = RateLimiter(_FLOOD_LIMIT, clock=lambda: 0, **memory).hit  # type: ignore[arg-type]
    for address in flooders:
        for _ in range(_FLOOD_LIMIT):
            hit(address)
    gained = resident_bytes() - before
    losers = sum(not all(hit(new) for _ in range(_FLOOD_LIMIT)) for new in newcomers)
    return 100 * losers / _NEW_CLIENTS, gained / 1e6


def flood() -> None:
    """Each address sends its five requests, all inside one slice."""
    shares, memory = {}, {}
    for name in "RateLimiter", "RateLimiter, memory=64 MiB", "limits":
        results = [in_a_new_process(_flood, name, size) for size in _FLOODS]
        shares[name], memory[name] = map(list, zip(*results, strict=True))
    heads = [f"{size:,}" for size in _FLOODS]
    rows = ((name, *(f"{share:.3f}" for share in row)) for name, row in shares.items())
    table(["% of new clients that lose a request, by flood", *heads], rows)
    table(["Resident MB gained, by flood", *heads], ((name, *row) for name, row in memory.items()))
    plots.flood(_FLOODS, shares, memory)
