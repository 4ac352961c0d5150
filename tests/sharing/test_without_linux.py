"""Sharing with only what macOS and the BSDs have. This runs the fallbacks, not those systems."""

import errno
import fcntl
import mmap
import os
import random
import shutil
import textwrap
from array import array

import pytest

from concurrent_cms import CountMinSketch
from concurrent_cms._model import memory
from concurrent_cms._system import process
from stress import builds
from stress.support import fork, succeeds

from ..support import kill, limit_file_size, run_python, stop_while_it_holds_the_lock

WITHOUT_LINUX = """
    import fcntl, mmap, os, pathlib, sys
    del os.posix_fallocate, mmap.MAP_POPULATE
    del fcntl.F_OFD_GETLK, fcntl.F_OFD_SETLK, fcntl.F_OFD_SETLKW
    sys.platform, path = "openbsd7", pathlib.Path(sys.argv[1])
    import pytest
    from concurrent_cms import *
"""


@pytest.fixture(scope="module")
def run_without_linux(built_once):
    def build(folder):
        with builds.variant(["-U__linux__", "-O0", "-g0"]) as variant:
            shutil.copytree(variant, folder, dirs_exist_ok=True)

    def run_without_linux(source, path):
        program = textwrap.dedent(WITHOUT_LINUX) + textwrap.dedent(source)
        return run_python(program, path, cwd=folder).stdout

    folder = built_once("without-linux", build)
    return run_without_linux


@pytest.mark.unsanitized
def test_version_2_is_shared_and_outlives_kills(run_without_linux, path):
    source = """
        from stress.kills import SCENARIOS, run_kills
        print([fault for scenario in SCENARIOS for fault in run_kills(scenario, 4, path, 2)])
        print([RateLimiter(1, shared=path).hit("a").allowed for _ in range(2)])
    """
    assert run_without_linux(source, path) == "[]\n[True, False]\n"


@pytest.mark.unsanitized
def test_fixed_counters_get_a_version_2_file_that_linux_can_join(run_without_linux, path):
    assert run_without_linux("print(CountMinSketch(shared=path).add('a'))", path) == "1\n"
    assert path.read_bytes()[8] == 2
    assert CountMinSketch(shared=path).add("a") == 2


@pytest.mark.unsanitized
def test_a_version_1_file_can_be_taken_there_and_back(run_without_linux, path):
    sketch = CountMinSketch(shared=path, conservative=True)
    batch = array("q", [7]) * 1_000_000
    sketch.add("a")
    worker = fork(lambda: [sketch.add_many(batch) for _ in range(10_000)])
    try:
        stop_while_it_holds_the_lock(worker, path)
        copy = shutil.copy(path, path.with_name("copy"))
    finally:
        kill(worker)
    source = """
        from stress.support import fork, succeeds

        def count():
            sketch = CountMinSketch(shared=path, conservative=True)
            for _ in range(50_000):
                sketch.add("a")

        print(*map(succeeds, [fork(count), fork(count)]))
    """
    assert run_without_linux(source, copy) == "True True\n"
    assert (copy.read_bytes()[8], CountMinSketch.attach(copy).add("a")) == (1, 100_002)


@pytest.mark.parametrize("error", [None, "ENOTSUP", "EIO"])
def test_a_save_on_macos_goes_past_the_drives_cache(path, monkeypatch, error):
    flushes, full_fsync = [], 51

    def as_on_macos(descriptor, command):
        if error:
            raise OSError(getattr(errno, error), error)
        flushes.append((command, os.path.isdir(descriptor)))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", full_fsync, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", as_on_macos)
    monkeypatch.setattr(os, "fsync", lambda file: flushes.append(("fsync", os.path.isdir(file))))
    if error == "EIO":
        with pytest.raises(OSError, match="EIO"):
            CountMinSketch().save(path)
        assert os.listdir(path.parent) == []
    else:
        CountMinSketch().save(path)
        kind = "fsync" if error else full_fsync
        assert flushes == [(kind, False), (kind, True)]


@pytest.fixture(params=["there", "absent", "EINVAL", "EOPNOTSUPP"])
def fallocate(request, monkeypatch):
    def refuse(*arguments):
        raise OSError(getattr(errno, request.param), "not on this file system")

    if request.param == "absent":
        monkeypatch.delattr(os, "posix_fallocate")
    elif request.param != "there":
        monkeypatch.setattr(os, "posix_fallocate", refuse)


def has_all_its_space(path):
    return path.stat().st_blocks * 512 >= path.stat().st_size


@pytest.mark.usefixtures("fallocate")
def test_a_new_file_gets_all_its_space_or_is_not_made(path):
    def create_without_room():
        limit_file_size(50_000)
        with pytest.raises(OSError, match=os.strerror(errno.EFBIG)):
            CountMinSketch(shared=path, counter_bits="auto")

    assert succeeds(fork(create_without_room))
    assert os.listdir(path.parent) == []
    assert CountMinSketch(shared=path, counter_bits="auto").add("a") == 1
    assert has_all_its_space(path)


@pytest.mark.usefixtures("fallocate")
def test_a_sparse_copy_gets_its_space_and_keeps_its_counts(path):
    keys, copy = random.Random(0).sample(range(1000), 20), path.with_name("copy")
    original = CountMinSketch.from_memory(3_000_000, shared=path, counter_bits="auto")
    original.add_many(keys)
    with open(copy, "wb") as file:
        contents = memoryview(path.read_bytes())
        file.truncate(len(contents))
        for page in memory.used_pages(contents):
            os.pwrite(file.fileno(), contents[page], page.start)
    assert not has_all_its_space(copy)
    assert CountMinSketch.attach(copy) == original
    assert has_all_its_space(copy)


def test_a_file_in_use_is_never_written_over_to_claim_space(path, monkeypatch):
    """On a file system that compresses, every file looks sparse."""
    sketch = CountMinSketch(shared=path, counter_bits="auto")
    size = path.stat().st_size
    os.truncate(path, 4096)
    os.truncate(path, size)
    monkeypatch.delattr(os, "posix_fallocate")
    assert CountMinSketch.attach(path) == sketch
    assert not has_all_its_space(path)


def test_a_symbolic_link_is_named_whatever_the_systems_error(path, monkeypatch):
    def open_as_freebsd(*arguments):
        raise OSError(errno.EMLINK, os.strerror(errno.EMLINK))

    path.symlink_to("elsewhere")
    monkeypatch.setattr(os, "open", open_as_freebsd)
    with pytest.raises(OSError, match="cannot be a symbolic link"):
        CountMinSketch.attach(path)


@pytest.mark.parametrize("emulated", [False, True])
def test_the_fork_flag_is_relied_on_only_if_a_fork_clears_it(monkeypatch, emulated):
    class IgnoresAdvice(mmap.mmap):
        def madvise(self, advice):
            pass

    if emulated:
        monkeypatch.setattr(mmap, "mmap", IgnoresAdvice)
    flag, relied_on = process.flag_that_a_fork_clears()
    assert flag[0] == relied_on
    assert succeeds(fork(lambda: os._exit(flag[0])))
