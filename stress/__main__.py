"""Producer threads count a stream while a telemetry thread reads and drains. Then it is checked."""

import argparse
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from concurrent_cms import CountMinSketch, LockedSketch, Reporter

from . import streams

THREADS = 8
_KEYS_FOR_THE_SLOWER_ENGINE = 100_000

Sketch = CountMinSketch | LockedSketch


def count_in_threads(live: Sketch, keys: list[str]) -> Sketch:
    drained, shares = live.copy(), [keys[number::THREADS] for number in range(THREADS)]

    def produce(share: list[str]) -> None:
        for key in share:
            live.increment(key)

    def collect(snapshot: Sketch) -> None:
        drained.merge(snapshot)
        so_far = drained.total_count + live.total_count
        ending = "\r" if sys.stdout.isatty() else "\n"
        print(f"  {so_far / len(keys):4.0%}  {so_far:,} keys", end=ending, flush=True)

    with Reporter(live, collect, interval=0.25), ThreadPoolExecutor(THREADS) as producers:
        start = time.perf_counter()
        list(producers.map(produce, shares))
        seconds = time.perf_counter() - start
    print(f"  throughput   {len(keys) / seconds:,.0f} increments a second from {THREADS} threads")
    return drained


def is_right(sketch: Sketch, keys: list[str]) -> bool:
    truth = Counter(keys)
    errors = [sketch[key] - count for key, count in truth.items()]
    unthreaded = CountMinSketch(top=sketch.top_size)
    unthreaded.add_many(truth)
    lost, too_low, same = (
        len(keys) - sketch.total_count,
        sum(e < 0 for e in errors),
        sketch == unthreaded,
    )
    beyond = sum(error > sketch.error_bound for error in errors) / len(errors)
    print(f"  lost counts  {lost}; the table {'equals' if same else 'DIFFERS FROM'} one thread's")
    print(f"  undercounts  {too_low} of {len(truth):,} distinct keys")
    mean, bound = sum(errors) / len(errors), sketch.error_bound
    print(f"  overcount    mean {mean:,.1f}, worst {max(errors):,}; bound {bound:,.0f}")
    print(f"  past bound   {beyond:.3%} of keys; delta allows {sketch.delta:.3%}")
    for key, estimate in sketch.top(5):
        print(f"  {key:>18}  about {estimate:>7,}  truly {truth[key]:>7,}")
    return same and not lost and not too_low


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m stress", description=__doc__)
    streams.add_trace_option(parser)
    stream, right = parser.parse_args().trace or streams.zipf(3_000_000), True
    for live in CountMinSketch(top=20), LockedSketch(top=20):
        keys = stream if live.engine == "native" else stream[:_KEYS_FOR_THE_SLOWER_ENGINE]
        print(f"{type(live).__name__} ({live.engine}): {len(keys):,} keys in {live.nbytes:,} bytes")
        right &= is_right(count_in_threads(live, keys), keys)
    print(f"The GIL is {'on' if getattr(sys, '_is_gil_enabled', lambda: True)() else 'off'}.")
    print("OK" if right else "FAILED")
    return 0 if right else 1


if __name__ == "__main__":
    sys.exit(main())
