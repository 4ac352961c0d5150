import _winapi
import os
import string
import threading
import time
import urllib.parse

import limits
import pytest

import concurrent_cms.integrations.limits  # noqa: F401
from concurrent_cms import CountMinSketch, RateLimiter
from concurrent_cms._system import locks, owners
from stress.support import repeating


def test_fixed_counters_get_a_version_2_file_that_others_can_read(path):
    with CountMinSketch(shared=path) as sketch:
        sketch.add("a")
        assert (path.read_bytes()[8], path.with_name("sketch.lock").read_bytes()) == (2, b"")


def test_a_shared_file_can_be_deleted_only_once_it_is_closed(path):
    with CountMinSketch(shared=path):
        for file in path, path.with_name("sketch.lock"):
            with pytest.raises(PermissionError):
                file.unlink()
    for file in path, path.with_name("sketch.lock"):
        file.unlink()


def test_mode_does_nothing(path):
    assert RateLimiter(1, shared=path, mode=0o400).hit("a")
    assert not RateLimiter(1, shared=path, mode=0).hit("a")


def test_a_folder_may_end_in_a_backslash_and_have_any_letters(tmp_path):
    assert CountMinSketch(shared=f"{tmp_path}\\東京 é\\").add("a") == 1
    assert CountMinSketch.attach(tmp_path / "東京 é" / "")["a"] == 1


def test_a_missing_drive_is_named():
    drive = next(one for one in string.ascii_uppercase[8:] if not os.path.exists(f"{one}:\\"))
    with pytest.raises(FileNotFoundError, match=f"{drive}:"):
        CountMinSketch(shared=f"{drive}:/counts/")


def test_an_opener_waits_for_a_dead_ones_lock_to_be_released(path):
    CountMinSketch(shared=path).close()
    lingering = os.open(path, os.O_RDWR)
    assert locks.try_exclusive(lingering)
    (timer := threading.Timer(1.5, locks.close_and_release, [lingering])).start()
    assert CountMinSketch.attach(path).add("a") == 1
    timer.join(0.5)
    assert not timer.is_alive()


def hold_for_a_moment(path, access):
    """As a virus scanner does, or a rename that is being written through."""
    read_and_write, backup_semantics = 3, 0x2000000  # the second lets it be a folder
    handle = _winapi.CreateFile(
        str(path), access, read_and_write, 0, _winapi.OPEN_EXISTING, backup_semantics, 0
    )
    threading.Timer(0.3, _winapi.CloseHandle, [handle]).start()


def test_an_opener_waits_for_anothers_naming_of_the_side_file(path):
    CountMinSketch(shared=path).close()
    delete = 0x10000
    hold_for_a_moment(f"{path}.lock", delete)
    assert CountMinSketch(shared=path).add("a") == 1


def test_a_new_folder_is_named_once_a_scanner_has_left_it(path, monkeypatch):
    def scan(draft, _):
        hold_for_a_moment(draft, _winapi.GENERIC_READ)

    monkeypatch.setattr(owners, "prepare_folder", scan)
    assert CountMinSketch(shared=f"{path}/").add("a") == 1


def test_a_load_looks_again_for_a_file_that_is_being_replaced(path, monkeypatch):
    (sketch := CountMinSketch(0.1)).save(draft := path.with_name("draft"))
    monkeypatch.setattr(time, "sleep", lambda _: draft.exists() and draft.rename(path))
    assert CountMinSketch.load(path) == sketch


def test_a_save_waits_a_moment_for_a_reader(Sketch, path):
    (sketch := Sketch()).save(path)
    sketch.add("a")
    with open(path, "rb") as reader:
        threading.Timer(0.2, reader.close).start()
        sketch.save(path)
    assert Sketch.load(path) == sketch


def test_a_save_over_a_file_that_stays_open_leaves_it_whole(Sketch, path):
    (sketch := Sketch()).save(path)
    sketch.add("a")
    with open(path, "rb"), pytest.raises(PermissionError, match="open in some program") as caught:
        sketch.save(path)
    assert (caught.value.filename, os.listdir(path.parent)) == (str(path), [path.name])
    assert Sketch.load(path) == Sketch()


def test_saves_and_loads_may_race(path):
    (sketch := CountMinSketch(0.1)).save(path)
    with repeating(lambda: sketch.save(path)):
        assert all(CountMinSketch.load(path) == sketch for _ in range(300))


def test_every_spelling_of_a_folders_url_shares_one_limit(tmp_path):
    folder, rule = tmp_path / "my limits", limits.parse("5/day")
    notations = str(folder), folder.as_posix()
    urls = [f"cms://{slash}{one}" for slash in ("", "/") for one in notations]
    urls.append(f"cms:///{urllib.parse.quote(folder.as_posix())}")
    storages = [limits.storage.storage_from_string(f"{url}?memory=65536") for url in urls]
    strategies = list(map(limits.strategies.MovingWindowRateLimiter, storages))
    assert [one.hit(rule, "key") for one in strategies * 2] == [True] * 5 + [False] * 5
    assert os.listdir(tmp_path) == [folder.name]


@pytest.mark.parametrize("url", ["cms://host/folder", "cms://C:folder", "cms://folder"])
def test_a_url_with_a_host_or_a_relative_path_is_refused(url):
    with pytest.raises(limits.errors.ConfigurationError, match="expected cms://"):
        limits.storage.storage_from_string(url)
