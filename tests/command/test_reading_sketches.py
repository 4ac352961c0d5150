import json
import os
import subprocess
import time

import pytest

from concurrent_cms import CountMinSketch, RateLimiter
from concurrent_cms._cli import main
from stress.support import Clock

from ..support import GOLDEN, ROOT
from .running import COMMAND


@pytest.fixture(params=["saved", "shared"])
def file(request, tmp_path):
    path = tmp_path / request.param
    sketch = CountMinSketch(top=5, seed=987654321, shared=path if path.name == "shared" else None)
    sketch.add_many({"/a": 100, 42: 20, "\x1b[2J\n\u202e": 3, b"\xff": 2, "é": 1})
    if path.name == "saved":
        sketch.save(path)
    return path


def test_info(file, output):
    facts = json.loads(output("info", file, "--json"))
    assert (facts["kind"], facts["width"], facts["top"], facts["total_count"]) == (
        file.name,
        2719,
        5,
        126,
    )
    assert "total_count          126\n" in output("info", file)
    assert "distinct" not in output("info", file)
    assert "987654321" not in output("info", file) + str(facts)


def test_a_folder_of_self_sizing_counters(tmp_path, output):
    sketch = CountMinSketch(counter_bits="auto", distinct=True, top=1, shared=tmp_path)
    sketch.add_many({"a": 5000, "b": 1})
    facts = json.loads(output("info", tmp_path, "--json"))
    assert (facts["counter_bits"], facts["distinct_count"]) == ("auto", 2)
    output("merge", tmp_path, tmp_path, "-o", tmp_path / "sum")
    assert output("top", tmp_path / "sum") == "10000  a\n"


def test_top_escapes_control_characters(file, output):
    assert output("top", file).splitlines() == [
        "100  /a",
        " 20  42",
        r"  3  '\x1b[2J\n\u202e'",
        r"  2  b'\xff'",
        "  1  é",
    ]
    assert json.loads(output("top", file, "-n", 2, "--json")) == [
        {"key": "/a", "type": "str", "count": 100},
        {"key": "42", "type": "int", "count": 20},
    ]


def test_top_shows_both_sides_of_a_limiter(path, output):
    limiter = RateLimiter(2, per=3600, memory=2**16, shared=path)
    for client in "aaaaab":
        limiter.hit(client)
    assert output("top", path) == "admitted:\n2  a\n1  b\nrefused:\n3  a\n"
    assert json.loads(output("top", path, "-n", 1, "--json")) == {
        "admitted": [{"key": "a", "type": "str", "count": 2}],
        "refused": [{"key": "a", "type": "str", "count": 3}],
    }
    assert output("count", path / "refused", "a") == "3  a\n"
    assert main(["count", str(path), "a"]) == 1


def test_count(file, output):
    assert output("count", file, "/a", "42", "é").split()[::2] == ["100", "0", "1"]
    assert json.loads(output("count", file, "--literal", "--json", "42"))[0]["count"] == 20


@pytest.mark.posix
def test_count_takes_an_argument_that_is_not_text(file, output):
    assert output("count", file, os.fsdecode(b"\xff")).split()[0] == "2"


def test_merge(file, path, output):
    output("merge", file, file, "--output", path)
    output("merge", file, path, "-o", path)
    assert CountMinSketch.load(path).top(1) == [("/a", 300)]


def test_merge_replaces_only_a_saved_sketch(file, path):
    path.write_text("precious")
    assert main(["merge", str(file), "-o", str(path)]) == 1
    assert path.read_text() == "precious"


def test_saved_windows_are_read_as_of_the_latest_save(tmp_path, output):
    for moment in 0, 100, 130:
        sketch = CountMinSketch(window=60, clock=Clock(moment))
        sketch.add(f"at{moment}")
        sketch.save(tmp_path / str(moment))
    assert output("count", tmp_path / "0", "at0") == "1  at0\n"
    output("merge", *(tmp_path / name for name in ("0", "130", "100")), "-o", tmp_path / "sum")
    assert output("count", tmp_path / "sum", "at0", "at100", "at130").split()[::2] == list("011")


@pytest.mark.parametrize("command", [["count", "a"], ["top"], ["info"], ["merge", "-o", "sum"]])
def test_reading_a_shared_window_changes_nothing(path, output, monkeypatch, command):
    monkeypatch.chdir(path.parent)
    sketch = CountMinSketch(window=60, top=1, clock=Clock(), shared=path)
    sketch.add("a", 10)
    before = path.read_bytes()
    output(command[0], path, *command[1:])
    assert path.read_bytes() == before
    assert (output("count", path, "a"), sketch["a"]) == ("10  a\n", 10)


def test_a_shared_window_on_the_wall_clock_is_shown_as_of_now(path, output):
    sketch = CountMinSketch(window=0.01, shared=path)
    sketch.add("a")
    before = path.read_bytes()
    time.sleep(0.02)
    assert (output("count", path, "a"), path.read_bytes()) == ("0  a\n", before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["info", "no\nsuch"], r"'no\nsuch': "),
        pytest.param(["info", "no\nsuch"], "No such file", marks=pytest.mark.posix),
        (["info", "nothing"], "No such file"),
        (["info", "."], "Is a directory"),
        (["info", __file__], "not a sketch"),
        (["top", "v1-plain.cms"], "keeps no top keys"),
        (["top", "v1-full.cms", "-n", "-1"], "0 or more"),
        (["top", "v1-full.cms", "--interval", "nan"], "seconds"),
        (["count", "v1-full.cms", "--literal", "[1]"], "not a literal key"),
        (["merge", "v1-plain.cms", "v1-fnv.cms", "-o", "nowhere/x"], "different counter_bits"),
    ],
)
def test_an_error_is_one_line_and_a_failing_exit(arguments, message):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [*COMMAND, *arguments], capture_output=True, text=True, cwd=GOLDEN, env=environment
    )
    assert done.returncode in (1, 2)
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)
    assert message in done.stderr
