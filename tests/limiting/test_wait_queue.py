"""A waiter that is stuck, abandoned or interrupted must not hold up the rest of the queue."""

import asyncio
import contextlib
import gc
import itertools
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from concurrent_cms import RateLimiter
from concurrent_cms._api import wait_queue, waiting
from stress.support import fork, in_threads, succeeds, wait_until

from ..support import native_only
from .queues import queued


class Gate:
    """A clock that can hold up one thread, as a stopped worker's lock would."""

    def __init__(self, clock):
        self.clock, self.thread = clock, None
        self.reached, self.opened = threading.Event(), threading.Event()

    def __call__(self):
        if self.thread == threading.get_ident():
            self.reached.set()
            self.opened.wait(20)
        return self.clock()


@pytest.fixture
def stuck(own_limiter, clock):
    """A spent limiter, whose first waiter is held up inside its hit."""
    gate = Gate(clock)
    limiter = own_limiter(1, 0.04, clock=gate)
    limiter.hit("key")
    with ThreadPoolExecutor(1) as pool:
        thread = pool.submit(threading.get_ident).result()
        first = pool.submit(limiter.wait, "key")
        wait_until(queued)
        gate.thread = thread
        assert gate.reached.wait(20)
        yield limiter
        was_still_stuck = not first.done()
        limiter.clear("key")
        gate.opened.set()
    assert was_still_stuck


@contextlib.contextmanager
def promptly():
    start = time.monotonic()
    yield
    assert time.monotonic() - start < 10


def test_a_stuck_limiter_holds_up_no_other(stuck, own_limiter):
    other = own_limiter(2, 0.04)
    with promptly():
        assert other.wait("key")
        assert asyncio.run(other.wait_async("key", timeout=0.1))
        assert not asyncio.run(other.wait_async("key", timeout=0.1))


def test_others_join_and_leave_while_the_first_is_in_its_hit(stuck):
    with promptly():
        assert not asyncio.run(stuck.wait_async("key", timeout=0.2))
        assert not stuck.wait("key", timeout=0.2)


def test_a_cost_is_not_counted_twice_while_its_waiter_leaves(own_limiter, clock, monkeypatch):
    """The first has spent, and is held up just before it leaves the queue."""
    limiter, gate = own_limiter(2, 1000), Gate(clock)
    limiter.hit("key", 2)
    judge = RateLimiter._judge_key

    def judge_and_pause(self, key, cost, spend):
        if (decision := judge(self, key, cost, spend)) and spend and not gate.reached.is_set():
            gate.thread = threading.get_ident()
            gate()
        return decision

    monkeypatch.setattr(RateLimiter, "_judge_key", judge_and_pause)
    monkeypatch.setattr(wait_queue, "POLL_SECONDS", 0.01)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(limiter.wait, "key")
        wait_until(queued)
        limiter.clear("key")
        assert gate.reached.wait(20)
        second = pool.submit(limiter.wait, "key", timeout=30)
        wait_until(lambda: queued() == 2 or second.done())
        gate.opened.set()
    assert (first.result().allowed, second.result().allowed) == (True, True)


@pytest.fixture
def abandon():
    """Leaves tasks waiting in a loop of their own, which it returns."""
    runners = []

    def abandon(limiter, tasks=1):
        async def start():
            return [asyncio.create_task(limiter.wait_async("key")) for _ in range(tasks)]

        loop = asyncio.new_event_loop()
        loop.set_exception_handler(lambda *_: None)  # of a task that is destroyed while pending
        runners.append((loop, loop.run_until_complete(start())))
        return runners[-1]

    yield abandon
    for loop, tasks in runners:
        if not loop.is_closed():
            for task in tasks:
                task.cancel()
            loop.run_until_complete(asyncio.wait(tasks))
            loop.close()
    runners.clear()
    gc.collect()


@pytest.mark.parametrize("closed", [False, True])
@native_only
def test_the_tasks_of_loops_that_do_not_run_are_not_ahead(own_limiter, abandon, closed):
    limiter = own_limiter(2, 1000)
    limiter.hit("key", 2)
    for _ in range(6):
        loop, _ = abandon(limiter, 5)
        if closed:
            loop.close()
    limiter.clear("key")
    assert asyncio.run(limiter.wait_async("key", timeout=60))
    assert in_threads(1, lambda _: limiter.wait("key", timeout=0).allowed) == [True]
    assert not (closed and wait_queue._queues.get())


@native_only
def test_a_loop_that_runs_again_has_its_place_back(own_limiter, abandon, monkeypatch):
    monkeypatch.setattr(wait_queue, "POLL_SECONDS", 0.01)
    limiter = own_limiter(1, 1000)
    limiter.hit("key")
    loop, tasks = abandon(limiter, 3)
    limiter.clear("key")
    assert limiter.wait("key", timeout=0)
    tasks.append(loop.create_task(limiter.wait_async("key")))
    for number, task in enumerate(tasks):
        limiter.clear("key")
        assert loop.run_until_complete(task)
        assert not any(later.done() for later in tasks[number + 1 :])


@pytest.mark.parametrize("halt", ["stop", "block"])
@native_only
def test_loops_that_halt_while_others_wait_are_passed_over_together(own_limiter, monkeypatch, halt):
    """The delay is counted in polls and not in seconds, so a slow machine cannot fail it."""
    monkeypatch.setattr(wait_queue, "POLL_SECONDS", 0.05)
    limiter, loops, release = own_limiter(1, 1000), 8, threading.Event()
    limiter.hit("key")
    halting, polls = threading.Barrier(loops + 1), []

    async def wait_then_halt():
        task = asyncio.create_task(limiter.wait_async("key"))
        while queued() <= loops:
            await asyncio.sleep(0.005)
        if halt == "block":
            halting.wait(20), release.wait(20)
        return task

    def run_a_loop():
        with asyncio.Runner() as runner:
            runner.run(wait_then_halt())
            if halt == "stop":
                halting.wait(20), release.wait(20)

    with ThreadPoolExecutor(loops + 1) as pool:
        for _ in range(loops):
            pool.submit(run_a_loop)
        wait_until(lambda: queued() == loops)
        last = pool.submit(limiter.wait, "key")
        halting.wait(20)
        check_in = wait_queue.Waiter.check_in
        monkeypatch.setattr(wait_queue.Waiter, "check_in", lambda w: polls.append(0) or check_in(w))
        limiter.clear("key")
        try:
            assert (last.result(10).allowed, len(polls) <= 5) == (True, True)
        finally:
            release.set()


@pytest.mark.posix
def test_a_signal_handler_does_not_wait_for_the_call_that_it_interrupted(monkeypatch):
    monkeypatch.setattr(wait_queue, "POLL_SECONDS", 0.01)

    def work():
        limiter, inner = RateLimiter(2, 1000, memory=2**16), []
        limiter.hit("key", 2)

        def handler(*_):
            limiter.clear("key")
            inner.append((queued(), limiter.wait("key").allowed, queued()))

        signal.signal(signal.SIGUSR1, handler)
        threading.Thread(
            target=lambda: (wait_until(queued), os.kill(os.getpid(), signal.SIGUSR1))
        ).start()
        assert (limiter.wait("key").allowed, inner) == (True, [(1, True, 1)])

    assert succeeds(fork(work))


@pytest.mark.parametrize("in_a_task", [False, True])
def test_a_handler_can_wait_wherever_it_interrupts(monkeypatch, in_a_task):
    """A profile function stands in for a signal handler: both run as calls start and end."""
    monkeypatch.setattr(wait_queue, "POLL_SECONDS", 0.0001)
    seconds = itertools.count(0, 0.3)
    limiter = RateLimiter(1, 1, memory=2**16, clock=lambda: next(seconds))

    def interrupt(frame, *_):
        if frame.f_code.co_filename == wait_queue.__file__ and next(events) == place:
            decisions.append(limiter.wait("key"))

    for place in itertools.count():  # noqa: B007 - `interrupt` reads it
        events, decisions = itertools.count(), []
        limiter.charge("key", 1)
        sys.setprofile(interrupt)
        try:
            own = asyncio.run(limiter.wait_async("key")) if in_a_task else limiter.wait("key")
        finally:
            sys.setprofile(None)
        assert (own.allowed, all(decisions), wait_queue._queues.get()) == (True, True, {})
        if not decisions:
            break
    assert place > 50


def calls_made_by(limiter, tasks):
    """How many calls the package makes for so many waiters, which time out in reverse order."""

    async def main():
        first = asyncio.create_task(limiter.wait_async("key"))
        await asyncio.sleep(0)
        timeouts = (0.3 - 0.1 * number / tasks for number in range(tasks))
        assert not any(
            await asyncio.gather(*(limiter.wait_async("key", 0, timeout=t) for t in timeouts))
        )
        first.cancel()

    calls = itertools.count()
    sys.setprofile(lambda frame, *_: "_api" in frame.f_code.co_filename and next(calls))
    try:
        asyncio.run(main())
    finally:
        sys.setprofile(None)
    return next(calls)


def test_ten_times_the_waiters_make_about_ten_times_the_calls(clock):
    limiter = RateLimiter(1, 0.01, memory=2**16, clock=clock)
    limiter.charge("key", 2)
    assert calls_made_by(limiter, 400) < 15 * calls_made_by(limiter, 40)


@pytest.mark.usefixtures("eager_switching")
def test_racing_threads_and_loops_lose_no_wake_up_and_leave_nothing_behind(
    own_limiter, monkeypatch
):
    monkeypatch.setattr(wait_queue, "POLL_SECONDS", 1000)  # so that a lost wake-up is a hang
    monkeypatch.setattr(waiting, "_SHORTEST_BACK_OFF", 1000)
    limiter = own_limiter(3, 0.001, clock=None)
    timeouts = [None, 0.001, None, 0, 0.003] * 60

    async def in_tasks():
        async def every_third(start):
            return [await limiter.wait_async("key", timeout=t) for t in timeouts[start::3]]

        return list(itertools.chain(*await asyncio.gather(*map(every_third, range(3)))))

    def work(number):
        if number < 2:
            return asyncio.run(in_tasks())
        return [limiter.wait("key", timeout=timeout) for timeout in timeouts]

    for decisions in in_threads(6, work):
        assert sum(map(bool, decisions)) >= timeouts.count(None)
    assert not wait_queue._queues.get()
