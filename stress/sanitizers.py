"""Runs the C core under ThreadSanitizer, and the tests under AddressSanitizer and UBSan.

Started by a free-threaded Python that was built with `--with-thread-sanitizer`, it runs the binding
under ThreadSanitizer instead.
"""

import argparse
import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from . import builds

CHECK_LOCKS = "-DCMS_CHECK_LOCKS"  # asserts that the lock is held wherever it must be

_IN_BULK = "tests/telemetry/test_top_keys_in_bulk.py"
_QUICK_TESTS = [
    *(f"tests/counting/test_{name}.py" for name in ("adding", "auto_counters", "batches", "keys")),
    _IN_BULK,
    # The shared kind of this slow test goes through the same code for windows.
    *(
        f"--deselect={_IN_BULK}::test_a_long_window_through_rotations_and_upheavals[{kind}]"
        for kind in ("private", "fnv1a")
    ),
    "tests/command/test_scanner.py",
    "tests/limiting/test_limiter.py",
    "tests/sharing/test_the_file.py",
    "tests/storage/test_bytes.py",
    "tests/storage/test_version_2.py",
]
# Matches a report in which the racing access was made by one of our extensions.
_OUR_ACCESS = re.compile(r"by (main )?thread.*:\n(.*libtsan.*\n)*.*\(_(core|scan)\.")


def thread_sanitizer_command(root: Path, scratch: Path, rounds: int, *flags: str) -> list[str]:
    core = sorted((root / "concurrent_cms/_engines/native/core").rglob("*.c"))
    program = scratch / "core_threads"
    builds.compile_c(
        [root / "stress/core_threads.c", *core], program, ["-fsanitize=thread", *flags]
    )
    (scratch / "side").touch()
    # Older runtimes cannot start under a recent kernel's address randomisation.
    return ["setarch", "--addr-no-randomize", str(program), str(rounds), str(scratch / "side")]


def _address_sanitizer(tests: list[str]) -> int:
    runtime = subprocess.check_output(["cc", "-print-file-name=libasan.so"], text=True).strip()
    environment = {
        **os.environ,
        "LD_PRELOAD": runtime,
        "PYTHONMALLOC": "malloc",
        # CPython leaves memory at exit on purpose. leaks.py looks for ours.
        "ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1",
    }
    flags = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", CHECK_LOCKS]
    with builds.variant(flags) as folder:
        # A child forked beside other threads can hang in the sanitizer's allocator, so no xdist.
        options = ["-q", "-n0", "-m", "not unsanitized", "--timeout=200", "--timeout-method=signal"]
        command = [sys.executable, "-m", "pytest", *options, *tests]
        return subprocess.call(command, cwd=folder, env=environment, timeout=400 if tests else 1800)


def _binding_under_thread_sanitizer() -> int:
    """A race that is reported in the interpreter alone is not ours, so the reports are sifted."""
    with builds.variant(["-fsanitize=thread", CHECK_LOCKS]) as folder:
        environment = {**os.environ, "TSAN_OPTIONS": f"log_path={folder}/races exitcode=0"}
        command = [sys.executable, "-m", "stress.binding_threads"]
        failed = subprocess.call(command, cwd=folder, env=environment, timeout=1800)
        logs = "".join(log.read_text() for log in folder.glob("races.*"))
    summaries = re.findall(r"^SUMMARY: .*", logs, re.MULTILINE)
    ours = [report for report in logs.split("=" * 18) if _OUR_ACCESS.search(report)]
    print(*ours, *sorted(set(summaries)), sep="\n")
    print(f"{len(ours)} of {len(summaries)} reports are of an access by the extension")
    return failed or bool(ours)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer rounds and tests, as in CI")
    quick = parser.parse_args().quick
    if "--with-thread-sanitizer" in sysconfig.get_config_var("CONFIG_ARGS"):
        return _binding_under_thread_sanitizer()
    with tempfile.TemporaryDirectory() as scratch:
        rounds = 2000 if quick else 50_000
        command = thread_sanitizer_command(builds.ROOT, Path(scratch), rounds, CHECK_LOCKS)
        races = subprocess.call(command, timeout=600)
    return races or _address_sanitizer(_QUICK_TESTS if quick else [])


if __name__ == "__main__":
    sys.exit(main())
