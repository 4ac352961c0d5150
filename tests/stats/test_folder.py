import copy
import json
import multiprocessing
import pickle
import shutil
import stat
import tarfile

import pytest

from concurrent_cms import CountMinSketch, RateLimiter, RequestStats, Row, SketchError
from concurrent_cms._cli import main
from stress import stats_kills
from stress.support import fork, succeeds

from ..storage.reader import Stored
from ..support import GOLDEN, in_a_small_process
from .traffic import measures, serve


@pytest.fixture
def join(path, clock):
    return lambda **options: RequestStats(**{"memory": 2**16, **options}, shared=path, clock=clock)


class Named(RequestStats):
    def __init__(self, folder):
        super().__init__(slow=0.1, memory=2**16, shared=folder)
        self.names = ["kept"]


@pytest.mark.posix
def test_processes_that_start_together_keep_one_table(join):
    assert all(map(succeeds, [fork(lambda: serve(join(), "key", 500, 2, 100)) for _ in range(4)]))
    assert measures(join().row("key")) == (2000, 400, 2000, 4000)


@pytest.mark.parametrize("change", [{"window": 60}, {"memory": 2**17}, {"memory": 2**16 + 2000}])
def test_other_options_start_all_four_measures_afresh_or_none(join, change):
    old = join()
    old.record("key", 2, error=True)
    kept = change.get("memory") == 2**16 + 2000
    sketches = join(**change)._cms_sketches.values()
    assert [sketch.is_empty for sketch in sketches] == [not kept] * 4
    old.record("key", 2, error=True)
    assert measures(join().total()) == (2, 2, 2, 4)


def test_losing_the_requests_starts_all_afresh(join, path):
    join().record("key", 2, error=True)
    shutil.rmtree(path / "requests")
    stats = join()
    stats.record("key")
    assert measures(stats.total()) == (1, 0, 0, 0)


def test_two_tables_in_one_folder_warn(join, caplog):
    held = [join(), join()]
    assert not caplog.records
    held.append(join(slow=5))
    assert "slow above 1 s> and <RequestStats of 300 s, slow above 5 s> share" in caplog.text


@pytest.mark.parametrize("kind", [RequestStats, RateLimiter])
def test_a_folder_that_is_made_again_with_the_same_options_does_not_warn(kind, path, caplog):
    with kind(60, memory=2**16, shared=path) as _still_held:
        pass
    shutil.rmtree(path)
    kind(60, memory=2**16, shared=path)
    assert not caplog.records


@pytest.mark.posix
def test_the_mode_is_that_of_every_file(join, path):
    join(mode=0o660)
    modes = {stat.S_IMODE(one.stat().st_mode) for one in path.rglob("*") if one.is_file()}
    assert modes == {0o660}


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda stats: pickle.loads(pickle.dumps(stats))]
)
def test_a_copy_is_a_handle_of_its_own_and_a_private_table_has_none(path, duplicate):
    stats = Named(path)
    with duplicate(stats) as other:
        other.record("key", 0.2)
    assert (type(other), other.names) == (Named, ["kept"])
    assert (other.names is stats.names) == (duplicate is copy.copy)
    assert measures(stats.row("key")) == (1, 0, 1, 0.2)
    with pytest.raises(SketchError, match="closed"):
        other.record("key")
    with pytest.raises(TypeError, match="shared="):
        duplicate(RequestStats(memory=2**16))


@pytest.mark.unsanitized
def test_a_spawned_worker_is_sent_a_handle(join):
    stats = join()
    worker = multiprocessing.get_context("spawn").Process(target=stats.record, args=("key", 2))
    worker.start()
    worker.join()
    assert measures(stats.row("key")) == (1, 0, 1, 2)


def test_a_kill_leaves_at_most_part_of_one_request(path):
    assert in_a_small_process(stats_kills.run_kills, 30, path) == []


def test_the_golden_folder_opens(join, path, capsys):
    with tarfile.open(GOLDEN / "v2-stats.tar.xz") as archive:  # 12 MB, nearly all of it zeros
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(path)
    files = sorted(path.rglob("*.sketch"))
    assert [Stored(file.read_bytes()).count("acme") for file in files] == [2, 5, 7_500_000, 3]
    assert main(["top", str(path), "--json"]) == 0
    assert [row["requests"] for row in json.loads(capsys.readouterr().out)] == [5, 4]
    stats = join()
    assert stats.top() == [Row("acme", 5, 2, 3, 7.5, 70), Row(("GET", 7), 4, 4, 0, 0.004, 70)]
    assert sorted(path.rglob("*.sketch")) == files
    assert CountMinSketch.attach(path / "seconds").shared == str(files[2])
