"""This process and another platform's Python, on one shared file."""

import contextlib
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from concurrent_cms import CountMinSketch

_ADDS = 200_000
_OWNER = slice(128, 136)
_ATTACH = "import sys, concurrent_cms; sketch = concurrent_cms.CountMinSketch.attach(sys.argv[1])"


@contextlib.contextmanager
def _neighbour(
    python: Path, project: Path, path: Path, source: str
) -> Iterator[subprocess.Popen[str]]:
    command = [str(python), "-c", f"{_ATTACH}\n{source}", str(path)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=project, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def _faults_in_counting(python: Path, project: Path, path: Path) -> Iterator[str]:
    sketch = CountMinSketch(shared=path, counter_bits="auto", distinct=True, top=2, window=3600)
    source = f"for _ in range({_ADDS}): sketch.add('both')\nsketch.add('theirs', 2**40)"
    with _neighbour(python, project, path, source) as process:
        added = 0
        while process.poll() is None:
            sketch.add_many(["both"] * 100)
            added += 100
    found = sketch.top(), sketch.total_count, sketch.distinct_count
    if found != ([("theirs", 2**40), ("both", _ADDS + added)], 2**40 + _ADDS + added, 2):
        yield f"after {_ADDS:,} adds there and {added:,} here, the file has {found}"


def _stop_with_the_lock(process: subprocess.Popen[str], path: Path) -> bool:
    while process.poll() is None:
        time.sleep(0.01)
        process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
        if any(path.read_bytes()[_OWNER]):
            return True
        process.send_signal(signal.SIGCONT)
    return False


def _faults_in_locking(python: Path, project: Path, path: Path) -> Iterator[str]:
    sketch = CountMinSketch(shared=path, counter_bits="auto", conservative=True)
    source = "keys = memoryview(bytes(10**5)).cast('Q')\nwhile True: sketch.add_many(keys)"
    with ThreadPoolExecutor(1) as pool, _neighbour(python, project, path, source) as process:
        if not _stop_with_the_lock(process, path):
            yield "it ended without taking the lock"
        waiting = pool.submit(sketch.add, "ours")
        time.sleep(0.2)
        if waiting.done():
            yield "the lock was taken from it while it was alive"
    if waiting.result() != 1:
        yield "the add after its death was lost"


def version_2_faults(python: Path, project: Path) -> list[str]:
    """Both count at once. Then the other is stopped while it has the lock, and then killed."""
    with tempfile.TemporaryDirectory() as folder:
        return [
            *_faults_in_counting(python, project, Path(folder, "counted")),
            *_faults_in_locking(python, project, Path(folder, "locked")),
        ]


def version_1_answer(python: Path, project: Path) -> str:
    """What the other says on opening a file that is in use here: "joined", or its error."""
    with (
        tempfile.TemporaryDirectory() as folder,
        CountMinSketch(shared=(path := Path(folder, "sketch"))),
        _neighbour(python, project, path, "print('joined')") as process,
    ):
        return "".join(process.communicate(timeout=100)).splitlines()[-1]
