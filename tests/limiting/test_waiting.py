import asyncio
import contextlib
import math
import mmap
import os
import shutil
import signal
import sys
import sysconfig
import threading
import time

import pytest

from concurrent_cms import RateLimiter, SketchError
from concurrent_cms._api import wait_queue
from stress.support import fork, in_threads, succeeds, wait_until

from ..support import ROOT, native_only, run
from .queues import queued


@pytest.fixture
def real(own_limiter):
    yield lambda limit, per: own_limiter(limit, per, strict=True, clock=None)
    assert not wait_queue._queues.get()


def test_tasks_are_served_in_order_and_only_the_first_wakes(real):
    readings, served = [], []
    limiter = RateLimiter(20, 0.1, strict=True, clock=lambda: readings.append(0) or time.time())

    async def call(number):
        assert await limiter.wait_async("key", 1 + 5 * (number % 50 == 49))
        served.append(number)

    async def main():
        await asyncio.gather(*map(call, range(200)))

    asyncio.run(main())
    assert (served, len(readings) < 600, limiter.refused.is_empty) == (list(range(200)), True, True)


def test_threads_and_tasks_share_one_queue(real, clock, own_limiter, monkeypatch):
    monkeypatch.setattr(wait_queue, "POLL_SECONDS", 0.01)
    monkeypatch.setattr(wait_queue, "_MISSED_POLLS", 1000)  # or a 30 ms stall loses a place
    limiter, served = own_limiter(1), []
    limiter.hit("key")

    def call(number):
        twin = limiter.with_limit(1)
        asyncio.run(twin.wait_async("key")) if number % 2 else twin.wait(b"key")
        served.append(number)

    threads = [threading.Thread(target=call, args=[number], daemon=True) for number in range(6)]
    for number, thread in enumerate(threads):
        thread.start()
        wait_until(lambda: queued() == number + 1)  # noqa: B023
    assert limiter.wait("another key")
    for thread in threads:
        limiter.clear("key")
        thread.join(10)
    assert served == list(range(6))


def test_a_wait_that_cannot_end_in_time_is_refused_at_once(real):
    limiter = real(2, 1000)

    async def main():
        assert (await limiter.wait_async("key", 3)).retry_after == math.inf
        assert limiter.wait("key", 2, timeout=0)
        assert 1000 < limiter.wait("key", timeout=900).retry_after <= 1100
        ahead = asyncio.create_task(limiter.wait_async("key", 2))
        await asyncio.sleep(0)
        assert (await limiter.wait_async("key", timeout=1900)).retry_after > 2000
        assert not await limiter.wait_async("key", 3)
        assert not limiter.wait("key", timeout=5)  # it must not wait for a task of its own thread
        ahead.cancel()

    asyncio.run(main())
    assert (limiter.admitted["key"], limiter.refused["key"]) == (2, 5)


def test_a_refusal_behind_others_says_what_remains(own_limiter):
    limiter = own_limiter(10)
    limiter.hit("key", 5)

    async def main():
        ahead = asyncio.create_task(limiter.wait_async("key", 10))
        await asyncio.sleep(0)
        refusal = await limiter.wait_async("key", timeout=1)
        ahead.cancel()
        return refusal

    refusal, now = asyncio.run(main()), limiter.peek("key", 0)
    assert (refusal.allowed, refusal.remaining, refusal.reset_after) == (False, 5, now.reset_after)


@native_only
def test_a_task_that_was_once_cancelled_can_wait(own_limiter):
    """`asyncio.timeout` takes its own expiry for that cancellation, in Python 3.11.2."""
    limiter = own_limiter(1, 0.04)
    limiter.hit("key")

    async def main():
        ahead = asyncio.create_task(limiter.wait_async("key"))
        asyncio.current_task().cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(10)
        decision = await limiter.wait_async("key", timeout=0.2)
        ahead.cancel()
        return decision

    assert not asyncio.run(main())


@pytest.mark.unsanitized
def test_a_cancelled_task_can_wait_on_python_3_11_2():
    debians = shutil.which("python3.11", path="/usr/bin")
    version = debians and run(debians, "-V").stdout.strip()
    if version != "Python 3.11.2" or sys.version_info[:2] != (3, 11):
        pytest.skip("it needs Debian 12's Python, and packages that were installed for 3.11")
    environment = {**os.environ, "PYTHONPATH": sysconfig.get_path("purelib")}
    test = f"{__file__}::{test_a_task_that_was_once_cancelled_can_wait.__name__}"
    assert " passed" in run(debians, "-m", "pytest", "-n0", test, env=environment, cwd=ROOT).stdout


@native_only
def test_a_timeout_ends_a_wait_behind_others(own_limiter):
    limiter = own_limiter(2, 0.05)  # whose clock stands still
    limiter.hit("key", 2)

    async def main():
        ahead = asyncio.create_task(limiter.wait_async("key"))
        start = time.monotonic()
        for behind in (
            limiter.wait_async("key", timeout=0.2),
            asyncio.to_thread(limiter.wait, "key", timeout=0.2),
        ):
            assert not await asyncio.ensure_future(behind)
        assert time.monotonic() - start >= 0.25
        ahead.cancel()

    asyncio.run(main())
    assert limiter.refused["key"] == 2


@pytest.mark.parametrize("cancelled", [0, 1])
@native_only
def test_a_cancelled_task_spends_nothing_and_holds_nobody_up(real, cancelled):
    limiter = real(5, 0.2)
    limiter.hit("key", 5)

    async def main():
        tasks = [asyncio.create_task(limiter.wait_async("key", cost)) for cost in (2, 2, 1)]
        await asyncio.sleep(0)
        tasks.pop(cancelled).cancel()
        return await asyncio.gather(*tasks)

    assert [decision.remaining for decision in asyncio.run(main())] == [3, 2]
    assert limiter.refused.is_empty


@pytest.mark.posix
def test_an_interrupted_wait_holds_nobody_up(monkeypatch):
    # The handler of a signal that comes just before a sleep runs only when the sleep ends.
    monkeypatch.setattr(wait_queue, "POLL_SECONDS", 0.01)

    def work():
        limiter = RateLimiter(1, 1000, memory=2**16)
        limiter.hit("key")
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for attempt in range(1000):
            try:
                signal.setitimer(signal.ITIMER_REAL, 1e-6 * (1 + attempt % 200))
                while True:
                    limiter.wait("key", timeout=None if attempt % 2 else 0)
            except KeyboardInterrupt:
                assert (queued(), limiter.admitted["key"]) == (0, 1)

    assert succeeds(fork(work))


@pytest.mark.parametrize("timeout", [-1, math.nan, "1", pytest.param(-(10**400), id="huge")])
@native_only
def test_a_bad_timeout_spends_nothing(real, timeout):
    limiter = real(1, 60)
    with pytest.raises((SketchError, TypeError), match=r"^timeout must be"):
        limiter.wait("key", timeout=timeout)
    assert limiter.admitted.is_empty


@pytest.mark.posix
@pytest.mark.unsanitized
def test_four_waiting_processes_keep_to_a_strict_limit_and_get_nine_tenths(path):
    """Each hit is timed by the limiter's own last reading."""
    limit, periods, start = 20, 10, time.time()
    times = memoryview(mmap.mmap(-1, 8 * 4 * 300)).cast("d")

    def work(number):
        readings = []
        limiter = RateLimiter(
            limit,
            0.5,
            strict=True,
            memory=2**16,
            shared=path,
            clock=lambda: readings.append(time.time()) or readings[-1],
        )
        for call in range(300):
            if time.time() > start + periods * 0.5:
                break
            limiter.wait("key")
            times[300 * number + call] = readings[-1]

    assert all(map(succeeds, [fork(work, number) for number in range(4)]))
    passed = sorted(filter(None, times))
    assert all(b - a > 0.5 for a, b in zip(passed, passed[limit:], strict=False))
    assert len(passed) >= 0.9 * limit * periods


@pytest.mark.usefixtures("eager_switching")
def test_a_key_with_room_is_never_refused_for_want_of_time(real):
    limiter = real(4000, 3600)
    assert all(in_threads(4, lambda _: all(limiter.wait("key", timeout=0) for _ in range(1000))))
