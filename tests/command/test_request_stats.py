import contextlib
import json

import pytest
import time_machine

from concurrent_cms import CountMinSketch, RequestStats
from concurrent_cms._cli import main

from ..stats.traffic import serve
from .terminal import Terminal


@pytest.fixture
def stats(path):
    with RequestStats(3600, memory=2**20, shared=path) as opened:
        serve(opened, "busy", 1200)
        serve(opened, "failing\x1b[2J", 17, errors=12)
        serve(opened, "slow\ud800", 4, seconds=1.5)
        yield opened


def listed(text):
    return [row["key"] for row in json.loads(text)]


def test_the_table(path, clock, output):
    stats = RequestStats(memory=2**20, shared=path, clock=clock)
    serve(stats, "busy", 1200, errors=1)
    serve(stats, ("GET", "/\x1b[2J\ud800"), 17, seconds=1.5, errors=12)
    assert output("top", path, "--by", "errors").splitlines() == [
        "requests  rate/s  ERRORS  error%  slow  seconds  mean ms  key",
        r"      17     0.6      12    70.6    17     25.5  1,500.0  ('GET', '/\x1b[2J\ud800')",
        "   1,200    40.0       1     0.1     0     12.0     10.0  busy",
        "",
        "1,217 requests in the last 30 s; 13 errors; 17 slow; mean 30.8 ms; the noise is 0",
    ]


def test_json_has_each_row_as_the_class_gives_it(stats, path, output):
    (record,) = json.loads(output("top", path, "--json", "--by", "slow"))
    assert (record.pop("key"), record.pop("type")) == (r"'slow\ud800'", "escaped")
    assert record.pop("rate") * record.pop("span") == pytest.approx(4)
    assert record == {
        **{"requests": 4, "errors": 0, "slow": 4, "seconds": 6},
        **{"error_ratio": 0, "mean_seconds": 1.5},
    }
    stats.record("once", 900)
    flags = "top", path, "--json", "-n", 1, "--by", "seconds"
    assert listed(output(*flags)) + listed(output(*flags, "--above-noise")) == ["once", "busy"]


def test_last_and_rising_go_by_the_owners_clock(path, clock, output):
    stats = RequestStats(memory=2**20, shared=path, clock=clock)
    serve(stats, "old", 900, errors=900)
    clock.now += 120
    serve(stats, "new", 60, errors=30)
    clock.now += 30
    stats.record("new")
    assert listed(output("top", path, "--json", "--by", "errors", "--last", 60)) == ["new"]
    assert output("top", path, "--rising", 30, "--by", "errors") == "0.500/s  was 0/s  new\n"
    assert listed(output("top", path, "--rising", 30, "--json")) == ["new"]


def test_looking_changes_no_file_though_its_counts_have_expired(stats, path, output):
    before = [file.read_bytes() for file in sorted(path.rglob("*.sketch"))]
    with time_machine.travel(2**32):
        assert listed(output("top", path, "--json")) == []
    assert [file.read_bytes() for file in sorted(path.rglob("*.sketch"))] == before


def test_the_four_files_belong_together_whatever_was_opened_last(stats, path, output):
    CountMinSketch(window=60, top=1, shared=path / "errors")
    assert listed(output("top", path, "--json", "--by", "errors")) == [r"'failing\x1b[2J'"]


def test_folders_that_from_sketches_made_are_read_too(path, output):
    options = {"counter_bits": "auto", "window": 600, "top": 5, "seed": "random"}
    stats = RequestStats.from_sketches(lambda n: CountMinSketch(shared=f"{path}/{n}/", **options))
    stats.record("key", error=True)
    assert listed(output("top", path, "--json", "--by", "errors")) == ["key"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("info {}", "is the folder of a RequestStats: name"),
        ("top {}/errors --by errors", "--by needs the folder of a RequestStats"),
        ("top {} --last 3601", "--last can go back at most"),
    ],
)
def test_a_mistake_is_explained(stats, path, capsys, arguments, message):
    assert main(arguments.format(path).split()) == 1
    assert message in capsys.readouterr().err


@pytest.mark.posix
def test_a_key_press_sorts_the_live_table_at_once(stats, path):
    with (
        contextlib.closing(Terminal(80, 12)) as terminal,
        terminal.start("top", path, "--watch", "--interval", 600) as process,
    ):
        for key, head, leader in [
            ("", "REQUESTS", "busy"),
            ("e", "ERRORS", r"'failing\x1b[2J'"),
            ("x ", "SLOW", r"'slow\ud800'"),
            ("T", "SECONDS", "busy"),
            ("\t", "REQUESTS", "busy"),
        ]:
            terminal.press(key)
            rows = terminal.frame_with("requests")
            table = rows[rows.index("") + 1 :]
            assert (head in table[0], table[1].split()[-1]) == (True, leader)
            assert all(row.isprintable() and len(row) <= 80 for row in rows)
            stats.record("busy")
        assert rows[0].startswith("1,225 requests")
        terminal.press("q")
        assert terminal.wait_for(process) == 0
