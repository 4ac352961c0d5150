"""`concurrent-cms tally` on an access log, and on tables, beside the usual tools."""

import compileall
import contextlib
import csv
import itertools
import json
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..builds import ROOT
from ..streams import zipf
from .timing import ratio, table

_LINES, _CLIENTS, _ROUNDS = 5_000_000, 200_000, 3
_LINE = (
    '{} - - [21/Dec/2026:15:46:45 +0000] "GET /items/{} HTTP/1.1" {} {} "-" '
    '"Mozilla/5.0 (X11; Linux x86_64) Firefox/128.0"\n'
)

_PYTHON = shlex.quote(sys.executable)
_TALLY = f"{_PYTHON} -m concurrent_cms tally"
_BY_HAND = """
import collections, csv, json, sys
with open(sys.argv[1], newline="") as file:
    for key, count in collections.Counter({}).most_common(20):
        print(count, key)
"""
_COUNTED_BY_HAND = {
    "csv": "row[0] for row in csv.reader(file)",
    "json": "json.loads(line)['client'] for line in file",
}
_IN_DUCKDB = """
import duckdb, sys
duckdb.sql("SET enable_progress_bar = false")
for row in duckdb.sql(sys.argv[1]).fetchall():
    print(*row)
"""

# A child's `ru_maxrss` starts at its parent's, so it is asked for its own peak.
_TALLY_AND_PEAK = """
from concurrent_cms._cli import main
import sys
main(["tally", "--field", sys.argv[1], "--json"])
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


def _statuses() -> Iterator[int]:
    return itertools.cycle([200] * 8 + [304, 404, 200])


def _sizes() -> Iterator[int]:
    return itertools.cycle(range(100, 10_000, 7))


@contextlib.contextmanager
def _access_log() -> Iterator[Path]:
    clients = zipf(_LINES, _CLIENTS)
    items = (client.partition(".")[2] for client in reversed(clients))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "access.log")
        with path.open("w") as log:
            log.writelines(map(_LINE.format, clients, items, _statuses(), _sizes()))
        yield path


def _run(command: str) -> tuple[float, list[str]]:
    """The seconds that it took, and the first keys that it listed."""
    start, environment = time.perf_counter(), {**os.environ, "LC_ALL": "C"}
    output = subprocess.check_output(command, shell=True, text=True, env=environment)
    return time.perf_counter() - start, output.split(None, 20)[1:20:2]


class _Question(NamedTuple):
    """The same one, as each tool is asked it."""

    options: str
    awk: str  # which adds to `n`
    sql: str  # which selects an amount and a key from `{}`


_OF_A_LOG = [
    _Question("--field 7", "{n[$7]++}", "count(*), split_part(c5, ' ', 2) FROM {}"),
    _Question("--field 1", "{n[$1]++}", "count(*), c0 FROM {}"),
    _Question("--field client", "{n[$1]++}", "count(*), c0 FROM {}"),
    _Question(
        "--field path --where status=404",
        "$9 == 404 {n[$7]++}",
        "count(*), split_part(c5, ' ', 2) FROM {} WHERE c6 = 404",
    ),
    _Question(
        "--field path --where method=GET --sum bytes",
        '$6 == "\\"GET" {n[$7] += $10}',
        "sum(c7), split_part(c5, ' ', 2) FROM {} WHERE starts_with(c5, 'GET ')",
    ),
]
_OF_A_TABLE = [
    _Question("--field client", "NR > 1 {n[$1]++}", "count(*), client FROM {}"),
    _Question(
        "--field client --where status=200 --sum bytes",
        "$4 == 200 {n[$1] += $5}",
        "sum(bytes), client FROM {} WHERE status = 200",
    ),
]


def _commands(question: _Question, path: Path, separator: str, source: str) -> list[str]:
    awk = question.awk + ' END {for (k in n) printf "%.0f %s\\n", n[k], k}'
    sql = f"SELECT {question.sql.format(source)} GROUP BY 2 ORDER BY 1 DESC LIMIT 20"
    file = shlex.quote(str(path))
    return [
        f"{_TALLY} {question.options} {file}",
        f"mawk -F '{separator}' {shlex.quote(awk)} {file} | sort -rn",
        f"{_PYTHON} -c {shlex.quote(_IN_DUCKDB)} {shlex.quote(sql)}",
    ]


def _times(groups: list[list[str]]) -> list[list[list[float]]]:
    """Of each command in each round. Those of a group must list the same top keys."""
    compileall.compile_dir(ROOT / "concurrent_cms", quiet=1)  # as an install does
    times: list[list[list[float]]] = [[[] for _ in group] for group in groups]
    for _ in range(_ROUNDS):
        for group, group_times in zip(groups, times, strict=True):
            results = list(map(_run, group))
            if len({tuple(keys) for _, keys in results}) > 1:
                raise SystemExit(f"the top keys differ: {group}, {results}")
            for one, (seconds, _) in zip(group_times, results, strict=True):
                one.append(seconds)
    return times


def _write_table(path: Path, agent: str) -> None:
    rows = zip(zipf(_LINES, _CLIENTS), _statuses(), _sizes(), strict=False)
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["client", "time", "path", "status", "bytes", "agent"])
        writer.writerows(
            (one, "2026-12-21T15:46:45Z", "/items/7", *rest, agent) for one, *rest in rows
        )


def tally() -> None:
    with _access_log() as log:
        _write_table(plain := log.with_name("plain.csv"), "Mozilla/5.0 (X11; Linux) Firefox/128.0")
        names = [f"c{at}" for at in range(10)]
        words = f"read_csv('{log}', delim = ' ', header = false, names = {names})"
        groups = [_commands(one, log, " ", words) for one in _OF_A_LOG]
        groups += [_commands(one, plain, ",", f"read_csv('{plain}')") for one in _OF_A_TABLE]
        times = _times(groups)
    rows = [
        (
            f"{'CSV' if question in _OF_A_TABLE else 'Log'}, `{question.options}`",
            f"{statistics.median(ours):.2f}",
            f"{ratio(ours, times[0][0]):.2f}",
            *(f"{ratio(peer, ours):.2f}" for peer in peers),
        )
        for question, (ours, *peers) in zip(_OF_A_LOG + _OF_A_TABLE, times, strict=True)
    ]
    table(["`tally`", "s", "Time ÷ first row's", "mawk's ÷ ours", "DuckDB's ÷ ours"], rows)


def tally_tables() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _write_table(Path(folder, "csv"), "Mozilla/5.0 (KHTML, like Gecko) Chrome/140.0")
        with open(f"{folder}/csv", newline="") as source, open(f"{folder}/json", "w") as file:
            file.writelines(json.dumps(row) + "\n" for row in csv.DictReader(source))
        groups = [
            [
                f"{_TALLY} --field client {(path := shlex.quote(f'{folder}/{kind}'))}",
                f"{_PYTHON} -c {shlex.quote(_BY_HAND.format(keys))} {path}",
            ]
            for kind, keys in _COUNTED_BY_HAND.items()
        ]
        times = _times(groups)
    rows = [
        (name, f"{statistics.median(ours):.2f}", f"{ratio(theirs, ours):.2f}")
        for name, (ours, theirs) in zip(["CSV with quotes", "JSON"], times, strict=True)
    ]
    table(["`tally --field client`", "s", "A `Counter` over the standard reader ÷ ours"], rows)


def _tally_copies(log: Path, field: str, copies: int) -> tuple[str, str, float]:
    """Each copy has its digits shifted, so that it brings new keys."""
    command, digits = [sys.executable, "-c", _TALLY_AND_PEAK, field], b"0123456789"
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        for copy in range(copies):
            shift = bytes.maketrans(digits, digits[copy:] + digits[:copy])
            with log.open("rb") as file:
                while piece := file.read(2**20):
                    child.stdin.write(piece.translate(shift))
        report, kibibytes = child.communicate()[0].splitlines()
    facts = json.loads(report)
    return (
        f"`--field {field}`, {facts['total_count']:,} lines",
        f"{facts['distinct_count']:,}",
        int(kibibytes) * 1024 / 1e6,
    )


def tally_memory() -> None:
    with _access_log() as log:
        rows = [
            _tally_copies(log, "1", 1),
            _tally_copies(log, "1", 10),
            _tally_copies(log, "client", 1),
        ]
    table(["`tally`", "Distinct keys", "Peak memory, MB"], rows)
