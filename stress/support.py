"""Clocks, threads and processes, for the long runs and for the tests."""

import contextlib
import faulthandler
import os
import pathlib
import signal
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor


class Clock:
    def __init__(self, now=1_000_000.0):
        self.now = now

    def __call__(self):
        return self.now


def pin(number):
    """Keep this thread to one core. Left alone, the scheduler may run racing threads in turn."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(os.getpid()))
        os.sched_setaffinity(0, {cores[number % len(cores)]})


@contextlib.contextmanager
def _pool(size):
    """A joined thread is still ending, and a fork then can leave a sanitizer's allocator locked."""
    threads = []
    with ThreadPoolExecutor(
        size, initializer=lambda: threads.append(threading.get_native_id())
    ) as pool:
        yield pool
    for thread in set(threads) - {threading.get_native_id()}:  # greenlets run in the caller's
        while os.path.exists(f"/proc/self/task/{thread}"):
            time.sleep(0)


def in_threads(count, work):
    """Start `work(number)` in all threads at one moment, and return the results."""
    barrier = threading.Barrier(count)

    def run(number):
        pin(number)
        barrier.wait()
        return work(number)

    with _pool(count) as pool:
        return list(pool.map(run, range(count)))


@contextlib.contextmanager
def repeating(*jobs):
    """Call each job over and over in its own thread while the block runs."""
    stop = threading.Event()

    def repeat(number, job):
        pin(-1 - number)
        job()
        while not stop.is_set():
            job()

    with _pool(len(jobs)) as pool:
        futures = [pool.submit(repeat, *numbered) for numbered in enumerate(jobs)]
        try:
            yield
        finally:
            stop.set()
        for future in futures:
            future.result()


def fork(work, *arguments):
    """Run `work` in a child, which says where and dies if it hangs."""
    pid = os.fork()
    if pid == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            faulthandler.register(signal.SIGALRM, 2, all_threads=False, chain=True)
            signal.alarm(30)
            work(*arguments)
            os._exit(0)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)
    return pid


def succeeds(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 0


def kill_at_random(workers, chance):
    """Returns how many had ended by themselves."""
    ended = 0
    for pid in workers:
        time.sleep(chance.uniform(0, 0.002))
        os.kill(pid, signal.SIGKILL)
        ended += not os.WIFSIGNALED(os.waitpid(pid, 0)[1])
    return ended


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def resident_bytes():
    pages = int(pathlib.Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGESIZE")
