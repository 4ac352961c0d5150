"""Clocks, threads and processes, for the long runs and for the tests."""

import contextlib
import ctypes
import faulthandler
import multiprocessing
import os
import pathlib
import signal
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor


class Clock:
    def __init__(self, now=1_000_000.0):
        self.now = now

    def __call__(self):
        return self.now


def shared_numbers(length):
    """An array of zeros, in memory that is shared with the processes from `start`."""
    return multiprocessing.RawArray("Q", length)


class SharedClock:
    def __init__(self):
        self.now = shared_numbers(1)

    def __call__(self):
        return self.now[0]


def pin(number):
    """Keep this thread to one core. Left alone, the scheduler may put racing threads on one."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(os.getpid()))
        os.sched_setaffinity(0, {cores[number % len(cores)]})
    elif sys.platform == "win32":
        this_thread, core = ctypes.c_void_p(-2), ctypes.c_size_t(1 << number % os.cpu_count() % 64)
        ctypes.windll.kernel32.SetThreadAffinityMask(this_thread, core)


@contextlib.contextmanager
def _pool(size):
    """A thread pool that, on exit, also waits until the kernel has ended its threads.

    `join` returns before that, and a fork in between can leave a sanitizer's allocator locked.
    """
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
    """Run `work` in a child and return its pid. After 30 s it prints its stack and dies."""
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


def start(work, *arguments):
    """A process that runs `work`. Where there is no fork, it and its arguments are pickled."""
    method = "fork" if hasattr(os, "fork") else "spawn"
    process = multiprocessing.get_context(method).Process(target=work, args=arguments, daemon=True)
    process.start()
    return process


def kill_at_random(processes, chance):
    """Kill each after a random pause. Returns how many had already ended by themselves."""
    ended = 0
    for process in processes:
        time.sleep(chance.uniform(0, 0.002))
        process.kill()
        process.join()
        ended += process.exitcode != -getattr(signal, "SIGKILL", signal.SIGTERM)
    return ended


def wait_until(condition, seconds=30, *, pause=0.005):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)


def resident_bytes():
    pages = int(pathlib.Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGESIZE")
