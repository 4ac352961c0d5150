import bz2
import codecs
import gzip
import inspect
import io
import itertools
import json
import lzma
import os
import signal
import sys
import tarfile
import zipfile
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

import concurrent_cms
from concurrent_cms import CountMinSketch
from concurrent_cms._cli import lines, main
from concurrent_cms._system.cli import console

from ..support import ALLOCATOR_OVERHEAD, peak_growth, zipf
from .running import counts, started

try:
    from compression import zstd
except ImportError:  # before Python 3.14
    zstd = None

LOG = "ann GET /a 200\nbob POST /é 500\nann GET /é 200\nlonely\n日本 GET /a 404\n"
CLEAN = LOG.encode()


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log").write_bytes(CLEAN)
    return tmp_path / "log"


def test_the_report(log, output):
    assert output("tally", log, log, "--field", 2).splitlines() == [
        "6  GET",
        "2  POST",
        "",
        "8 lines counted",
        "2 distinct",
        "the counts are exact",
        "2 skipped with no key",
    ]


def test_the_report_as_json(tally):
    assert tally(CLEAN, "--field", 2, "-n", 1, "--memory", "32K") == {
        "top": [{"key": "GET", "type": "str", "count": 3}],
        "total_count": 4,
        "distinct_count": 2,
        "error_bound": pytest.approx(4 * 2.718282 / 1024),
        "skipped": 1,
        "too_long": 0,
    }


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ([], dict.fromkeys(LOG.splitlines(), 1)),
        (["--field", 1], {"ann": 2, "bob": 1, "lonely": 1, "日本": 1}),
        (["--field", 4], {"200": 2, "500": 1, "404": 1}),
        (["--field", 5], {}),
        (["--field", -1], {"200": 2, "500": 1, "404": 1, "lonely": 1}),
        (["--f", -4], {"ann": 2, "bob": 1, "日本": 1}),
        (["--field", "-1,2"], {"('200', 'GET')": 2, "('500', 'POST')": 1, "('404', 'GET')": 1}),
        (["--match", "^[ab]", "--match", r"\d+"], {"('a', '200')": 2, "('b', '500')": 1}),
        (["--match", r"/\w"], {"/a": 2, "/é": 2}),
        (["--match", r"(\d)\d\d$"], {"2": 2, "5": 1, "4": 1}),
        (["--match", r"^(\w+) (\w+)"], {"ann GET": 2, "bob POST": 1, "日本 GET": 1}),
        (["--match", r"(bob)|(lonely)|ann"], {"bob": 1, "lonely": 1}),
        (["--match", r"(POST)? /"], {"POST": 1}),
        (["--match", r"^b*"], {"b": 1}),
        (["--match", r"lonely\s"], {}),
    ],
)
def test_which_part_is_the_key(tally, arguments, expected):
    report = tally(CLEAN, *arguments)
    assert (counts(report), report["skipped"]) == (expected, 5 - sum(expected.values()))


def test_fields_are_split_at_ascii_white_space(tally):
    data = "  a \t b\xa0c d\nx\tb\xa0c\n".encode()
    assert counts(tally(data, "--field", 2)) == {r"'b\xa0c'": 2}


def test_a_long_file_is_counted_exactly(tally):
    keys = zipf(60_000, 2000)
    report = tally("".join(f"- {key} -\n" for key in keys).encode(), "--field", 2, "-n", 5)
    assert counts(report) == dict(Counter(keys).most_common(5))
    assert report["total_count"] == 60_000
    assert report["distinct_count"] == pytest.approx(len(set(keys)), rel=0.05)


def with_mark(encoding):
    return ("\ufeff" + LOG.replace("\n", "\r\n")).encode(encoding)


PARTS_OF_LOG = CLEAN[:26], b"", CLEAN[26:]
VARIANTS = {
    "gzip": gzip.compress(CLEAN),
    "gzip in two parts": gzip.compress(CLEAN[:26]) + gzip.compress(CLEAN[26:]),
    "bzip2": bz2.compress(CLEAN),
    **({"zstd": zstd.compress(CLEAN[:9]) + zstd.compress(CLEAN[9:])} if zstd else {}),
    "xz": lzma.compress(CLEAN),
    **{
        f"{module.__name__}, padded": bytes(4).join([*map(module.compress, PARTS_OF_LOG), b""])
        for module in (gzip, bz2, lzma)
    },
    **{name: with_mark(name) for name in ("utf-8", "utf-16le", "utf-16be", "utf-32le", "utf-32be")},
    **{f"unmarked {name}": LOG.encode(name) for name in ("utf-16le", "utf-16be")},
    "gzip of UTF-16": gzip.compress(with_mark("utf-16le")),
    "joined marked files": b"".join(codecs.BOM_UTF8 + line for line in CLEAN.splitlines(True)),
    "CRLF": CLEAN.replace(b"\n", b"\r\n"),
    "CR": CLEAN.replace(b"\n", b"\r"),
    "blank lines": b"\n" + CLEAN.replace(b"\n", b"\n\n \t\n"),
    "no final newline": CLEAN[:-1],
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_as_people_have_it_counts_as_a_clean_one(tally, variant):
    for arguments in [], ["--field", 4], ["--match", r"^\w+"]:
        assert tally(VARIANTS[variant], *arguments) == tally(CLEAN, *arguments)


def lines_in(pieces):
    blocks = list(lines.blocks_of(iter(pieces)))
    found = [line for block in blocks for line in lines.lines_in(block.text)]
    return found, any(one.too_long for one in blocks)


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_pipe_may_bring_a_byte_at_a_time(variant):
    found, too_long = lines_in(bytes([byte]) for byte in VARIANTS[variant])
    assert ([line for line in found if line.strip()], too_long) == (LOG.splitlines(), False)


@given(st.lists(st.text("ab \r\n", min_size=1, max_size=5).map(str.encode)))
def test_lines_do_not_depend_on_where_reads_end(pieces):
    expected = b"".join(pieces).decode().splitlines()
    assert lines_in(pieces) == (expected, 0)


def test_a_last_line_does_not_run_into_the_next_file(log, output):
    log.write_bytes(b"a")
    assert counts(json.loads(output("tally", log, log, "--json"))) == {"a": 2}


@pytest.mark.parametrize(
    "data", [b"", gzip.compress(b"", mtime=0), bz2.compress(b""), codecs.BOM_UTF16]
)
def test_an_empty_file_counts_nothing(tally, data):
    report = tally(data)
    assert (report["top"], report["total_count"], report["skipped"]) == ([], 0, 0)


@pytest.mark.parametrize("arguments", [[], ["--field", 1], ["--match", ".+"]])
def test_keys_are_text_where_they_can_be_and_are_shown_escaped(log, path, output, arguments):
    log.write_bytes(b"caf\xe9\n" * 3 + "café\n".encode() * 2 + b"\x1b[2J\n")
    shown = output("tally", log, "-o", path, *arguments).splitlines()
    assert shown[:3] == [r"3  b'caf\xe9'", "2  café", r"1  '\x1b[2J'"]
    assert CountMinSketch.load(path).top() == [(b"caf\xe9", 3), ("café", 2), ("\x1b[2J", 1)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_line_past_the_limit_is_skipped_whole(tally, log, output, encoding):
    longest = "a " + "x" * (lines.LONGEST_LINE - 2)
    report = tally(f"{longest}\r\n{longest}x\nb\n{longest * 2}".encode(encoding), "--field", 1)
    assert (counts(report), report["too_long"], report["skipped"]) == ({"a": 1, "b": 1}, 2, 2)
    assert output("tally", log).endswith("\n2 skipped as longer than 1 MiB\n")


@pytest.mark.posix
@pytest.mark.unsanitized
@pytest.mark.parametrize(
    "megabyte", [b"x" * 2**20, (b"x" * 1023 + b"\n") * 1024], ids=["one", "many"]
)
def test_memory_does_not_follow_the_input(log, megabyte):
    log.write_bytes(gzip.compress(megabyte) * 100)
    setup = "import contextlib, io; from concurrent_cms._cli import main"
    run = f"with contextlib.redirect_stdout(io.StringIO()): assert not main(['tally', '{log}'])"
    assert peak_growth(setup, run) < 50 * 2**20


@pytest.mark.posix
@pytest.mark.unsanitized
@pytest.mark.parametrize("arguments", [[], ["--field", "k"]], ids=["scanned", "in Python"])
def test_memory_does_not_follow_the_width_of_keys(log, arguments):
    text = "".join(f'{{"k":"{n}\N{GRINNING FACE}{"x" * 2000}"}}\n' for n in range(20_000))
    log.write_text(text, encoding="utf-8")
    setup = "import contextlib, io; from concurrent_cms._cli import main"
    run = f"assert not main({['tally', str(log), *arguments]})"
    most = 75 * 2**20 * ALLOCATOR_OVERHEAD
    assert peak_growth(setup, f"with contextlib.redirect_stdout(io.StringIO()): {run}") < most


def test_saved_tallies_serve_the_other_commands(log, tmp_path, output):
    first, second = tmp_path / "first", tmp_path / "second"
    output("tally", log, "-o", first)
    output("tally", log, "--field", 1, "-n", 1, "-o", first)
    output("tally", log, "--field", 1, "-n", 50, "-o", second)
    output("merge", first, second, "-o", first)
    assert (output("top", first, "-n", 1), output("count", first, "日本")) == (
        "4  ann\n",
        "2  日本\n",
    )


@pytest.mark.parametrize(
    ("size", "nbytes"), [("4096", 4096), ("64k", 2**16), ("1.5M", 3 * 2**19), ("2 MiB", 2**21)]
)
def test_memory_sizes_the_counters(log, path, output, size, nbytes):
    output("tally", log, "--memory", size, "-o", path)
    sketch = CountMinSketch.load(path)
    assert (sketch.nbytes, sketch.counter_bits) == (nbytes, "auto")


def test_more_keys_than_are_usually_kept(tally):
    assert len(tally(b"".join(b"%d\n" % n for n in range(300)), "-n", 250)["top"]) == 250


def zipped():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("log", LOG)
    return data.getvalue()


def tarred(mode, name="log", dialect=tarfile.PAX_FORMAT):
    with tarfile.open(mode=mode, fileobj=(data := io.BytesIO()), format=dialect) as archive:
        member = tarfile.TarInfo(name)
        member.size = len(CLEAN)
        archive.addfile(member, io.BytesIO(CLEAN))
    return data.getvalue()


BAD_FILES = [
    *((tarred(mode), "tar -xOf") for mode in ("w", "w:gz", "w:bz2", "w:xz")),
    (tarred("w", "x" * 100, tarfile.GNU_FORMAT), "tar -xOf"),
    (tarred("w").replace(b"ustar\x0000", bytes(8)), "tar -xOf"),
    (gzip.compress(VARIANTS["xz"]), "compressed twice"),
    *((VARIANTS[name] + b"?" + VARIANTS[name][1:], "damaged") for name in ("gzip", "bzip2", "xz")),
    *((VARIANTS[name] + VARIANTS[name][:3], "cut short") for name in ("gzip", "bzip2", "xz")),
    *((VARIANTS[name][:-5], "cut short") for name in ("gzip", "bzip2", "xz")),
    *((VARIANTS[name][:10] + b"\xff" * 99, "damaged") for name in ("gzip", "bzip2", "xz")),
    (VARIANTS["gzip"][:-8] + bytes(8), "CRC check failed"),
    (VARIANTS["utf-16le"][:-1], "starts as UTF-16-LE"),
    (zipped(), "unzip -p"),
    (b"\x28\xb5\x2f\xfd" + CLEAN, "zstdcat" if zstd is None else "damaged"),
    (CountMinSketch(0.5).to_bytes(), "a sketch"),
]


@pytest.mark.parametrize(("data", "message"), BAD_FILES, ids=[message for _, message in BAD_FILES])
def test_a_bad_file_is_named_and_leaves_the_output(log, tmp_path, path, failure, data, message):
    CountMinSketch(0.5).save(path)
    before = path.read_bytes()
    (tmp_path / "bad").write_bytes(data)
    error = failure(log, tmp_path / "bad", "-o", path)
    assert (message in error, f"{os.sep}bad'" in error, path.read_bytes()) == (True, True, before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["no\nsuch"], r"'no\nsuch': "),
        pytest.param(["no\nsuch"], "No such file", marks=pytest.mark.posix),
        (["."], "Is a directory"),
        (["--match", "(\n"], "not a Python regular expression"),
        (["--match", "[[:digit:]]"], "not a Python regular expression"),
        (["--match", "a{99999999999999999999}"], "not a Python regular expression"),
        (["--match", "a", "--field", "1"], "not allowed with"),
        (["--field", "0"], "from 1 to"),
        (["--field", "9" * 30], "from 1 to"),
        (["--field", "a,,b"], "must be a name"),
        (["--where", "status"], "FIELD=TEXT"),
        (["--where", "path~("], "not a Python regular expression"),
        (["--format", "xml"], "invalid choice"),
        (["-n", "10001"], "from 0 to 10,000"),
        (["--memory", "64"], "such as 64M"),
        (["--memory", "lots"], "such as 64M"),
        (["--window", "0"], "seconds"),
        (["-o", "log"], "not a sketch"),
        (["-o", "."], "Is a directory"),
        (["-o", "nowhere/out"], "No such file"),
        (["-o", "shared"], "it is a shared sketch"),
    ],
)
def test_a_bad_argument_is_found_before_any_counting(log, failure, monkeypatch, arguments, message):
    monkeypatch.chdir(log.parent)
    CountMinSketch(0.5, shared="shared").close()
    if hasattr(os, "mkfifo"):
        os.mkfifo("silent")  # reading it would never end
    else:
        log.with_name("silent").touch()
    before = sorted(os.listdir())
    assert message in failure("-o", "out", "silent", *arguments)
    assert (sorted(os.listdir()), log.read_bytes()) == (before, CLEAN)


def test_standard_input_is_the_default_and_may_be_named(log):
    for arguments, total in ([], 5), (["-", log], 10):
        with started("tally", "--json", *arguments) as tally:
            out, error = tally.communicate(VARIANTS["gzip of UTF-16"])
        assert (json.loads(out)["total_count"], error, tally.returncode) == (total, b"", 0)


@pytest.mark.posix
def test_ctrl_c_prints_and_saves_what_was_counted(path):
    with started("tally", "--json", "-o", path) as tally:
        # A pipe holds far less than the blank lines, so the write ends after the keys are counted.
        with open(tally.stdin.fileno(), "wb", closefd=False) as pipe:
            pipe.write(b"a\na\nb\n" + b"\n" * 2**21)
        tally.send_signal(signal.SIGINT)
        assert (tally.wait(), tally.stderr.read()) == (130, b"")
        assert counts(json.load(tally.stdout)) == {"a": 2, "b": 1}
    assert CountMinSketch.load(path).top() == [("a", 2), ("b", 1)]


@pytest.mark.parametrize("width", [6, 300])
@pytest.mark.parametrize("arguments", [["--field", 1], ["--match", r"\w+"]])
def test_more_keys_than_are_summed_at_once_lose_nothing(tally, arguments, width):
    lines = 2_000_000 // width + 50_000
    data = b"".join(b"%0*d\nheavy x\n" % (width, number) for number in range(lines))
    report = tally(data, "-n", 1, *arguments)
    assert (counts(report), report["total_count"]) == ({"heavy": lines}, 2 * lines)
    assert report["distinct_count"] == pytest.approx(lines, rel=0.06)


def test_only_counts_that_are_exact_are_called_so(log, output):
    log.write_text("".join(f"{number}\n" for number in range(300)))
    assert "300 distinct\nthe counts are exact" in output("tally", log)
    assert "exact" not in output("tally", log, "--memory", "1K")
    assert "each count may be 1 too high" in output("tally", log, "--window", 60)


@pytest.mark.parametrize("arguments", [["--window", 600], ["--memory", "1K"]])
def test_there_are_never_more_distinct_keys_than_lines(tally, arguments):
    for size in range(900, 1300, 20):
        data = "".join(f"{size}-{number} 9\n" for number in range(size))
        assert tally(data, "--field", 1, "--sum", 2, *arguments)["distinct_count"] <= size


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # of an interrupted `close`
def test_a_ctrl_c_that_also_ends_the_writer_loses_no_count(log, path, capsys, monkeypatch):
    """The input then ends first, and the interrupt may come at any later call."""
    log.write_text("a\na\nb\n")
    read, package = console.Input.read, os.path.dirname(concurrent_cms.__file__)

    def interrupt(frame, event, argument):
        nonlocal calls_left
        code = frame.f_code  # a generator's "call" may be its finalizer, where nothing is raised
        if code.co_filename.startswith(package) and not code.co_flags & inspect.CO_GENERATOR:
            calls_left -= 1
        if calls_left < 0:
            raise KeyboardInterrupt

    def read_and_interrupt_after_the_end(source):
        if not (piece := read(source)):
            sys.settrace(interrupt)
        return piece

    monkeypatch.setattr(console.Input, "read", read_and_interrupt_after_the_end)
    for calls in itertools.count():
        calls_left = calls
        try:
            status = main(["tally", str(log), "-o", str(path)])
        finally:
            sys.settrace(None)
        report = "2  a\n1  b\n\n3 lines counted\n2 distinct\nthe counts are exact\n"
        assert capsys.readouterr() == (report, ""), calls
        assert CountMinSketch.load(path).top() == [("a", 2), ("b", 1)]
        path.unlink()
        if status == 0:
            break
    assert calls > 50
