"""--last, --rising and --above-noise."""

import contextlib
import json

import pytest

from concurrent_cms import CountMinSketch, RateLimiter
from concurrent_cms._cli import main
from stress.support import Clock

from .terminal import Terminal

WATCH = "--watch", "--interval", 0.02


@pytest.fixture(params=["saved", "shared"])
def incident(request, path):
    clock = Clock()
    shared = path if request.param == "shared" else None
    sketch = CountMinSketch(window=100, top=5, clock=clock, shared=shared)
    for number in range(11):
        clock.now += 10
        sketch.add_many(
            {"steady": 5000, "/cart": 25 if number < 9 else 30_000, "rare": number // 10}
        )
    sketch.add("\x1b[2J", 50)
    if not shared:
        sketch.save(path)
    return path


def test_rising_lists_both_rates(incident, output):
    assert output("top", incident, "--rising", 10).splitlines() == [
        "3002/s  was 2.50/s  /cart",
        r"2.50/s  was    0/s  '\x1b[2J'",
    ]
    assert json.loads(output("top", incident, "--rising", 10, "--json", "-n", 1)) == [
        {
            "key": "/cart",
            "type": "str",
            "recent_rate": pytest.approx(3000, 1e-3),
            "earlier_rate": 2.5,
        }
    ]


def test_last_and_above_noise_narrow_the_list(incident, output):
    def counts(*flags):
        return [one["count"] for one in json.loads(output("top", incident, "--json", *flags))]

    assert counts() == [60_225, 55_000, 50, 1]
    assert counts("--last", 10) == [60_000, 10_000, 50, 1]
    assert counts("--last", 10, "--above-noise") == [60_000, 10_000, 50]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--last", 101], "--last can go back at most the window's 100 seconds"),
        (["--rising", 95], "--rising of 95 seconds leaves no slice"),
    ],
)
def test_too_long_a_time_is_one_line(incident, failure, capsys, flags, message):
    assert main(["top", str(incident), *map(str, flags)]) == 1
    assert message in capsys.readouterr().err
    assert message in failure("--window", 100, *flags)  # before it reads any input


def test_they_need_a_window(path, failure, capsys):
    CountMinSketch(top=1).save(path)
    assert main(["top", str(path), "--last", "1"]) == 1
    assert "--last needs a sketch made with window" in capsys.readouterr().err
    assert "needs --window" in failure("--rising", 1)
    assert "--last: it must be from" in failure("--window", 9, "--last", 0)


def test_tally_takes_them_too(tally, output, log):
    flags = "--window", 1e9, "--last", 1, "--above-noise"
    report = tally("a\n" * 40 + "b\n", *flags, "--rising", 1)
    assert ([one["key"] for one in report["top"] + report["rising"]], report["noise"]) == (
        ["a"] * 2,
        0,
    )
    assert output("tally", log, *flags).splitlines() == [
        "40  a",
        "",
        "41 lines counted in the last 1e+08 s",
        "about 2 distinct",
        "each count may be 1 too high",
        "the noise is 0",
    ]


def test_a_limiter_has_risers_in_both_lists(path, output):
    limiter = RateLimiter(30, per=3600, memory=2**16, shared=path)
    for _ in range(100):
        limiter.hit("eve")
    lists = json.loads(output("top", path, "--rising", 60, "--json"))
    assert {title: [one["key"] for one in found] for title, found in lists.items()} == {
        "admitted": ["eve"],
        "refused": ["eve"],
    }


def test_sketches_that_differ_in_top_merge_in_either_order(tmp_path, output, capsys):
    for top in 2, 9:
        sketch = CountMinSketch(top=top)
        sketch.add_many({"both": 5, top: top})
        sketch.save(tmp_path / str(top))
    for order in "29", "92":
        output("merge", *(tmp_path / name for name in order), "-o", tmp_path / "sum")
        assert CountMinSketch.load(tmp_path / "sum").top() == [("both", 10), (9, 9)]
    CountMinSketch().save(tmp_path / "0")
    assert main(["merge", *(str(tmp_path / name) for name in "90"), "-o", str(tmp_path / "9")]) == 1
    assert "0' keeps no top keys" in capsys.readouterr().err


@pytest.mark.posix
def test_the_live_view_shows_a_key_start_to_rise(path):
    clock = Clock()
    sketch = CountMinSketch(window=100, top=5, clock=clock, shared=path)
    for _ in range(11):
        clock.now += 10
        sketch.add_many({"steady": 5000, "/cart": 100})
    with (
        contextlib.closing(Terminal(60, 10)) as terminal,
        terminal.start("top", path, "--rising", 10, *WATCH) as top,
    ):
        assert terminal.frame_with("none rising in the last 10 s")[-1] == ""
        sketch.add_many({"/cart": 40_000, "/" + "long" * 20: 10_000})
        assert terminal.frame_with("long")[-2:] == [
            "2,011/s  was 10.0/s  ███████████████  /cart",
            "  500/s  was    0/s  ███▋             /longlonglonglonglong…",
        ]
        terminal.press("q")
        assert terminal.wait_for(top) == 0


@pytest.mark.posix
def test_tally_keeps_its_risers_live():
    with (
        contextlib.closing(Terminal(60, 10)) as terminal,
        terminal.start("tally", "--window", 600, "--rising", 60, *WATCH) as tally,
    ):
        terminal.frame_with("none rising")
        tally.stdin.write(b"/cart\n" * 500)
        assert terminal.frame_with("/cart")[-1].endswith("was 0/s  ███████████████  /cart")
        terminal.press("q")
        terminal.read_through("was 0/s  /cart\r\n\r\n500 lines counted")
        assert tally.wait() == 0
