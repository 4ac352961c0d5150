"""`RateLimiter` and the cms:// storage, beside the limits package's own storages."""

import ipaddress
import logging
import multiprocessing
import random
import tempfile
from collections.abc import Callable

import limits
from redis import Redis

import concurrent_cms.integrations.limits  # noqa: F401
from concurrent_cms import RateLimiter

from ..loopback import redis_server
from ..streams import zipf
from ..support import free_port, resident_bytes
from . import plots
from .timing import Job, compare, looping, table

_RULE = limits.parse("100/minute")
_FLOODS = 50_000, 100_000, 200_000, 400_000, 800_000
_FLOOD_LIMIT, _NEW_CLIENTS = 5, 20_000


def _through_limits(strategy: str, address: str, keys: list[str]) -> Job:
    limiter = limits.strategies.STRATEGIES[strategy](limits.storage.storage_from_string(address))  # type: ignore[arg-type]
    return looping((limiter, _RULE), "sketch[0].hit(sketch[1], key)", keys)


def rate_limits() -> None:
    keys = zipf(20_000)
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            "`RateLimiter.hit`": looping(RateLimiter(100), "sketch.hit(key)", keys),
            "The same with `shared=`": looping(
                RateLimiter(100, shared=folder), "sketch.hit(key)", keys
            ),
        }
        for strategy in limits.strategies.STRATEGIES:
            jobs[f"limits on `memory://`, {strategy}"] = _through_limits(
                strategy, "memory://", keys
            )
        compare("100 a minute for each address", jobs, rounds=15)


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
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in "RateLimiter", "RateLimiter, memory=64 MiB", "limits":
            results = [pool.apply(_flood, (name, size)) for size in _FLOODS]
            shares[name], memory[name] = map(list, zip(*results, strict=True))
    heads = [f"{size:,}" for size in _FLOODS]
    rows = ((name, *(f"{share:.3f}" for share in row)) for name, row in shares.items())
    table(["% of new clients that lose a request, by flood", *heads], rows)
    table(["Resident MB gained, by flood", *heads], ((name, *row) for name, row in memory.items()))
    plots.flood(_FLOODS, shares, memory)
