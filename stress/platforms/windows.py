"""The Windows wheel under Wine: its fingerprints, the tests, and kills."""

import functools
import shutil
from collections.abc import Iterator
from pathlib import Path

from .. import builds, loopback
from . import fingerprints, wine

_FOLDERS = "command", "counting", "limiting", "sharing", "stats", "storage", "telemetry", "windows"
_TESTS = [
    *(f"tests/{folder}" for folder in _FOLDERS),
    "tests/project/test_docs.py::test_the_examples_print_what_they_show[README.md]",
    "-knot (test_a_kill_ or test_a_killed_worker)",  # the run after them has more of the same
]
_KILLS = 168  # for each kind of counter, and half as many each for a limiter and a `RequestStats`


def faults(version: str, project: Path) -> Iterator[str]:
    wheel, port = builds.wheel("win_amd64", version), loopback.free_port()
    python = wine.Python(version, REDIS_URL=f"redis://127.0.0.1:{port}")
    shutil.rmtree(project / "concurrent_cms")  # so that only the wheel's can be imported
    with loopback.redis_server(port, project), python.session():
        install = "install", "--no-index", "--no-deps", "--force-reinstall"
        python.lines(project, "-m", "pip", *install, wheel)
        yield from fingerprints.faults(functools.partial(python.lines, project), is_x86_64=True)
        if not python.succeeds(project, "-m", "pytest", "-q", "--timeout=300", *_TESTS):
            yield "tests failed"
        if not python.succeeds(
            project, "-m", "stress.kills", f"--kills={_KILLS}", "--courier-kills=0"
        ):
            yield "kills left faults"
