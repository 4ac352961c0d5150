import errno
import os
import random
import time

import pytest

from concurrent_cms import CorruptSketchError, CountMinSketch, SketchError
from stress.support import fork, succeeds

from ..support import kill, limit_file_size


@pytest.fixture
def sketch(Sketch, path):
    sketch = Sketch()
    sketch.add("a")
    sketch.save(path)
    return sketch


def test_a_saved_file_holds_the_bytes(Sketch, sketch, path):
    assert path.read_bytes() == sketch.to_bytes()
    assert Sketch.load(str(path)) == sketch
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.posix
def test_a_saved_file_is_private(sketch, path):
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.posix
def test_saving_again_keeps_permissions_and_links(sketch, path):
    link = path.with_name("link")
    link.symlink_to(path)
    path.chmod(0o640)
    sketch.add("a")
    sketch.save(link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777) == (True, 0o640)
    assert path.read_bytes() == sketch.to_bytes()


def test_the_file_is_flushed_before_it_is_named_and_its_folder_after(sketch, path, monkeypatch):
    old, flushes, fsync = path.read_bytes(), [], os.fsync

    def watched_fsync(descriptor):
        flushes.append((os.path.isdir(descriptor), path.read_bytes() == old))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", watched_fsync)
    sketch.add("a")
    sketch.save(path)
    assert flushes == [(False, True)] + [(True, False)] * (os.name == "posix")


@pytest.mark.posix
def test_running_out_of_space_leaves_the_old_file(Sketch, sketch, path):
    def save_without_room():
        limit_file_size(50_000)
        with pytest.raises(OSError, match=os.strerror(errno.EFBIG)):
            Sketch().save(path)

    assert succeeds(fork(save_without_room))
    assert Sketch.load(path) == sketch
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.posix
def test_a_kill_leaves_a_whole_file(Sketch, sketch, path):
    def keep_saving():
        while True:
            sketch.add("a")
            sketch.save(path)

    for _ in range(20):
        saver = fork(keep_saving)
        time.sleep(random.uniform(0.002, 0.02))
        kill(saver)
        assert Sketch.load(path)["a"] >= 1


@pytest.mark.posix
def test_save_does_not_replace_a_shared_sketch_or_a_pipe(sketch, tmp_path):
    CountMinSketch(shared=tmp_path / "shared").close()
    os.mkfifo(tmp_path / "pipe")
    for name in "shared", "pipe":
        with pytest.raises(SketchError, match="cannot save over"):
            sketch.save(tmp_path / name)


def test_a_missing_place_is_named(Sketch, tmp_path):
    for call in Sketch.load, Sketch().save:
        with pytest.raises(FileNotFoundError, match=r"nowhere(/|\\\\)file"):
            call(tmp_path / "nowhere" / "file")


@pytest.mark.posix
def test_a_huge_foreign_file_is_refused_unread(Sketch, path):
    path.write_text("something else")
    os.truncate(path, 2**40)
    with pytest.raises(CorruptSketchError, match="not a sketch"):
        Sketch.load(path)
