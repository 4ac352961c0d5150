"""Helpers for the tests."""

import multiprocessing
import os
import pathlib
import platform
import random
import signal
import subprocess
import sys
import sysconfig
import textwrap
import time
from concurrent.futures import ProcessPoolExecutor

import pytest
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch
from stress.support import wait_until

ROOT = pathlib.Path(__file__).parent.parent
GOLDEN = ROOT / "tests" / "golden"
HAS_GIL = not sysconfig.get_config_var("Py_GIL_DISABLED")
# A free-threaded Python's allocator holds more memory, and more still on a busy machine.
ALLOCATOR_OVERHEAD = 1 if HAS_GIL else 2

# For a test whose subject is the same code on both engines, or is one that only this engine has.
native_only = pytest.mark.parametrize("Sketch", [CountMinSketch], ids=["native"])
without_the_gil = pytest.mark.skipif(HAS_GIL, reason="it cannot fail under the GIL")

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


def seconds_until_gone(sketch, clock, key):
    for seconds in range(100):
        if key not in sketch:
            return seconds
        clock.now += 1


def zipf(length, distinct, seed=0):
    keys = [f"/p/{rank}" for rank in range(distinct)]
    return random.Random(seed).choices(keys, [1 / n for n in range(1, distinct + 1)], k=length)


def kill(pid):
    os.kill(pid, signal.SIGKILL)
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == -signal.SIGKILL


def limit_file_size(size):
    """For a forked child, whose larger writes then fail as on a full disk."""
    import resource  # which Windows lacks

    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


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


def in_a_small_process(function, *arguments):
    """Call a function that forks often in a new interpreter, and return its result.

    A fork's cost grows with the parent's memory, and pytest's workers hold hundreds of megabytes.
    """
    spawn, interval = multiprocessing.get_context("spawn"), sys.getswitchinterval()
    with ProcessPoolExecutor(1, spawn, sys.setswitchinterval, (interval,)) as pool:
        return pool.submit(function, *arguments).result()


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
    # A free-threaded Python's allocator would otherwise keep freed pages for a while.
    return int(run_python(source, env={**os.environ, "MIMALLOC_PURGE_DELAY": "0"}).stdout)
