"""The command as a process of its own, and its report."""

import contextlib
import os
import signal
import subprocess
import sys

from ..support import ROOT

COMMAND = [sys.executable, "-m", "concurrent_cms"]


def counts(report):
    return {record["key"]: record["count"] for record in report["top"]}


def _in_a_session_of_its_own(prepare):
    def prepare_the_child():
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a test run in the background ignores it
        prepare()

    return {"start_new_session": True, "preexec_fn": prepare_the_child}


@contextlib.contextmanager
def started(*arguments, encoding="utf-8", prepare=lambda: None, **streams):
    environment = {**os.environ, "PYTHONIOENCODING": encoding, "COLUMNS": "", "LINES": ""}
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | streams,
        **({} if sys.platform == "win32" else _in_a_session_of_its_own(prepare)),
        bufsize=0,
        cwd=ROOT,
        env=environment,
    ) as process:
        try:
            yield process
        finally:
            process.kill()
