"""Processes split a stream through Redis and must end with one table. Then what a sync costs."""

import argparse
import itertools
import multiprocessing
import sys
import tempfile
import time
from typing import Any

from redis import Redis

from concurrent_cms import CountMinSketch
from concurrent_cms.integrations.redis import RedisSketch
from tests.integrations.servers import redis_server
from tests.support import free_port

from . import streams

_PROCESSES = 4
_READERS, _ROUNDS, _KEYS_PER_SYNC = 24, 8, 1000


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


def _print_cost(port: int, keys: list[str], options: dict[str, Any]) -> None:
    """Enough processes take turns for each to find a new base every time, as in a large fleet."""
    client, stream = Redis("127.0.0.1", port), itertools.cycle(keys)
    ahead = -66.0
    if "window" in options:
        options = {**options, "clock": lambda: time.time() + ahead}
    fleet = [RedisSketch(client, str(options), 3600, **options) for _ in range(_READERS)]

    def sync_all() -> float:
        seconds = 0.0
        for sketch in fleet:
            sketch.add_many(itertools.islice(stream, _KEYS_PER_SYNC))
            start = time.process_time()
            sketch.sync()
            seconds += time.process_time() - start
        return seconds

    while ahead < 0:  # fills every slice
        ahead += 6
        sync_all()
    before: Any = client.info()
    client_seconds = sum(sync_all() for _ in range(_ROUNDS))
    after: Any = client.info()

    def each(*names: str) -> float:
        return float(sum(after[name] - before[name] for name in names)) / (_ROUNDS * _READERS)

    options.pop("clock", None)
    print(
        f"| {options or 'defaults'} | {each('total_net_input_bytes') / 1000:.0f} "
        f"| {each('total_net_output_bytes') / 1000:.0f} "
        f"| {each('used_cpu_sys', 'used_cpu_user') * 1000:.2f} "
        f"| {client_seconds / (_ROUNDS * _READERS) * 1000:.1f} |"
    )
    for sketch in fleet:
        sketch.close()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    streams.add_trace_option(parser)
    keys, port = parser.parse_args().trace or streams.zipf(100_000), free_port()
    with tempfile.TemporaryDirectory() as folder, redis_server(port, folder):
        agrees = _agrees_with_one_sketch(port, keys)
        verdict = "one table" if agrees else "TABLES DIFFER"
        print(f"{_PROCESSES} processes, {len(keys):,} keys: {verdict}\n")
        print("| Options | kB sent | kB fetched | Redis CPU, ms | Client CPU, ms |")
        print("|---|--:|--:|--:|--:|")
        for options in (
            {},
            {"top": 100},
            {"window": 60},
            {"window": 60, "slices": 4, "counter_bits": 32},
        ):
            _print_cost(port, keys, options)
    return 0 if agrees else 1


if __name__ == "__main__":
    sys.exit(main())
