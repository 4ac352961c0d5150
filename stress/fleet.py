"""A fleet on one Redis: it must end with one table. Then a large fleet, and what a sync costs."""

import argparse
import itertools
import multiprocessing
import statistics
import sys
import tempfile
import time
from typing import Any

from redis import Redis

from concurrent_cms import CountMinSketch
from concurrent_cms.integrations.redis import RedisSketch

from . import streams
from .loopback import free_port, redis_server

_PROCESSES = 4
_READERS, _ROUNDS, _KEYS_PER_SYNC = 24, 8, 1000
_AUTO_WINDOW: dict[str, Any] = {"counter_bits": "auto", "window": 60}
_SECONDS_TO_START, _SECONDS = 5, 45  # inside one window, so that nothing expires
_MOST_STALENESS = 3.0


def _count_share(port: int, keys: list[str], barrier: Any, tables: Any) -> None:
    with RedisSketch(Redis("127.0.0.1", port), "split", interval=0.01) as sketch:
        for number, key in enumerate(keys):
            sketch.add(key)
            if number % 200 == 0:
                time.sleep(0.005)  # spreads the stream over many syncs
        sketch.sync()
        barrier.wait()
        sketch.sync()
        tables.put(sketch.copy().to_bytes())


def _agrees_with_one_sketch(port: int, keys: list[str]) -> bool:
    barrier, tables = multiprocessing.Barrier(_PROCESSES), multiprocessing.Queue()  # type: ignore[var-annotated]
    for number in range(_PROCESSES):
        share = keys[number::_PROCESSES]
        multiprocessing.Process(target=_count_share, args=(port, share, barrier, tables)).start()
    whole = CountMinSketch()
    whole.add_many(keys)
    return all([tables.get(timeout=300) == whole.to_bytes() for _ in range(_PROCESSES)])  # noqa: C419


def _costs(before: Any, after: Any, client_seconds: float, syncs: float) -> str:
    def each(*names: str) -> float:
        return float(sum(after[name] - before[name] for name in names)) / syncs

    return (
        f"| {each('total_net_input_bytes') / 1000:.0f} "
        f"| {each('total_net_output_bytes') / 1000:.0f} "
        f"| {each('used_cpu_sys', 'used_cpu_user') * 1000:.2f} "
        f"| {client_seconds / syncs * 1000:.1f} |"
    )


def _print_cost(port: int, keys: list[str], options: dict[str, Any], folder: str | None) -> None:
    """So many clients sync in rotation that each finds a new base every time, like a big fleet."""
    client, stream = Redis("127.0.0.1", port), itertools.cycle(keys)
    ahead, title = -66.0, f"{options or 'defaults'}{', shared' if folder else ''}"
    if "window" in options:
        options = {**options, "clock": lambda: time.time() + ahead}
    fleet = [
        RedisSketch(client, title, 3600, shared=folder and f"{folder}/{number}", **options)
        for number in range(_READERS)
    ]

    def sync_all() -> float:
        seconds = 0.0
        for sketch in fleet:
            sketch.add_many(list(itertools.islice(stream, _KEYS_PER_SYNC)))
            start = time.process_time()
            sketch.sync()
            seconds += time.process_time() - start
        return seconds

    while ahead < 0:  # fills every slice
        ahead += 6
        sync_all()
    sync_all()
    before = client.info()
    client_seconds = sum(sync_all() for _ in range(_ROUNDS))
    print(f"| {title}", _costs(before, client.info(), client_seconds, _ROUNDS * _READERS))
    for sketch in fleet:
        sketch.close()


def _be_a_machine(port: int, keys: list[str], folder: str, start: float, results: Any) -> None:
    time.sleep(max(0, start - time.monotonic()))
    stream, stalest, cpu = itertools.cycle(keys), 0.0, time.process_time()
    with RedisSketch(Redis("127.0.0.1", port), "large", shared=folder, **_AUTO_WINDOW) as sketch:
        for quarter in range(4 * _SECONDS):
            sketch.add_many(list(itertools.islice(stream, _KEYS_PER_SYNC // 4)))
            time.sleep(max(0, start + (quarter + 1) / 4 - time.monotonic()))
            stalest = max(stalest, min(sketch.staleness, time.monotonic() - start))
    results.put((stalest, time.process_time() - cpu))


def _large_fleet_keeps_up(port: int, keys: list[str], folder: str, machines: int) -> bool:
    """Each is a process with a folder of its own. They start in turn, over five seconds."""
    results, client = multiprocessing.Queue(), Redis("127.0.0.1", port)  # type: ignore[var-annotated]
    shares = [(keys[number * 997 % len(keys) :] + keys)[:10_000] for number in range(machines)]
    first, before = time.monotonic() + 2 + machines / 50, client.info()
    for number, share in enumerate(shares):
        arguments = (
            port,
            share,
            f"{folder}/machine{number}",
            first + _SECONDS_TO_START * number / machines,
            results,
        )
        multiprocessing.Process(target=_be_a_machine, args=arguments).start()
    stalest, cpu = zip(*(results.get(timeout=300) for _ in range(machines)), strict=True)
    costs = _costs(before, client.info(), sum(cpu), machines * _SECONDS)
    with RedisSketch(client, "large", **_AUTO_WINDOW) as fleet:
        fleet.sync()
        lost = machines * _SECONDS * _KEYS_PER_SYNC - fleet.total_count
    print(
        f"{machines} machines at once: {lost} counts lost. The worst staleness was "
        f"{max(stalest):.2f} s, and {statistics.median(stalest):.2f} s on the median machine. "
        f"For each machine and second, adds and start included: {costs}\n"
    )
    return lost == 0 and max(stalest) < _MOST_STALENESS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    streams.add_trace_option(parser)
    parser.add_argument("--machines", type=int, default=100, help="in the large fleet, or 0")
    given, port = parser.parse_args(), free_port()
    keys = given.trace or streams.zipf(100_000)
    with tempfile.TemporaryDirectory() as folder, redis_server(port, folder):
        fine = _agrees_with_one_sketch(port, keys)
        verdict = "one table" if fine else "TABLES DIFFER"
        print(f"{_PROCESSES} processes, {len(keys):,} keys: {verdict}\n")
        if given.machines:  # first, while this process is small and quick to fork
            fine &= _large_fleet_keeps_up(port, keys, folder, given.machines)
        print("| Options | kB sent | kB fetched | Redis CPU, ms | Client CPU, ms |")
        print("|---|--:|--:|--:|--:|")
        for options in {}, {"window": 60}, _AUTO_WINDOW, {**_AUTO_WINDOW, "top": 100}:
            _print_cost(port, keys, options, None)
        _print_cost(port, keys, _AUTO_WINDOW, folder)
    return 0 if fine else 1


if __name__ == "__main__":
    sys.exit(main())
