"""What `stress.fuzz tally` checks of any input. Its first two bytes choose how it is read."""

import contextlib
import csv
import io
from collections import Counter
from pathlib import Path

from concurrent_cms import SketchError
from concurrent_cms._api import internal
from concurrent_cms._cli import formats, lines
from concurrent_cms._cli.formats import hints, tables
from concurrent_cms._cli.formats.base import is_blank
from concurrent_cms._cli.formats.logs import words_of
from concurrent_cms._cli.formats.objects import Names
from concurrent_cms._cli.query import Query

_SEEDS = [
    b'Title\n\nuser;status\n"a;\n""b""";200\r\nuser;status\n;\nann\n',
    b'sep=|\nuser|status\n"open|1\nbob|2\n',
    b'{"user":"Jos\\u00e9","status":200,"a":{"b":[1]}}\n[\n{"User":{"x":1}}\n',
    b'user="a \\"b" status=200 "x y=1" flag\n',
    b'#Fields: user status\nann "2 ""0"\n#fields\tuser\nbob\t\n',
    b'h:80 ::1 - a b [t] "GET /a?b HTTP/1.1" 200 5 "-" "x \\"y\\x22"\n',
    b"\xef\xbb\xbf a \x0b b\xff\r\r\nuser status\nann 200",
]
_FIELDS: list[list[int | str]] = [[1], [2, -1], ["user"], ["status", "user"], ["a.b.0", "user.x"]]


def write_seeds(corpus: Path) -> None:
    for number, seed in enumerate(_SEEDS):
        (corpus / str(number)).write_bytes(bytes([16, 9]) + seed)


def check(data: bytes) -> None:
    choice, size, text = *data[:2].ljust(2, b"\0"), data[2:]
    pieces = [text[at : at + size + 1] for at in range(0, len(text), size + 1)]
    blocks = list(lines._whole_lines(iter(pieces)))
    found = [line for block in blocks for line in block.lines()]
    assert found == [line for block in lines._whole_lines(iter([text])) for line in block.lines()]
    check_fields_in_c(blocks, found, choice % 7 - 3)
    _check_rows(found)
    kind = [None, *formats.FORMATS][choice % 8]
    query = Query(_FIELDS[choice // 8 % 5], [], [], None, kind, has_header=choice > 200)
    kind = formats.kind_of(query, "-")
    hints.hint_for(query, kind, found)
    if found and not is_blank(found[0]):
        with contextlib.suppress(SketchError):
            values = _read(query, kind, found, len(found))
            assert len(values) == len(found)
            assert len(found) > 999 or values == _read(query, kind, found, size % 3 + 1)


def _read(query: Query, kind: str | None, found: list[str], at_a_time: int) -> list[object]:
    """The pace decides which lines take a reader's short cut."""
    reader, values = formats.choose(query, kind, found, True, Names(query)), list[object]()
    assert reader is not None
    for end in range(at_a_time, len(found) + at_a_time, at_a_time):
        values += reader.read(found[len(values) : end], is_last=end >= len(found))
    return values


def check_fields_in_c(blocks: list[lines.Block], found: list[str], field: int) -> None:
    """The keys must be those that Python finds."""
    sums, expected = internal.field_sums(field), Counter[bytes]()
    for text, start, stop in (span for block in blocks for span in block.spans):
        assert sums.feed(text, start, stop) == stop
    for line in (line for line in found if not is_blank(line)):
        words = words_of(line) if field else [line]
        key = words[field - (field > 0)] if abs(field) <= len(words) else ""
        expected[key.encode("utf-8", "surrogateescape")] += 1
    keys, counts, without_key = sums.take(2**20)
    as_bytes = (key.encode() if isinstance(key, str) else key for key in keys)
    assert expected.pop(b"", 0) == without_key
    assert expected == dict(zip(as_bytes, counts, strict=True))


def _check_rows(found: list[str]) -> None:
    """Where the standard reader finds no fault, its rows are ours."""
    ours = tables.rows_of(found, ";", is_last=True)
    for line in found:
        if column := internal.plain_column([line], ";", 1, 3):
            (row,) = csv.reader([line], delimiter=";", skipinitialspace=True, strict=True)
            assert (column, len(row) <= 3) == (row[1:2] or [""], True)
    whole = io.StringIO("".join(f"{line}\n" for line in found), newline="\n")
    with contextlib.suppress(csv.Error):
        theirs = list(csv.reader(whole, delimiter=";", skipinitialspace=True, strict=True))
        assert len(found) > 999 or list(filter(None, ours)) == list(filter(None, theirs))
