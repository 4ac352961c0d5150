"""`concurrent-cms tally` on an access log, and on tables, beside the usual tools."""

import compileall
import contextlib
import csv
import json
import os
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from ..builds import ROOT
from ..streams import zipf
from .timing import ratio, table

_LINES, _CLIENTS, _ROUNDS = 5_000_000, 200_000, 5
_LINE = (
    '{} - - [21/Dec/2026:15:46:45 +0000] "GET /items/{} HTTP/1.1" 200 5123 "-" '
    '"Mozilla/5.0 (X11; Linux x86_64) Firefox/128.0"\n'
)

_PYTHON = shlex.quote(sys.executable)
_TALLY, _SORT_AND_UNIQ = f"{_PYTHON} -m concurrent_cms tally", "sort | uniq -c | sort -rn"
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

# A child's `ru_maxrss` starts at its parent's, so it is asked for its own peak.
_TALLY_AND_PEAK = """
from concurrent_cms._cli import main
import sys
main(["tally", "--field", sys.argv[1], "--json"])
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


@contextlib.contextmanager
def _access_log() -> Iterator[Path]:
    clients = zipf(_LINES, _CLIENTS)
    items = (client.partition(".")[2] for client in reversed(clients))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "access.log")
        with path.open("w") as log:
            log.writelines(map(_LINE.format, clients, items))
        yield path


def _run(command: str) -> tuple[float, list[str]]:
    """The seconds that it took, and the first keys that it listed."""
    start, environment = time.perf_counter(), {**os.environ, "LC_ALL": "C"}
    output = subprocess.check_output(command, shell=True, text=True, env=environment)
    return time.perf_counter() - start, output.split(None, 20)[1:20:2]


def _compare(title: str, commands: dict[str, str], rounds: int = _ROUNDS) -> None:
    compileall.compile_dir(ROOT / "concurrent_cms", quiet=1)  # as an install does
    times: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(rounds):
        results = {name: _run(command) for name, command in commands.items()}
        if len({tuple(keys) for _, keys in results.values()}) > 1:
            raise SystemExit(f"the top keys differ: {results}")
        for name, (seconds, _) in results.items():
            times[name].append(seconds)
    ours = times["`tally`"]
    rows = [
        (name, f"{statistics.median(t):.2f}", f"{ratio(t, ours):.2f}") for name, t in times.items()
    ]
    table([title, "s", "Time ÷ first row's"], rows)


def tally() -> None:
    with _access_log() as log:
        path = shlex.quote(str(log))
        for name, field in ("The client, field 1", 1), ("The path, field 7", 7):
            one_pass = f"{{n[${field}]++}} END {{for (k in n) print n[k], k}}"
            commands = {
                "`tally`": f"{_TALLY} --field {field} {path}",
                "`awk`, `sort` and `uniq`": f"awk '{{print ${field}}}' {path} | {_SORT_AND_UNIQ}",
                "One pass of `awk`": f"awk '{one_pass}' {path} | sort -rn",
            }
            if topfew := shutil.which("topfew"):
                commands["topfew"] = f"{shlex.quote(topfew)} --fields {field} {path}"
            _compare(name, commands)


def tally_tables() -> None:
    names = ["client", "time", "path", "status", "bytes", "agent"]
    agent = "Mozilla/5.0 (KHTML, like Gecko) Chrome/140.0"
    rows = [
        (one, "2026-12-21T15:46:45Z", "/items/7", 200, 5123, agent)
        for one in zipf(_LINES, _CLIENTS)
    ]
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/csv", "w", newline="") as file:
            csv.writer(file).writerows([names, *rows])
        with open(f"{folder}/json", "w") as file:
            file.writelines(json.dumps(dict(zip(names, row, strict=True))) + "\n" for row in rows)
        for kind, keys in _COUNTED_BY_HAND.items():
            path, program = shlex.quote(f"{folder}/{kind}"), shlex.quote(_BY_HAND.format(keys))
            commands = {
                "`tally`": f"{_TALLY} --field client {path}",
                "`Counter` over the standard reader": f"{_PYTHON} -c {program} {path}",
            }
            _compare(f"{kind.upper()}, by name", commands, rounds=3)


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
