"""How the processor time of waiting grows with the number of waiters."""

import asyncio
import itertools
import resource
import threading
import time
from collections.abc import Callable

from concurrent_cms import RateLimiter

from ..support import Clock
from .timing import in_a_new_process, table

_LIMIT, _SIZES = 10**6, (100, 1000, 10_000)
_TASKS, _THREADS, _LOOPS = "Tasks", "Threads", "Threads with a loop each"
_CONTROL = "Threads that only sleep"


def _run(kind: str, limiter: RateLimiter, deadlines: list[float]) -> list[bool]:
    allowed: list[bool] = []

    def left(deadline: float) -> float:
        return max(0, deadline - time.monotonic())

    async def task(deadline: float) -> None:
        allowed.append((await limiter.wait_async("key", timeout=left(deadline))).allowed)

    async def tasks() -> None:
        await asyncio.gather(*map(task, deadlines))

    if kind == _TASKS:
        asyncio.run(tasks())
        return allowed
    jobs: dict[str, Callable[[float], None]] = {
        _THREADS: lambda end: allowed.append(limiter.wait("key", timeout=left(end)).allowed),
        _LOOPS: lambda end: asyncio.run(task(end)),
        _CONTROL: lambda end: allowed.append(threading.Event().wait(left(end))),
    }
    # Python 3.11 scans all threads that are not daemons whenever one of those starts or ends.
    threads = [threading.Thread(target=jobs[kind], args=[end], daemon=True) for end in deadlines]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return allowed


def _milliseconds(kind: str, are_served: bool, waiters: int) -> float:
    """The limiter's clock stands still, so only `clear` makes room."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))  # a loop has three
    limiter = RateLimiter(_LIMIT, per=1, clock=Clock())
    limiter.hit("key", _LIMIT)
    # It stays first throughout, so that no other is refused before its deadline.
    first = threading.Thread(target=limiter.wait, args=["key"])
    first.start()
    phase = max(3, waiters / 1000)  # seconds in which to come, and as many in which to go
    end = time.monotonic() + 2 * phase + 60 * are_served
    if are_served:
        threading.Timer(phase, limiter.clear, ["key"]).start()
    start = time.process_time()
    allowed = _run(kind, limiter, [end - phase * number / waiters for number in range(waiters)])
    seconds = time.process_time() - start
    limiter.clear("key")
    first.join()
    assert allowed == [are_served] * waiters
    return 1000 * seconds


def waiters() -> None:
    rows = []
    cases = itertools.product([_TASKS, _THREADS, _LOOPS], [False, True])
    for kind, are_served in *cases, (_CONTROL, False):
        sizes = _SIZES[:-1] if kind == _LOOPS else _SIZES  # which would need 30,000 descriptors
        times = [in_a_new_process(_milliseconds, kind, are_served, size) for size in sizes]
        ending = "all are served" if are_served else "later ones time out first"
        rows.append((f"{kind}; {ending}", *times, *[""] * (len(_SIZES) - len(sizes))))
    table(["CPU ms, by waiters for one key", *(f"{size:,}" for size in _SIZES)], rows)
