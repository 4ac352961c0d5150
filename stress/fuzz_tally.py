"""What `stress.fuzz tally` checks of any input: the scanner in C must change nothing.

The first three bytes choose the format, the query and the size of the pieces.
"""

import contextlib
import csv
import io
import re
from collections import Counter
from pathlib import Path

from concurrent_cms import CountMinSketch, SketchError
from concurrent_cms._cli import formats, lines
from concurrent_cms._cli.formats import delimited, hints
from concurrent_cms._cli.formats.base import Context
from concurrent_cms._cli.notes import Reason
from concurrent_cms._cli.query import Condition, Query
from concurrent_cms._cli.records import Records
from concurrent_cms._cli.scanner.scanner import Scanner
from concurrent_cms._cli.totals import Totals

KINDS = [None, *formats.FORMATS]
QUERIES = [
    Query(keys, [], conditions, amount, None, has_header)
    for keys, conditions, amount, has_header in [
        ([], [], None, False),
        ([1], [], None, False),
        ([2, -1], [], None, False),
        ([-2], [Condition(1, "a", True)], 3, True),
        ([], [Condition(2, re.compile("[a2]"), False)], None, True),
        (["user"], [], None, False),
        (["user"], [Condition("status", "200", False)], "bytes", False),
        (["status", "user"], [Condition("bytes", re.compile("5"), True)], None, False),
        (["client", "time"], [], None, False),
        (["method", "path"], [Condition("query", "b", True)], 11, False),
        (["referrer", "agent", 12], [], None, False),
        (["a.b.0", "user.x"], [], None, False),
    ]
]

_REQUEST = b' - a b [t] "GET /a?c HTTP/1.1" 200 5 "-" "x" 7 "y z"\n'
_SEEDS = [
    b'Title\n\nuser;status;bytes\n"a;\n""b""";200;1\r\nb;200;2.5\nuser;status;bytes\n;\nTotal;;3\n',
    b'sep=|\nuser|status|bytes\n---|---\n"open|200|1\nbob|200|2\n"c"|200|3\n(3 rows)\n```\n',
    b"User\n|user|status|bytes|\n|-|-|-|\n|a\\|b|200|1|\n|Total||1|\nnote\nx|bytes|user|status|y|z\n",
    b'user\tstatus\tbytes\na\t200\t1\nb\t200\t1.234\nc\t200\t"\nd\t200\t1,5\n',
    b'{"user":"Jos\\u00e9","status":200,"a":{"b":[1]}}\n[\nweb-1 | {"User":{"x":1},"_user":1}\n',
    b'user="a \\"b" status=200 "x y=1" flag\n',
    b'#Fields: user status\nann "2 ""0"\n#fields\tuser\nb\\x09b\t\n',
    b"".join(start + _REQUEST for start in (b"::1", b"1.1.1.1, 2.2.2.2 3.3.3.3", b"1.1.1.1 ::1")),
    b"".join(start + _REQUEST for start in (b"::1", b"h:80 ::1", b"h ::1", b"\\x22")),
    b"\xef\xbb\xbf a \x0b b\xff\r\r\nuser status  bytes\nann 200 1\nb b  200         2\nc 200 3",
]
# A new scanner's 10 MB would take most of the time, so there is one for each query.
_scanners: dict[str, tuple[Scanner, Totals]] = {}


class _ExactTotals(Totals):
    def __init__(self) -> None:
        super().__init__(CountMinSketch.from_dimensions(2, 2))

    def _clear(self) -> None:
        super()._clear()
        self.sums, self.lines = Counter[object](), Counter[object]()

    def add(self, keys: list[object], amounts: list[int], lines: list[int]) -> None:
        for key, amount, count in zip(keys, amounts, lines, strict=True):
            has_key = all(key) if isinstance(key, tuple) else bool(key)
            self.sums[key] += amount * has_key
            self.lines[key] += count


def write_seeds(corpus: Path) -> None:
    for number, seed in enumerate(_SEEDS):
        for query in range(len(QUERIES)):
            (corpus / f"{number}-{query}").write_bytes(bytes([0, query, 61]) + seed)


def check(data: bytes) -> None:
    kind, choice, size, text = *data[:3].ljust(3, b"\0"), data[3:]
    query = QUERIES[choice % len(QUERIES)]._replace(format=KINDS[kind % len(KINDS)])
    pieces = [text[at : at + size + 1] for at in range(0, len(text), size + 1)]
    if size % 4 == 0:  # most of the time goes to the scanner
        found = _lines_of(pieces)
        assert found == _lines_of([text])
        hints.hint_for(query, formats.kind_of(query, "-"), found)
        _check_rows(found)
    compare(query, pieces)


def compare(query: Query, pieces: list[bytes]) -> None:
    in_python, with_c = _count(query, pieces, False), _count(query, pieces, True)
    assert in_python == with_c, (query, pieces, in_python, with_c)


def _lines_of(pieces: list[bytes]) -> list[str]:
    return [line for one in lines._whole_lines(iter(pieces)) for line in lines.lines_in(one.text)]


def _count(query: Query, pieces: list[bytes], uses_c: bool) -> object:
    """As on a pipe that somebody watches, and that cannot be read again."""
    if (name := repr(query._replace(format=None))) not in _scanners:
        _scanners[name] = Scanner(query, totals := _ExactTotals()), totals
    (scanner, totals), plan = _scanners[name], None
    scanner.flush()
    totals.reset()
    records = Records(Context(query, lambda advice: None, lambda: None), totals)
    try:
        records.start("-")
        for number, block in enumerate(lines._whole_lines(iter(pieces)), 1):
            if uses_c:
                scanner.scan(block, plan)
                plan = records.plan  # one block out of date, as a second worker's may be
                scanner.share_with(records)
                scanner.commit()
            else:
                records.take(lines.lines_in(block.text))
            if number.bit_count() == 1:
                records.catch_up()
        records.end()
    except SketchError as error:
        return str(error)
    records.flush()
    scanner.flush()
    noted = {reason: totals.noted[reason] for reason in Reason}
    return +totals.sums, totals.lines, noted, totals.first_noted


def _check_rows(found: list[str]) -> None:
    """Where the standard reader finds no fault, its rows are ours."""
    ours = [row for row in delimited.rows_of(found, ";") if row is None or any(row)]
    whole = io.StringIO("".join(f"{line}\n" for line in found), newline="\n")
    with contextlib.suppress(csv.Error):
        theirs = csv.reader(whole, delimiter=";", skipinitialspace=True, strict=True)
        stripped = [[cell.strip() for cell in row] for row in theirs]
        assert len(found) > 999 or ours == list(filter(any, stripped))
