"""The reader in Python is the definition, and the scanner in C must agree with it."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from concurrent_cms._cli import counting, lines
from concurrent_cms._cli.records import Records
from stress import fuzz_tally

from .running import counts

pytestmark = pytest.mark.timeout(300)
often = settings(max_examples=5 * settings().max_examples)

REQUEST = '- - [03/Mar/2026:10:00:00 +0000] "GET /a HTTP/1.1" 200 5 "-" "curl/8" 42'
ODD = [
    "",
    " ",
    "\t",
    "\v",
    "\x1c",
    "\0",
    "\r",
    "\xa0",
    "\u2003",
    "\ufeff",
    "\udca0",
    '"',
    "\\",
    "日",
]
CELLS = [
    "a",
    "200",
    "5",
    "2.5",
    "1.234",
    "1,5",
    "-1",
    "-",
    "€3",
    "user",
    "Total",
    "```",
    "(2 rows)",
]


def one_of(*choices):
    return st.sampled_from(choices)


def joined(*parts):
    return st.tuples(*parts).map("".join)


odd = one_of(*[""] * 60, *ODD)
cells = joined(odd, one_of(*CELLS, '"a"', '"a,""b"', '" """', "long " * 9, ""), odd)


def compare(data, kind, first, rest):
    query = data.draw(st.sampled_from(fuzz_tally.QUERIES[:-1]))._replace(format=kind)
    text = "\n".join(rest).encode("utf-8", "surrogateescape")
    size = data.draw(one_of(1, 50, 10**6))  # the lines that Python is handed vary with it
    pieces = [text[at : at + size] for at in range(0, len(text), size)]
    fuzz_tally.compare(query, [first.encode(), *pieces])


@often
@given(st.data(), one_of(*",;\t| "), st.lists(st.lists(cells, min_size=2, max_size=4)))
def test_tables_and_words(data, separator, rows):
    first = "user status bytes\na 200 1\nb 200 2\n".replace(" ", separator)
    compare(data, "text" if separator == " " else "csv", first, map(separator.join, rows))


access_lines = joined(
    odd,
    one_of("1.1.1.1", "::1", "site 1.1.1.1", "1.1.1.1, ::1", "1.1.1.1, ::1 2.2.2.2", "- ::1"),
    one_of(" - ", " - ", " ident "),
    joined(odd, one_of("-", "a b", "a[b", "app[bot]", '""'), odd),
    one_of(' [t] "', ' [t] "', ' [] "'),
    joined(one_of("GET /a?b HTTP/1.1", "GET /a?c", "-", "GET  HTTP/", r"GET /\x22"), odd),
    one_of('" 200 5', '" 404 -', '" - 55', '" 20 5'),
    joined(odd, one_of("", ' "-"', ' "-" "a b"', r' "r" "a\"b"'), odd),
    st.lists(joined(one_of(" 7", " 0.5", ' "x y"'), odd), max_size=3).map("".join),
)


@often
@given(st.data(), st.lists(access_lines))
def test_access_logs(data, rest):
    compare(data, "access", f"::1 {REQUEST}\n", rest)


@given(st.binary(min_size=3, max_size=3), st.lists(one_of(*ODD, *CELLS, *"\n;")))
def test_any_text_in_any_format(choices, parts):
    fuzz_tally.check(choices + "".join(parts).encode("utf-8", "surrogateescape"))


@pytest.mark.parametrize(
    ("header", "line", "arguments"),
    [
        ("", f"::1 {REQUEST}", "--field 7"),
        ("", f"::1 {REQUEST}", "--field path --where status=200 --sum bytes"),
        ("", f"site ::1 {REQUEST}", "--field path,client --where agent~curl --sum 11"),
        ("shop,eur\n", "ida,5", "--field shop --sum eur"),
        ("shop,eur\n", '"ida ""I""",5', "--field shop"),
        ("shop;eur\n", '"ida";19.99', "--field shop --sum eur"),
    ],
)
def test_ordinary_lines_never_reach_python(tally, monkeypatch, header, line, arguments):
    taken, take = [], Records.take
    monkeypatch.setattr(Records, "take", lambda self, some: (taken.extend(some), take(self, some)))
    assert tally(header + f"{line}\n" * 20_000, *arguments.split())["total_count"] >= 20_000
    assert len(taken) < 300


def test_workers_read_the_blocks_in_their_order(tally, monkeypatch):
    """Each file swaps the columns, and has a row of two lines, so any other order miscounts."""
    monkeypatch.setattr(counting, "_MOST_BYTES_KEPT", 0)
    monkeypatch.setattr(counting.process, "usable_cores", lambda: 4)
    monkeypatch.setattr(lines, "_PIECE_SIZE", 64)
    files = 'sep=,\nk,v\n"x\ny",1\n' + "a,b\n" * 30 + "sep=,\nv,k\n" + "b,a\n" * 30
    assert counts(tally(files * 500, "--field", "k")) == {"a": 30_000, repr("x\ny"): 500}
