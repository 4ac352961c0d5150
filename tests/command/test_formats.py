# ruff: noqa: E501 - each case reads best on one line
import gzip
import json
import time

import pytest

from concurrent_cms import CountMinSketch
from concurrent_cms._cli import lines, main

from ..support import ALLOCATOR_OVERHEAD, peak_growth, run_python
from .running import counts, started

AGENT = 'Mozilla/5.0 (X11; "Linux")'
ACCESS = r"""::1 - ann lee [21/Dec/2026:15:46:45 +0000] "GET /a?q=1 HTTP/1.1" 404 10 "-" "Mozilla/5.0 (X11; \"Linux\")"
site:443 192.0.2.1 - - [21/Dec/2026:15:46:46 +0000] "POST /caf\xC3\xA9 HTTP/2.0" 200 - "/a" "Mozilla/5.0 (X11; \x22Linux\x22)" 0.1
192.0.2.1 - - [21/Dec/2026:15:46:47 +0000] "GET /a HTTP/1.0" 404 500
192.0.2.2 - - [21/Dec/2026:15:46:48 +0000] "-" 408 0 "-" "-"
"""
NESTED = '{"upstream":{"status":502},"status":200,"geo.town":"Oslo","tags":["a",1.50],"ok":true}'


@pytest.fixture(params=[2**18, 7], ids=["at once", "in drips"])
def pieces(request, monkeypatch):
    monkeypatch.setattr(lines, "_PIECE_SIZE", request.param)


@pytest.mark.usefixtures("pieces")
@pytest.mark.parametrize(
    ("name", "data", "arguments", "expected", "skipped"),
    [
        ("a.tsv", "New York\tUS\n", "--field 2", {"US": 1}, 0),
        ("a.TSV.gz", "ann\t\t200\n", "--field 2", {}, 1),
        ("a.tsv", '"5 inch\tUS\n"a\tb"\tUS\n', "--field -1", {"US": 2}, 0),
        ("a.csv", 'name,city\n"Lee, Ann",Oslo\n', "--field 2 --header", {"Oslo": 1}, 0),
        ("a.csv", "sep=;\n1,5;a\n", "--field 1", {"1,5": 1}, 0),
        ("a.csv", "1,5;a\n2;a\n", "--field 2", {"a": 2}, 0),
        ("a.csv", "a,b c\n", "--field 2 --format text", {"c": 1}, 0),
        ("a.csv", "a,b c\n", "", {"a,b c": 1}, 0),
        ("a", "city\nLee, Ann\n", "--field city", {"Lee, Ann": 1}, 0),
        ("a", "a|b\n", "--format csv --field 2", {"b": 1}, 0),
        ("a", "ID,id\n1,2\n", "--field id", {"2": 1}, 0),
        ("a", "who what\nann 200\n", "--field 1 --header", {"ann": 1}, 0),
        ("a", " PID USER\n 1 root\n 2 root\n", "--field user", {"root": 2}, 0),
        ("a", "ann 200\n", "--field 1 --field 2", {"('ann', '200')": 1}, 0),
        ("a", "#Fields: c-ip sc-status\n10.0.0.1 200\n", "--field sc-status", {"200": 1}, 0),
        ("a", '#A: b\n#Fields: x y\n"1 2" a\n#Fields: y\na\n#Fields: x\n1\n', "--field y", {"a": 2}, 1),
        ("a", "#separator \\x09\n#fields\tid.orig_h\tq\n#types\ta\tb\n::1\ta b\n", "--field q", {"a b": 1}, 0),
        ("a", "#Fields: x y\n1 a\n", "--format w3c --field 2", {"a": 1}, 0),
        ("a", ACCESS, "--field agent", {AGENT: 2, "-": 1}, 1),
        ("a", ACCESS, "--field user,query", {"('ann lee', 'q=1')": 1}, 3),
        ("a", ACCESS, "--field path --where status=404", {"/a": 2}, 0),
        ("a", ACCESS, "--field path --where status!=404 --where Referer~^/", {"/café": 1}, 0),
        ("a", ACCESS, "--field client --sum bytes", {"192.0.2.1": 500, "::1": 10}, 0),
        ("a", ACCESS, "--match :4(.) --where method!~GET", {"4": 1, "6": 1}, 0),
        ("a", NESTED, "--field status", {"200": 1}, 0),
        ("a", NESTED, "--field Upstream.STATUS", {"502": 1}, 0),
        ("a", NESTED, "--field geo.town --where ok=true --where tags.1=1.50", {"Oslo": 1}, 0),
        ("a", NESTED, "--field upstream", {'{"status":502}': 1}, 0),
        ("a", '{"user":"Jos\\u00e9"}\n{"user":"José"}\n {"User":"José"} ', "--field user", {"José": 3}, 0),
        ("a", '{"a":1}\n{"b":null}\n{"b":"x"}\n{"b":"x"}}\n"b"\n', "--field b", {"x": 1}, 4),
        ("a", 'at=1 msg="a \\"b\\" c=d"\n12:00 c=e\nmsg="open\n', "--field msg", {'a "b" c=d': 1}, 2),
        ("a", b"k,v\ncaf\xe9,1\n", "--field k", {r"b'caf\xe9'": 1}, 0),
        ("a", "k,v\na,2.0\na,\na,-\na,1.5\na,-1\na,4.000\nb,0\n", "--field k --sum v", {"a": 7.5}, 1),
    ],
)  # fmt: skip
def test_fields_are_what_they_were_meant_to_be(tally, name, data, arguments, expected, skipped):
    report = tally(data, *arguments.split(), name=name)
    assert (counts(report), report["skipped"]) == (expected, skipped)


CLEAN = 'name,home town,n\n"Lee, Ann",Oslo,1\n"Bo\n""B""",Oslo,2\nCy,Lima,3\nDi\n'
SAVED = {
    **{one: CLEAN.replace(",", one).replace(f"Lee{one}", "Lee,") for one in ";|\t"},
    "a sep= line": "sep=:\n" + CLEAN.replace(",", ":").replace("Lee:", "Lee,"),
    "a title": "People by home town, 2026\n,,\n\n" + CLEAN,
    "other names": CLEAN.replace("name,home town,n", ' NAME ,"Home\nTown", N'),
    "underscores": CLEAN.replace("home town", "home_town"),
    "spaces": CLEAN.replace(",Oslo,", ' , "Oslo" , ').replace("Cy", " Cy "),
    "empty rows": CLEAN.replace("Cy", ",,\n\n , ,\nCy") + ",,\n",
    "trailing separators": CLEAN.replace(",3", ",3,,"),
    "Windows": ("\ufeff" + CLEAN.replace("\n", "\r\n")).encode("utf-16le"),
    "joined": "sep=,\nTitle\n" + CLEAN.replace("Cy,Lima,3\nDi", "sep=,\nTitle\nN,name,home town\n3,Cy,Lima\n,Di"),
    "gzip": gzip.compress(CLEAN.encode()),
}  # fmt: skip


@pytest.mark.usefixtures("pieces")
@pytest.mark.parametrize("how", SAVED)
def test_a_table_as_people_save_it_counts_as_a_clean_one(tally, how):
    assert counts(tally(CLEAN, "--field", "home town")) == {"Oslo": 2, "Lima": 1}
    for arguments in (
        ["--field", "home town"],
        ["--field", "name,n"],
        ["--field", "name", "--sum", "n"],
    ):
        assert tally(SAVED[how], *arguments) == tally(CLEAN, *arguments)


def test_each_input_has_its_own_format_and_header(tmp_path, output):
    texts = "user,n\nann,1\n", "n;user\n2;ann\n", '{"user":"ann","n":3}', "", "user=ann n=4"
    for number, text in enumerate(texts):
        (tmp_path / str(number)).write_text(text)
    listed = output("tally", *sorted(tmp_path.iterdir()), "--field", "user", "--sum", "n")
    assert listed.startswith("10  ann\n\n10 in all, from 4 of the lines\n")


def test_several_fields_are_columns_and_are_saved_as_tuples(log, path, output):
    log.write_text("日本 200\n日本 200\na \x1b\n", "utf-8")
    shown = output("tally", log, "--field", "1,2", "-o", path).splitlines()
    assert shown[:2] == ["2  日本  200", r"1  a     '\x1b'"]
    assert CountMinSketch.load(path).top(1) == [(("日本", "200"), 2)]
    assert json.loads(output("tally", log, "--field", "1,2", "--json"))["top"][0]["fields"] == [
        "日本",
        "200",
    ]


@pytest.mark.usefixtures("pieces")
@pytest.mark.parametrize(
    ("data", "place"),
    [
        ('\r\nk,v\r\n"a\r\n",1\r\n"open,2\r\na,"3"\r\na,b,c\r\n', "line 5 of"),
        ('{"k":"a"}\n\n{"k":\n{"k":"a"}\n' + "[" * 5000, "line 3 of"),
    ],
    ids=["csv", "json"],
)
def test_unreadable_records_are_counted_and_placed(tally, log, output, data, place):
    report = tally(data, "--field", "k")
    assert (counts(report), report["unreadable"], report["skipped"]) == ({"a": 2}, 2, 2)
    assert f"2 skipped as unreadable: {place} {str(log)!r}" in output("tally", log, "--field", "k")


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        ("Towns by size\nname;city\nann;Oslo\n", "--field size", "no field 'size'; the names found are name, city"),
        ("name,city\n", "--field name --where town=x", "no field 'town'; the names found are name, city"),
        (NESTED, "--field user", "names found are upstream.status, status, geo.town, tags, ok"),
        ("a=1 b=2", "--field a --sum c", "no field 'c'; the names found are a, b"),
        (ACCESS, "--field ip", "names found are client, user, time,"),
        ("#Fields: a b\n", "--field c", "names found are a, b"),
        ("ann GET\nbob\n", "--field user", "Give a number"),
        ("a,b,A \n", "--field A_", "both field 1 and field 3"),
        ("1,5;2\n", "--format csv --field 1", "could be separated by"),
        (NESTED, "--format json --field 1", "not numbers"),
        ('[{"a":1}]', "--field a", "jq -c '.[]'"),
        ('\n[\n {"a":1}\n]', "--field a", "jq -c '.[]'"),
        pytest.param("[" + '{"a":1},' * 200_000 + "{}]", "--field a", "jq -c '.[]'", id="long"),
        ('{\n "a": 1\n}', "--field a", "jq -c ."),
    ],
)  # fmt: skip
def test_an_error_names_the_cause(log, path, failure, data, arguments, message):
    log.write_text(data)
    assert message in failure(log, "-o", path, *arguments.split())
    assert not path.exists()


@pytest.mark.parametrize(
    ("name", "data", "hint"),
    [
        ("a", 'name,city\n"Lee, Ann",Oslo\n', "--format csv"),
        ("a", "New York\tUS\n", "--format tsv"),
        ("a", "#Fields: a b\n1 2\n", "--format w3c"),
        ("a", NESTED, "JSON"),
        ("a", "user status\nann 200\n", "--header"),
        ("a.csv", 'name,city\n"Lee, Ann",Oslo\n', "--header"),
        ("a.csv", "ann,200\nbob,404\n", None),
        ("a", "ann\t200\nbob\t404\n", None),
        ("a", ACCESS, None),
        ("a", "12:00:00,123 INFO up, and well\n12:00:01,456 INFO down, for now\n", None),
    ],
)
def test_numbers_on_what_looks_like_more_get_one_hint(tmp_path, capsys, name, data, hint):
    (file := tmp_path / name).write_text(data)
    assert main(["tally", str(file), str(file), "--field", "2"]) == 0
    hints = capsys.readouterr().err.splitlines()
    assert [hint in line for line in hints] == [True] * bool(hint)


@pytest.mark.posix
@pytest.mark.unsanitized
@pytest.mark.parametrize(
    ("start", "line"),
    [
        (b'k,v\n"open\n', b"x" * 500 + b",1\n"),
        (b"k,v\n", b"x" * 200 + b'","b\n'),
        (b'{"k":1}\n', b'{"k":' * 100_000 + b"\n"),
        (b"k=1 v=2\n", b'k=\\" "\\" ' * 50_000 + b"\n"),
    ],
    ids=["an open quote", "endless quotes", "nesting", "logfmt"],
)
def test_hostile_records_take_bounded_time_and_memory(log, start, line):
    log.write_bytes(start + line * (40 * 2**20 // len(line) // (4 if b"=" in start else 1)))
    setup = "import contextlib, io; from concurrent_cms._cli import main"
    run = f"main(['tally', '{log}', '--field', 'k'])"
    most = 35 * 2**20 * ALLOCATOR_OVERHEAD
    assert peak_growth(setup, f"with contextlib.redirect_stdout(io.StringIO()): {run}") < most


def test_a_slow_pipe_is_watched_as_it_comes(path):
    options = "--field", "city", "--watch", "--json", "--interval", 0.01, "-o", path
    with started("tally", *options) as tally:
        for text in b"Towns\n", b"name;city\n", b'ann;"Os', b'lo"\n':
            tally.stdin.write(text)
            time.sleep(0.05)
        while counts(json.loads(tally.stdout.readline())) != {"Oslo": 1}:
            pass
        assert (tally.communicate()[1], tally.returncode) == (b"", 0)
    assert CountMinSketch.load(path).top() == [("Oslo", 1)]


@pytest.mark.parametrize(
    "arguments", [[], ["--field", "-2"], ["--field", "path", "--sum", "bytes"]]
)
def test_it_works_with_no_extension(tally, log, arguments):
    source = """
        import sys
        sys.modules["concurrent_cms._engines.native._core"] = None
        sys.modules["concurrent_cms._cli.scanner._scan"] = None
        from concurrent_cms._cli import main
        main()
    """
    expected = tally(ACCESS, *arguments)
    assert json.loads(run_python(source, "tally", log, "--json", *arguments).stdout) == expected
