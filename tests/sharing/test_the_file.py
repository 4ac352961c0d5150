import errno
import os
import pathlib
import random
import sys

import pytest

from concurrent_cms import (
    CorruptSketchError,
    CountMinSketch,
    IncompatibleSketchError,
    LockedSketch,
    SketchError,
)
from stress.fuzz import exercise
from stress.support import Clock, fork, succeeds, wait_until

from ..support import GOLDEN, limit_file_size

GOOD = (GOLDEN / "v1-full.shared").read_bytes()


@pytest.mark.posix
def test_it_is_private_unless_mode_says_otherwise(tmp_path):
    CountMinSketch(shared=tmp_path / "a").close()
    CountMinSketch(shared=tmp_path / "b", mode=0o660).close()
    assert [(tmp_path / name).stat().st_mode & 0o777 for name in "ab"] == [0o600, 0o660]


def test_attach_takes_its_options_from_the_file(path):
    with pytest.raises(FileNotFoundError):
        CountMinSketch.attach(path)
    made = CountMinSketch.from_memory(50_000, shared=path, counter_bits=8, top=3, window=5, seed=1)
    assert CountMinSketch.attach(path) == made


@pytest.mark.posix
def test_closing_unmaps_the_file(path):
    with CountMinSketch(shared=path) as sketch:
        assert str(path) in pathlib.Path("/proc/self/maps").read_text()
    assert str(path) not in pathlib.Path("/proc/self/maps").read_text()
    for call in lambda: sketch.add("a"), lambda: sketch["a"], sketch.copy, sketch.reset:
        with pytest.raises(SketchError, match="closed"):
            call()


def test_closing_frees_what_the_process_knew_of_a_long_window(path):
    with CountMinSketch(counter_bits="auto", window=60, slices=100, shared=path) as sketch:
        before = sys.getsizeof(sketch)
        sketch.add("key")
        assert sys.getsizeof(sketch) > before + 2**20
    assert sys.getsizeof(sketch) == before


@pytest.mark.parametrize("option", [{"seed": 1}, {"top": 1}, {"window": 1}, {"counter_bits": 8}])
def test_a_differing_option_is_named(path, option):
    CountMinSketch(shared=path).close()
    with pytest.raises(IncompatibleSketchError, match=f"different {min(option)}"):
        CountMinSketch(shared=path, **option)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "truncated"),
        (GOOD[:-1], "truncated"),
        (GOOD + b"\0", "trailing"),
        (b"root:x:0:0\n" * 100, "not a sketch"),
        ((GOLDEN / "v1-full.cms").read_bytes(), "saved sketch"),
        (GOOD[:8] + b"\3" + GOOD[9:], "newer"),
        (GOOD[:13] + b"\1" + GOOD[14:], "checksum"),
        (GOOD[:128] + b"\xff" * (len(GOOD) - 128), "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_and_left_untouched(path, contents, cause):
    path.write_bytes(contents)
    for join in CountMinSketch.attach, lambda path: CountMinSketch(0.05, 0.05, shared=path):
        with pytest.raises((CorruptSketchError, IncompatibleSketchError)):
            join(path)
    with pytest.raises(CorruptSketchError, match=cause):
        CountMinSketch.attach(path)
    assert path.read_bytes() == contents


@pytest.mark.parametrize("dangling", [False, True])
@pytest.mark.posix
def test_a_symbolic_link_is_refused(path, dangling):
    target = path.with_name("target")
    if not dangling:
        CountMinSketch(shared=target).close()
    path.symlink_to(target)
    with pytest.raises(OSError, match="symbolic link"):
        CountMinSketch(shared=path)
    assert target.exists() != dangling


@pytest.mark.posix
def test_a_pipe_is_refused_without_blocking(path):
    os.mkfifo(path)
    with pytest.raises(CorruptSketchError, match="regular file"):
        CountMinSketch(shared=path)


@pytest.mark.posix
def test_all_the_space_is_claimed_at_creation(path):
    def create_without_room():
        limit_file_size(50_000)
        with pytest.raises(OSError, match=os.strerror(errno.EFBIG)):
            CountMinSketch(shared=path)

    assert succeeds(fork(create_without_room))
    assert os.listdir(path.parent) == []
    CountMinSketch(shared=path).close()
    assert path.stat().st_blocks * 512 >= path.stat().st_size


@pytest.mark.posix
@pytest.mark.parametrize("seed", range(5))
def test_nothing_in_the_mapping_is_trusted(path, seed, version):
    good = (GOLDEN / f"v{version}-full.shared").read_bytes()

    def use_while_overwritten():
        chance, clock = random.Random(seed), Clock()
        sketch = CountMinSketch.attach(path, clock=clock)
        with open(path, "r+b", buffering=0) as file:
            for _ in range(30):
                file.seek(192)  # past the mutex, which belongs to the C library
                size = len(good) - 192
                file.write(chance.choice([b"\xff" * size, b"\1" * size, chance.randbytes(size)]))
                clock.now += chance.choice([0, 10, 100])
                exercise(sketch)
        sketch.reset()
        assert sketch.add("a") == 1

    path.write_bytes(good)
    assert succeeds(fork(use_while_overwritten))


@pytest.mark.parametrize("replaced", [False, True])
@pytest.mark.parametrize("call", ["add", "copy", "total_count"])
@pytest.mark.posix
def test_deleting_it_while_in_use_logs_one_warning(path, make, caplog, call, replaced):
    sketch = make(shared=path)
    use = {
        "add": lambda: sketch.add("b"),
        "copy": sketch.copy,
        "total_count": lambda: sketch.total_count,
    }[call]
    sketch.add("a"), use()
    assert caplog.messages == []
    path.unlink()
    if replaced:
        assert make(shared=path)["a"] == 0
    wait_until(lambda: (use(), caplog.messages)[1], seconds=3)
    assert sketch.copy()["a"] == 1
    (message,) = caplog.messages
    assert f"{str(path)!r} was deleted or replaced" in message


@pytest.mark.posix
def test_version_2_has_a_side_file_with_the_same_permissions(path):
    descriptors = len(os.listdir("/proc/self/fd"))
    CountMinSketch(shared=path, distinct=True, mode=0o660).close()
    assert path.with_name("sketch.lock").stat().st_mode & 0o777 == 0o660
    assert len(os.listdir("/proc/self/fd")) <= descriptors


@pytest.mark.posix
def test_a_lost_side_file_is_refused_while_the_sketch_is_in_use_and_made_again_after(path):
    with CountMinSketch(shared=path, counter_bits="auto") as sketch:
        sketch.add("a")
        path.with_name("sketch.lock").unlink()
        with pytest.raises(SketchError, match="another lock file"):
            CountMinSketch.attach(path)
        assert sketch.add("a") == 2
    assert CountMinSketch.attach(path).add("a") == 3


def test_a_random_seed_is_the_files_own_if_it_exists(path):
    first, second = (CountMinSketch(shared=path, seed="random") for _ in range(2))
    assert (first.add("a"), second.add("a"), first.copy() == second.copy()) == (1, 2, True)
    with pytest.raises(IncompatibleSketchError, match="different top"):
        CountMinSketch(shared=path, seed="random", top=1)


def test_the_python_engine_says_why_it_cannot_share(path):
    with pytest.raises(SketchError, match="needs CountMinSketch"):
        LockedSketch(shared=path)
