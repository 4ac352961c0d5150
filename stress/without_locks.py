"""Shows that the concurrency checks can fail: on a copy with its locks removed, each one must."""

import re
import subprocess
import sys

from . import builds
from .linearizability import SETTINGS
from .sanitizers import thread_sanitizer_command

_TESTS = [
    ("concurrency/test_threads.py", "native"),
    ("concurrency/test_threads.py", "locked"),
    ("concurrency/test_fork.py", "under_load and native"),
    ("concurrency/test_fork.py", "under_load and locked"),
    ("concurrency/test_fork.py", "from_c"),
    ("sharing/test_processes.py", "before_a_fork or try_add"),
]


def main() -> int:
    python, unnoticed = [sys.executable, "-m"], 0
    with builds.variant([], locks=False) as folder:
        # Each has the words that it must fail with, so that a broken command is not taken for one.
        checks = {"ThreadSanitizer": (thread_sanitizer_command(folder, folder, 3000), "data race")}
        for setting in SETTINGS:
            command = [*python, "stress.linearizability", "--histories=50", f"--only={setting}"]
            checks[f"linearizability, {setting}"] = command, r"[1-9]\d* of 50 histories"
        for file, selection in _TESTS:
            command = [*python, "pytest", "-q", f"tests/{file}", "-k", selection]
            checks[f"{file}, {selection}"] = command, r"\d+ failed.* in "
        for name, (command, complaint) in checks.items():
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            found = re.search(complaint, done.stdout + done.stderr) if done.returncode else None
            unnoticed += not found
            print(
                f"{name}: {found[0].removesuffix(' in ') if found else 'NOTICED NOTHING'}",
                flush=True,
            )
    return 1 if unnoticed else 0


if __name__ == "__main__":
    sys.exit(main())
