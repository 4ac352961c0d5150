import contextlib
import json
import signal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from wcwidth import wcswidth

from concurrent_cms import CountMinSketch, RateLimiter
from concurrent_cms._cli import cells, main, tallying, views
from concurrent_cms._model.text import as_text

from .running import started
from .terminal import Terminal

WATCH = "--watch", "--interval", 0.02
KEYS = st.text(st.sampled_from("aé 日🙂\u0301\x1b\n\u200d"), max_size=150)


@pytest.fixture
def terminal():
    with contextlib.closing(Terminal(40, 10)) as opened:
        yield opened


def panel(counts, facts=("9 events",)):
    return views.Panel(list(facts), [views.Entry(as_text(key), n) for key, n in counts.items()])


def test_a_narrow_view():
    counts = {"/login": 1000, "/東京" * 9: 550, "e\u0301" * 21: 50, "x" * 22: 1}
    facts = "1,601 events", "about 4 distinct", "each count may be 0 too high"
    assert views.frame([panel(counts, facts)], 40, 23, "utf-8") == [
        "1,601 events; about 4 distinct",
        "each count may be 0 too high",
        "",
        "1,000  ██████████  /login",
        "  550  █████▌      /東京/東京/東京/東京…",
        "   50  ▌           " + "e\u0301" * 21,
        "    1  ▏           " + "x" * 20 + "…",
    ]


def test_escapes_are_measured_as_they_are_shown():
    assert views.frame([panel({"é" * 9: 2})], 20, 23, "ascii")[-1] == r"2  #####  \xe9\xe..."


@given(
    st.lists(st.dictionaries(KEYS, st.integers(1, 2**64)).map(panel), min_size=1, max_size=2),
    st.integers(1, 200),
    st.integers(0, 30),
    st.sampled_from(["utf-8", "ascii", "latin-1"]),
)
def test_any_view_fits_its_terminal(panels, columns, rows, encoding):
    frame = views.frame(panels, columns, rows, encoding)
    assert len(frame) <= rows
    assert all(0 <= wcswidth(row.encode(encoding).decode(encoding)) <= columns for row in frame)


@pytest.mark.parametrize(
    "text", ["abc", "日本", "e\u0301", "🙂", "❤\ufe0f", "\u1112\u1161\u11ab", "ที่"]
)
def test_widths_agree_with_wcwidth(text):
    assert cells.width(text) == wcswidth(text)


@pytest.mark.posix
def test_top_follows_a_shared_sketch_until_ctrl_c(path, terminal):
    sketch, modes = CountMinSketch(shared=path, top=5), terminal.modes()
    sketch.add_many({"a": 100, "b": 50})
    with terminal.start("top", path, *WATCH, encoding="ascii") as top:
        assert terminal.frame_with("150 events")[-1] == " 50  #####       b"
        sketch.add("é", 200)
        assert r"200  ##########  \xe9" in terminal.frame_with("350 events")
        terminal.resize(200, 10)
        terminal.frame_with("200  " + "#" * 50 + "  ")
        terminal.press("\x03")
        assert terminal.wait_for(top) == 130
    assert terminal.modes() == modes


@pytest.mark.posix
def test_q_ends_a_limiters_view_without_waiting_for_the_next(path, terminal):
    limiter = RateLimiter(1, per=3600, memory=2**16, shared=path)
    for client in "aaabcdefg":
        limiter.hit(client)
    terminal.resize(80, 10)
    with terminal.start("top", path, "--watch", "--interval", 3600, stdin=terminal.device) as top:
        rows = terminal.frame_with("7 admitted in the last 3600 s")
        assert (len(rows), rows[5][:9], rows[7]) == (8, "2 refused", "2  " + "█" * 20 + "  a")
        terminal.press("xq")
        assert top.wait() == 0


@pytest.mark.posix
def test_tally_keeps_up_with_a_slow_pipe_until_q(path, terminal):
    modes = terminal.modes()
    with terminal.start("tally", "--field", 2, "-o", path, *WATCH) as tally:
        terminal.frame_with("0 lines counted")
        tally.stdin.write(b"- a\n")
        terminal.frame_with("1  ██████████  a")
        tally.stdin.write(b"- a\nnothing\n- unfinis")
        terminal.frame_with("1 skipped with no key")
        terminal.press("q")
        terminal.read_through("2  a\r\n\r\n2 lines counted\r\n")
        assert tally.wait() == 0
    assert terminal.modes() == modes
    assert CountMinSketch.load(path).top() == [("a", 2)]


@pytest.mark.posix
def test_q_works_again_after_a_shell_has_reset_the_terminal(terminal):
    modes = terminal.modes()
    with terminal.start("tally", *WATCH) as tally:
        terminal.frame_with("0 lines counted")
        terminal.set_modes(modes)
        terminal.frame_that(lambda _: terminal.modes() != modes)
        terminal.press("q")
        assert terminal.wait_for(tally) == 0


@pytest.mark.posix
def test_a_typed_q_is_a_line_to_count(terminal):
    with terminal.start("tally", *WATCH, stdin=terminal.device) as tally:
        terminal.frame_with("0 lines counted")
        terminal.press("q\n\x04")
        terminal.read_through("1  q\r\n\r\n1 line counted")
        assert tally.wait() == 0


def test_a_window_empties_while_the_pipe_is_silent():
    with started("tally", "--field", 2, "--window", 0.1, "--json", *WATCH) as tally:
        reports = map(json.loads, tally.stdout)
        # The skipped line shows that the other has been read, however late this looks.
        tally.stdin.write(b"- a\nnothing\n")
        assert (
            next(one for one in reports if one["skipped"] and not one["total_count"])["top"] == []
        )


@pytest.mark.posix
def test_off_a_terminal_views_follow_one_another(path):
    CountMinSketch(shared=path, top=5).add("x" * 300, 2)
    view = f"2 events; each count may be 1 too high\n\n2  {'█' * 24}  {'x' * 300}\n\n"
    with started("top", path, *WATCH) as top:
        assert b"".join(top.stdout.readline() for _ in range(8)).decode() == view * 2
        top.send_signal(signal.SIGINT)
        assert (top.communicate()[1], top.returncode) == (b"", 130)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_and_is_erased(path, capsys, monkeypatch, is_terminal):
    path.write_bytes(b"1234567\n" * 2**16)
    monkeypatch.setattr(tallying, "_PROGRESS_DELAY", -1)
    monkeypatch.setattr(tallying, "_PROGRESS_INTERVAL", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    assert main(["tally", str(path)]) == 0
    out, error = capsys.readouterr()
    statuses = [text.partition("\x1b[K")[2].partition("\x1b")[0] for text in error.split("\r")[1:]]
    expected = ["50%, 0.3 MB read", "100%, 0.5 MB read"]
    assert statuses == ([*expected, ""] if is_terminal else [])
    assert out.startswith("65536  1234567\n")
