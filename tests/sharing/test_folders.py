import os
import pickle

import pytest

from concurrent_cms import CorruptSketchError, CountMinSketch

from .test_processes import in_processes


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "2719x7-64bit-siphash13-517e891bc1343ebb.sketch"),
        (
            {"counter_bits": "auto", "conservative": True, "distinct": True, "seed": "random"},
            "2719x7-auto-siphash13-conservative-distinct-random.sketch",
        ),
        (
            {"counter_bits": 8, "hash": "fnv1a", "top": 3, "window": 0.5, "seed": 3**70},
            "2719x7-8bit-fnv1a-top3-window0.5-slices10-95a815eb9db075ec.sketch",
        ),
    ],
)
def test_the_file_is_named_after_the_options(tmp_path, options, name):
    assert CountMinSketch(shared=tmp_path, **options).shared == str(tmp_path / name)
    assert (tmp_path / "current").read_text() == f"{name}\n"


@pytest.mark.parametrize(("mode", "folder_mode"), [(0o600, 0o700), (0o660, 0o770)])
@pytest.mark.posix
def test_text_that_ends_in_a_slash_is_made(tmp_path, make, mode, folder_mode):
    make(shared=f"{tmp_path}/a/b/", mode=mode).close()
    folder = tmp_path / "a/b"
    assert folder.stat().st_mode & 0o777 == folder_mode
    assert {file.stat().st_mode & 0o777 for file in folder.iterdir()} == {mode}


def test_other_options_start_a_file_beside_the_old_workers(tmp_path):
    old, new = CountMinSketch(shared=tmp_path), CountMinSketch(shared=tmp_path, top=1)
    assert (old.add("a", 5), new.add("a"), CountMinSketch.attach(tmp_path)["a"]) == (5, 1, 1)
    assert pickle.loads(pickle.dumps(old))["a"] == 5
    assert CountMinSketch.attach(old.shared)["a"] == 5
    assert CountMinSketch.attach(tmp_path).shared == new.shared
    old.close()
    assert CountMinSketch(shared=tmp_path)["a"] == CountMinSketch.attach(tmp_path)["a"] == 5


@pytest.mark.posix
def test_sixteen_workers_that_start_at_once_agree_on_a_random_seed(tmp_path, make, version):
    for attempt in "abc":
        folder = f"{tmp_path}/{attempt}/deep/"
        in_processes(16, lambda folder=folder: make(shared=folder, seed="random").add("a"))
        assert CountMinSketch.attach(folder)["a"] == 16
        assert len(os.listdir(folder)) == 1 + version


def test_attaching_to_a_folder_with_no_sketch_makes_nothing(tmp_path):
    for folder in tmp_path, f"{tmp_path}/missing/":
        with pytest.raises(FileNotFoundError):
            CountMinSketch.attach(folder)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("text", ["", "../elsewhere.sketch", "somebody's notes"])
def test_a_pointer_that_names_no_sketch_is_refused_and_left_alone(tmp_path, text):
    (tmp_path / "current").write_text(text)
    for join in CountMinSketch.attach, lambda path: CountMinSketch(shared=path):
        with pytest.raises(CorruptSketchError, match="does not name a sketch"):
            join(tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == [text]
