"""Kills workers at random moments, and checks the shared sketch that they were using.

Each worker notes in shared memory how many of its adds have returned. A kill may leave one more
add in the sketch than that, and never one fewer.
"""

import argparse
import contextlib
import itertools
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

from concurrent_cms import CountMinSketch

from . import limiter_kills, stats_kills
from .support import SharedClock, kill_at_random, shared_numbers, start

SCENARIOS = "add", "batch", "top keys", "rotation", "merge", "reset", "open"
SCENARIOS += ("fork",) * hasattr(os, "fork")
OPTIONS: dict[int, dict[str, Any]] = {1: {}, 2: {"counter_bits": "auto", "distinct": True}}
_COUNTERS = {1: "fixed counters", 2: "auto counters"}  # only Linux keeps the first in version 1
_WORKERS = 2
_SLICES = 20
_OWNER_DIED = 0x40  # the kernel's mark, in the last byte of the mutex's first word
_VERSION_AT, _LOCK_AT = 8, 128

tally: Counter[str] = Counter()


class _Trial:
    def __init__(self, scenario: str, path: Path, version: int) -> None:
        self.scenario, self.path, self.version = scenario, path, version
        self.returned = shared_numbers(_WORKERS)
        self.clock = SharedClock()
        self.sketch = CountMinSketch.from_dimensions(
            4000,
            4,
            shared=path,
            top=4,
            window=_SLICES,
            slices=_SLICES,
            clock=self.clock,
            **OPTIONS[version],
        )
        self.workers: list[int] = []
        self.extra = self.sketch.copy()
        self.extra.add_many(range(1000, 3000))

    def work(self, number: int) -> None:
        sketch, key = self.sketch, f"worker{number}"
        if self.scenario == "fork":
            os.setpgid(0, 0)  # so that its children can be ended with it
            if os.fork() == 0:
                time.sleep(60)  # it outlives its parent, which must not look alive because of it
                os._exit(0)
        for round_number in itertools.count():
            sketch.add(key)
            self.returned[number] += 1
            if self.scenario == "batch":
                sketch.add_many(list(range(3000)))
            elif self.scenario == "top keys":  # ever heavier keys, so that prunings never stop
                sketch.add_many(
                    {
                        f"{os.getpid()} {round_number} {n}": 1000 * round_number + n
                        for n in range(50)
                    }
                )
            elif self.scenario == "merge":
                sketch.merge(self.extra)
            elif self.scenario == "reset":
                sketch.merge(self.extra)
                sketch.reset()
            elif self.scenario == "rotation" and number == 0:
                self.rotate()
            elif self.scenario == "fork":
                if os.fork() == 0:
                    os._exit(sketch.add("child", 0) * 0)
                sketch.add_many(list(range(30_000)))
            elif self.scenario == "open":
                sketch.close()
                self.open_folder(round_number).add(key)
                sketch = CountMinSketch.attach(self.path, clock=self.clock)

    def open_folder(self, number: int) -> CountMinSketch:
        return CountMinSketch(0.1, shared=f"{self.path}-folders/{number}/", **OPTIONS[self.version])

    def rotate(self) -> None:
        """Put one "tick" in each slice, so that the window's count of it is known."""
        self.clock.now[0] += 1
        self.sketch.add("tick")

    def kill_workers(self, chance: random.Random) -> None:
        workers = [start(self.work, number) for number in range(_WORKERS)]
        self.workers = [worker.pid for worker in workers]
        try:
            deadline = time.monotonic() + 30
            while not all(self.returned) and time.monotonic() < deadline:
                time.sleep(0.0005)
        finally:
            chance.shuffle(workers)
            crashes = kill_at_random(workers, chance)
            tally.update(kills=_WORKERS - crashes, crashes=crashes)
        with open(self.path, "rb") as file:
            head = file.read(256)
        lock = head[_LOCK_AT:]
        tally["left the lock held"] += (
            any(lock[:8]) if head[_VERSION_AT] > 1 else bool(lock[3] & _OWNER_DIED)
        )

    def end_children(self) -> None:
        for pid in self.workers if self.scenario == "fork" else ():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)

    def faults(self) -> list[str]:
        sketch, keys = self.sketch, [f"worker{number}" for number in range(_WORKERS)]
        started = time.monotonic()
        counts, listed = sketch.count_many(keys), sketch.top()
        waited = time.monotonic() - started
        pairs = list(zip(counts, self.returned, strict=True))
        checks = {
            "a worker made no progress": all(self.returned),
            "a dead worker kept the lock": waited < 20,
            "a count is above the total": max(counts) <= sketch.total_count,
            "a key is listed twice": len(dict(listed)) == len(listed),
            "a listed key is damaged": all(sketch[key] == count for key, count in listed),
        }
        if self.scenario not in ("reset", "rotation"):
            checks["an add was lost"] = all(count >= returned for count, returned in pairs)
        if self.scenario in ("add", "open"):
            checks["an add was doubled"] = all(count <= returned + 1 for count, returned in pairs)
        if self.scenario == "rotation":
            ticks = min(self.clock(), _SLICES + 1)
            checks["a slice was lost or kept"] = ticks - 1 <= sketch["tick"] <= ticks
        if self.scenario == "open":
            folders = [self.open_folder(n) for n in range(max(self.returned) + 1)]
            checks["a new folder is unusable"] = all(folder.add("last") for folder in folders)
            for folder in folders:
                folder.close()
            shutil.rmtree(f"{self.path}-folders")
        # A loaded sketch works out its window's running sum or cache afresh.
        probes = [*keys, "tick", *range(1000, 3000, 20)]
        rebuilt = CountMinSketch.from_bytes(sketch.to_bytes(), clock=self.clock)
        checks["derived data is stale"] = rebuilt.count_many(probes) == sketch.count_many(probes)
        return [fault for fault, fine in checks.items() if not fine]


def run_kills(scenario: str, kills: int, path: Path, version: int) -> list[str]:
    """The faults that were found."""
    chance, faults, crashes = random.Random(kills), [], tally["crashes"]
    for _ in range(-(-kills // _WORKERS)):
        trial = _Trial(scenario, path, version)
        try:
            trial.kill_workers(chance)
            faults += trial.faults()
        finally:
            trial.end_children()
            trial.sketch.close()
        path.unlink()
    return faults + ["a worker crashed"] * (tally["crashes"] - crashes)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=4000, help="for each format version")
    parser.add_argument("--courier-kills", type=int, default=2000, help="likewise")
    options = parser.parse_args()
    share, failed = -(-options.kills // len(SCENARIOS)), False
    with tempfile.TemporaryDirectory() as folder:
        for version, scenario in itertools.product(OPTIONS, SCENARIOS):
            tally.clear()
            faults = Counter(run_kills(scenario, share, Path(folder, "sketch"), version))
            failed |= bool(faults)
            found = dict(faults) or "none"
            print(f"{_COUNTERS[version]}, {scenario:<9} {dict(tally)}; faults: {found}", flush=True)
        for name, module in ("a limiter", limiter_kills), ("a RequestStats", stats_kills):
            faults = Counter(module.run_kills(options.kills // 2, Path(folder, "handle")))
            failed |= bool(faults)
            found = dict(faults) or "none"
            print(f"{name}: {options.kills // 2} kills; faults: {found}", flush=True)
        for version in OPTIONS if options.courier_kills else ():
            from . import courier_kills  # here, since the rest also runs where there is no Redis

            place = Path(folder, f"fleet{version}")
            outcome = courier_kills.run_kills(options.courier_kills, place, version)
            failed |= bool(outcome.faults)
            kills = f"{outcome.kills.total()} kills {dict(sorted(outcome.kills.items()))}"
            print(f"version {version}, couriers: {kills}; faults: {outcome.faults or 'none'}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
