import json
import subprocess
import sys
import time

import pytest

from concurrent_cms import CountMinSketch
from concurrent_cms._cli import main

from ..command.running import counts, started
from .console import new_console

WATCH = "--watch", "--interval", 0.3


@pytest.fixture
def console():
    with new_console() as opened:
        yield opened


def wait_for_total(process, total):
    """In the reports of a live view."""
    next(line for line in process.stdout if json.loads(line)["total_count"] == total)


@pytest.mark.parametrize(("asked", "written"), [("", "utf-8"), ("utf-16-le", "utf-16-le")])
def test_a_pipe_gets_utf_8_unless_another_encoding_is_asked_for(asked, written):
    with started("tally", encoding=asked) as tally:
        assert tally.communicate("東京é\n".encode())[0].decode(written).startswith("1  東京é\r\n")
    with started("tally", "東京", encoding=asked) as tally:
        assert "東京" in tally.communicate()[1].decode(written)


def test_input_is_bytes_even_where_the_c_library_would_see_its_end():
    with started("tally", "--json") as tally:
        assert counts(json.loads(tally.communicate(b"a\r\n\x1a\r\na\r\n")[0])) == {
            "a": 2,
            ascii("\x1a"): 1,
        }


def test_wildcards_are_expanded_in_paths_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "[x]").mkdir()
    for name in "a.log", "B.LOG", "c.txt", "[x]/d.log":
        (tmp_path / name).write_text(f"{name[-5]}\n*.log\n")
    assert main(["tally", "*.log", r"[x]\?.log", "--json", "-o", "1.cms"]) == 0
    assert counts(json.loads(capsys.readouterr().out)) == {"*.log": 3, "a": 1, "B": 1, "d": 1}
    CountMinSketch.load("1.cms").save("2.cms")
    assert main(["merge", "?.cms", "-o", "sum"]) == main(["count", "sum", "*.log"]) == 0
    assert capsys.readouterr().out == "6  *.log\n"
    assert main(["tally", "*.gz"]) == 1
    assert capsys.readouterr().err == "concurrent-cms: '*.gz': No such file or directory\n"


def test_a_live_view_ends_quietly_when_its_reader_has_gone():
    with started("tally", "--json", *WATCH) as tally:
        wait_for_total(tally, 0)
        tally.stdout.close()
        assert (tally.wait(), tally.stderr.read()) == (141, b"")


def test_q_ends_a_live_view_while_its_input_is_silent(console, path):
    with started("tally", "-o", path, *WATCH, stdout=console.screen) as tally:
        console.wait_for("0 lines counted")
        tally.stdin.write("é\né\n".encode())
        console.wait_for("2 lines counted")
        console.press_key(virtual_key=0x22, scan_code=0x51, modifiers=0x100)  # Page Down
        time.sleep(0.5)
        assert tally.poll() is None
        console.press("q")
        assert (tally.wait(), tally.stderr.read()) == (0, b"")
    assert CountMinSketch.load(path).top() == [("é", 2)]


def test_q_ends_a_view_of_a_shared_sketch_without_waiting_for_the_next(console, path):
    CountMinSketch(shared=path, top=1).add("key", 7)
    with started("top", path, "--watch", "--interval", 3600, stdout=console.screen) as top:
        console.wait_for("7 events")
        console.press("xq")
        assert top.wait() == 0


def test_ctrl_c_reports_while_the_input_is_silent(console):
    with started("tally", "--json", *WATCH) as tally:
        tally.stdin.write(b"a\na\nb\n")
        wait_for_total(tally, 3)
        console.press_ctrl_c()
        assert (tally.wait(), tally.stderr.read()) == (130, b"")
        assert counts(json.loads(tally.stdout.readlines()[-1])) == {"a": 2, "b": 1}


@pytest.mark.parametrize("attempt", range(5))
def test_a_ctrl_c_that_also_ends_the_writer_reports_its_lines(console, attempt):
    source = """if True:
        import os, signal, time
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        os.write(1, b"a\\n" * 3 + b"\\n" * 2**20)  # far more than a pipe holds
        os.write(2, b"written\\n")
        time.sleep(60)
    """
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with (
        subprocess.Popen([sys.executable, "-c", source], **pipes) as writer,
        started("tally", "--json", stdin=writer.stdout) as tally,
    ):
        writer.stderr.readline()
        console.press_ctrl_c()
        assert counts(json.loads(tally.communicate()[0])) == {"a": 3}


def test_typed_lines_are_counted_as_text(console):
    with started("tally", "--json", *WATCH, stdin=console.keyboard) as tally:
        wait_for_total(tally, 0)
        console.press("q東\r")
        wait_for_total(tally, 1)
        console.press_ctrl_c()
        assert (tally.wait(), tally.stderr.read()) == (130, b"")
        assert counts(json.loads(tally.stdout.readlines()[-1])) == {"q東": 1}
