"""Kills the workers and couriers of a shared `RedisSketch`, with Redis outages between.

Each worker adds a key of its own, and notes in shared memory how many adds have returned. Redis
must end with that many, or one more. Some kills come at a random moment. The rest come from within
a worker that syncs, just before, inside or after a step of a send.
"""

import contextlib
import itertools
import logging
import mmap
import os
import random
import signal
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from concurrent_cms import CountMinSketch
from concurrent_cms._engines.native.engine import NativeEngine
from concurrent_cms.integrations.redis import RedisSketch, _shared_ledger
from concurrent_cms.integrations.redis._log import Log
from concurrent_cms.integrations.redis._shared_ledger import SharedLedger

from .loopback import free_port, redis_server

_WORKERS, _KILLS_BETWEEN_OUTAGES, _KILLS_IN_AN_OUTAGE = 3, 32, 8
_DURABLE = "--appendonly", "yes", "--appendfsync", "always"
_OPTIONS: dict[int, dict[str, Any]] = {1: {}, 2: {"counter_bits": "auto", "distinct": True}}
_STEPS: dict[str, tuple[Any, str]] = {
    "move": (NativeEngine, "move_to"),
    "reserve": (Log, "reserve"),
    "send": (Log, "send"),
    "fetch": (Log, "fetch"),
    "rebuild": (_shared_ledger, "rebuild"),
    "publish": (SharedLedger, "publish"),
    "compact": (Log, "compact_if_due"),
}
_MOMENTS = [f"{when} {step}" for step in _STEPS for when in ("before", "inside", "after")]


class Outcome(NamedTuple):
    faults: list[str]
    kills: Counter[str]


def _die_at(moment: str) -> None:
    when, step = moment.split()
    owner, name = _STEPS[step]
    original = getattr(owner, name)

    def dying(*arguments: Any) -> Any:
        if when == "inside":
            signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-6, 3e-4))
            return original(*arguments)
        with contextlib.suppress(Exception):
            if when == "after":
                original(*arguments)
        os.kill(os.getpid(), signal.SIGKILL)

    signal.signal(signal.SIGALRM, signal.SIG_DFL)  # which ends a process as abruptly
    setattr(owner, name, dying)


def _work(open_sketch: Callable[[], RedisSketch], number: int, returned: Any, moment: str) -> None:
    logging.disable()
    random.seed()
    sketch = open_sketch()
    if moment:
        _die_at(moment)
        threading.Thread(target=_keep_syncing, args=[sketch], daemon=True).start()
    while True:
        sketch.add(number)
        returned[number] += 1
        time.sleep(0.0001)


def _keep_syncing(sketch: RedisSketch) -> None:
    while True:
        with contextlib.suppress(Exception):
            sketch.sync()


class _Trial:
    def __init__(self, kills: int, folder: Path, version: int) -> None:
        self.folder, self.port, self.chance = folder, free_port(), random.Random(kills)
        self.options = {"epsilon": 0.001, "window": 36_000, "slices": 2, **_OPTIONS[version]}
        self.returned = memoryview(mmap.mmap(-1, 8 * 4 * (kills + 100))).cast("Q")
        self.numbers = itertools.count()
        self.workers: list[int] = []
        self.kills: Counter[str] = Counter()

    def open(self, **options: Any) -> RedisSketch:
        client = Redis("127.0.0.1", self.port, retry=Retry(NoBackoff(), 0))
        return RedisSketch(client, "kills", 0.002, **self.options, **options)

    def start_worker(self, moment: str = "") -> int:
        number = next(self.numbers)
        if pid := os.fork():
            return pid
        try:
            _work(lambda: self.open(shared=self.folder / "machine"), number, self.returned, moment)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)

    def reap(self, pid: int, kind: str, patience: float = 0) -> None:
        deadline = time.monotonic() + patience
        while not os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            if time.monotonic() > deadline:
                os.kill(pid, signal.SIGKILL)
                kind = "at random" if patience else kind  # it never reached the chosen moment
            time.sleep(0.001)
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        self.kills[kind if -code in (signal.SIGKILL, signal.SIGALRM) else "crashes"] += 1

    def kill_some(self, count: int, *, outage: bool) -> None:
        for _ in range(count):
            while len(self.workers) < _WORKERS:
                self.workers.append(self.start_worker())
            if outage or self.chance.random() < 0.5:
                time.sleep(self.chance.uniform(0.005, 0.04))
                # The oldest is usually the courier.
                victim = self.workers.pop(self.chance.choice([0, 0, -1]))
                self.reap(victim, "in an outage" if outage else "at random")
                continue
            moment = self.chance.choice(_MOMENTS)
            self.reap(self.start_worker(moment), moment, patience=5)

    def faults(self) -> list[str]:
        with self.open(shared=self.folder / "machine") as machine:
            machine.sync()
            with self.open() as fleet:
                fleet.sync()
                numbers = range(next(self.numbers))
                # Keys share counters, so the true bounds are put into sketches of the same shape.
                least, most = (CountMinSketch(**self.options) for _ in range(2))
                least.add_many(numbers, self.returned[: len(numbers)])
                most.add_many(numbers, (self.returned[number] + 1 for number in numbers))
                surplus = fleet.total_count - least.total_count
                checks = {
                    "an add was lost": surplus >= 0 and all(fleet[n] >= least[n] for n in numbers),
                    "an add was doubled": all(fleet[n] <= most[n] for n in numbers),
                    "the machine's view differs": machine.copy() == fleet.copy(),
                    "a worker crashed": not self.kills["crashes"],
                    "nothing was counted": sum(self.returned) > 0,
                }
        return [fault for fault, fine in checks.items() if not fine]


def run_kills(kills: int, folder: Path, version: int) -> Outcome:
    folder.mkdir()
    trial = _Trial(kills, folder, version)
    try:
        while trial.kills.total() < kills:
            with redis_server(trial.port, folder, *_DURABLE):
                trial.kill_some(_KILLS_BETWEEN_OUTAGES, outage=False)
            trial.kill_some(_KILLS_IN_AN_OUTAGE, outage=True)
    finally:
        for pid in trial.workers:
            trial.reap(pid, "at random")
    with redis_server(trial.port, folder, *_DURABLE):
        return Outcome(trial.faults(), trial.kills)
