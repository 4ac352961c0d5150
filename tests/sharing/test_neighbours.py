"""A shared file between containers, and between 32 and 64-bit processes."""

import contextlib
import os
import pathlib
import platform
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from concurrent_cms import CountMinSketch
from stress import builds
from stress.support import wait_until

from ..support import ROOT, stop_while_it_holds_the_lock

pytestmark = pytest.mark.unsanitized

UNSHARE = ["unshare", "--pid", "--kill-child", *["--map-root-user"] * (os.getuid() != 0)]


def unavailable(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this machine has no {what}")


@contextlib.contextmanager
def container(path, statement):
    """Starts a process as PID 1 of a new namespace. Yields it, and its PID in our namespace."""
    if subprocess.call([*UNSHARE, "true"]):
        unavailable("PID namespaces")
    source = f"""
        import array, os, sys, concurrent_cms
        print(os.readlink("/proc/self"), flush=True)
        sketch = concurrent_cms.CountMinSketch.attach(sys.argv[1])
        print("joined", flush=True)
        {statement}
    """
    command = [*UNSHARE, sys.executable, "-c", textwrap.dedent(source), path]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=ROOT, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            yield process, int(process.stdout.readline())
        finally:
            process.kill()


def check_that_the_lock_passes_only_on_its_owners_death(sketch, owner, meanwhile=lambda: None):
    with ThreadPoolExecutor(1) as pool:
        try:
            stop_while_it_holds_the_lock(owner, pathlib.Path(sketch.shared))
            meanwhile()
            third = pool.submit(sketch.add, "third")
            time.sleep(0.2)
            assert not third.done()
        finally:
            os.kill(owner, signal.SIGKILL)
        assert third.result() == 1


def test_killing_a_waiter_in_another_container_lets_nobody_in(path):
    sketch = CountMinSketch(shared=path, counter_bits="auto", conservative=True)

    def kill_a_waiter():
        with container(path, "sketch.add('waiter')") as (process, waiter):
            assert process.stdout.readline() == "joined\n"
            time.sleep(0.1)
            os.kill(waiter, signal.SIGKILL)
            process.wait()

    with container(path, "while True: sketch.add_many(array.array('q', [7]) * 10**6)") as (
        _,
        owner,
    ):
        wait_until(lambda: 7 in sketch)
        check_that_the_lock_passes_only_on_its_owners_death(sketch, owner, kill_a_waiter)


def test_version_1_refuses_another_container_only_while_it_is_in_use(path):
    with CountMinSketch(shared=path), container(path, "") as (process, _):
        assert "in use by a process in another container" in process.communicate()[1]
    with container(path, "print(sketch.add('a'))") as (process, _):
        assert process.stdout.read() == "joined\n1\n"


@pytest.fixture(scope="module")
def neighbour(tmp_path_factory, built_once):
    """Makes a sketch, and the command by which a 32-bit process adds to it."""
    if platform.machine() != "x86_64":
        pytest.skip("it builds for 32-bit x86")
    core = sorted((ROOT / builds.ENGINES / "native/core").rglob("*.c"))
    sources = [pathlib.Path(__file__).with_name("neighbour.c"), *core]
    # The kernel's headers serve both word sizes, but installing a cross compiler unlinks them.
    flags = ["-m32", "-g0", "-idirafter/usr/include/x86_64-linux-gnu"]
    empty = tmp_path_factory.mktemp("32") / "empty.c"
    empty.write_text("#include <errno.h>\nint main(void) {}")
    try:
        builds.compile_c([empty], empty.with_suffix(""), flags)
    except subprocess.CalledProcessError:
        unavailable("compiler for 32-bit programs")
    program = built_once("32-bit", lambda at: builds.compile_c(sources, at / "add", flags)) / "add"

    def make(path, bits, conservative, count):
        sketch = CountMinSketch.from_dimensions(
            8,
            60,
            counter_bits=bits or "auto",
            conservative=conservative,
            distinct=True,
            shared=path,
        )
        numbers = 8, 60, bits, int(conservative), count
        return sketch, [program, path, f"{path}.lock", *map(str, numbers)]

    return make


def test_a_32_bit_process_counts_beside_a_64_bit_one(path, neighbour):
    (sketch, command), added = neighbour(path, 0, True, 1), 0
    with subprocess.Popen([*command, "300000"]) as process:
        while process.poll() is None:
            sketch.add_many(["a"] * 100)
            added += 100
    assert (process.returncode, sketch["a"]) == (0, 300_000 + added)
    with subprocess.Popen([*command, str(2**31 - 1)]) as process:
        check_that_the_lock_passes_only_on_its_owners_death(sketch, process.pid)


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("bits", [0, 64])
def test_a_32_bit_process_never_leaves_half_a_counter(path, neighbour, bits, conservative):
    """SIGSTOP shows the file as a kill would leave it. Adds change both halves of a counter."""
    count, torn = 2**32 - 1, set()
    sketch, command = neighbour(path, bits, conservative, count)
    with subprocess.Popen([*command, str(2**27)]) as process:
        try:
            wait_until(lambda: "a" in sketch)
            for _ in range(300):
                time.sleep(0.0002)
                process.send_signal(signal.SIGSTOP)
                os.waitpid(process.pid, os.WUNTRACED)
                counters = memoryview(path.read_bytes())[320 : 320 + 8 * 8 * 60].cast("Q")
                torn |= {counter for counter in counters if counter % 2**60 % count}
                process.send_signal(signal.SIGCONT)
        finally:
            process.kill()
    assert torn == set()
