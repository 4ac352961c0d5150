"""Helpers for the tests."""

import contextlib
import os
import pathlib
import platform
import random
import signal
import socket
import subprocess
import sys
import textwrap
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

from hypothesis import strategies as st

ROOT = pathlib.Path(__file__).parent.parent
GOLDEN = ROOT / "tests" / "golden"

_leaves = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.integers(-(2**200), 2**200)
    | st.sampled_from([2**63 - 1, 2**63, -(2**63), 2**64, 2.0**63, -(2.0**63)])
    | st.floats()
    | st.text(st.characters(exclude_categories=()), max_size=20)
    | st.text("abc.0", max_size=20)
    | st.binary(max_size=20)
)
any_key = st.recursive(_leaves, lambda inner: st.lists(inner, max_size=3).map(tuple), max_leaves=6)


class Clock:
    def __init__(self, now=1_000_000.0):
        self.now = now

    def __call__(self):
        return self.now


def seconds_until_gone(sketch, clock, key):
    for seconds in range(100):
        if key not in sketch:
            return seconds
        clock.now += 1


def zipf(length, distinct, seed=0):
    keys = [f"/p/{rank}" for rank in range(distinct)]
    return random.Random(seed).choices(keys, [1 / n for n in range(1, distinct + 1)], k=length)


def pin(number):
    """Keep this thread to one core. Left alone, the scheduler may run racing threads in turn."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(os.getpid()))
        os.sched_setaffinity(0, {cores[number % len(cores)]})


def in_threads(count, work):
    """Start `work(number)` in all threads at one moment, and return the results."""
    barrier = threading.Barrier(count)

    def run(number):
        pin(number)
        barrier.wait()
        return work(number)

    with ThreadPoolExecutor(count) as pool:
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

    with ThreadPoolExecutor(len(jobs)) as pool:
        futures = [pool.submit(repeat, *numbered) for numbered in enumerate(jobs)]
        try:
            yield
        finally:
            stop.set()
        for future in futures:
            future.result()


def fork(work, *arguments):
    """Run `work` in a child, which dies if it hangs."""
    pid = os.fork()
    if pid == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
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


def kill(pid):
    os.kill(pid, signal.SIGKILL)
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == -signal.SIGKILL


def stop_while_it_holds_the_lock(pid, path):
    """Freeze a worker in the middle of a write."""
    status = pathlib.Path(f"/proc/{pid}/stat")
    while True:
        time.sleep(0.002)
        os.kill(pid, signal.SIGSTOP)
        wait_until(lambda: status.read_text().rpartition(")")[2].split()[0] == "T")
        contents = path.read_bytes()
        at = 132 if contents[8] == 1 and platform.libc_ver()[0] != "glibc" else 128  # as in musl
        if any(contents[at : at + 4]):  # the owner's thread id or slot
            return
        os.kill(pid, signal.SIGCONT)


def run(*command, timeout=110, **options):
    """The output of a command that must succeed."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def run_python(source, *arguments, python=sys.executable, **options):
    options.setdefault("cwd", ROOT)
    return run(python, "-c", textwrap.dedent(source), *map(str, arguments), **options)


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def resident_bytes():
    pages = int(pathlib.Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGESIZE")


def peak_growth(setup, statement):
    """By how many bytes a statement raises the peak memory of a new process."""
    source = f"""
        import pathlib
        from concurrent_cms import *

        def peak():
            status = pathlib.Path("/proc/self/status").read_text()
            return int(status.partition("VmHWM:")[2].split()[0])

        {setup}
        pathlib.Path("/proc/self/clear_refs").write_text("5")
        before = peak()
        {statement}
        print(1024 * (peak() - before))
    """
    return int(run_python(source).stdout)
