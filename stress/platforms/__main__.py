"""Builds for other platforms, and checks that each counts exactly as this one does.

It needs Debian 12 on x86-64, and the packages that docs/testing.md lists.
"""

import argparse
import functools
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from .. import builds, downloads
from . import fingerprints, interpreters, side_by_side, windows

_TESTS = [
    "storage/test_golden_files.py",
    "storage/test_bytes.py",
    "counting/test_hashing.py",
    "counting/test_options.py",
    "limiting/test_the_rule.py",
    "sharing/test_the_file.py",
    "sharing/test_the_lock.py",
    "sharing/test_processes.py",
    "command/test_scanner.py",
]
# These reserve gigabytes, or compare a limiter's times to the last bit.
_NOT_ON_32_BITS = "-knot (large_options or huge_table or decide_alike)"
# Emulation is slow, and does not pass on the lock of a version 1 file when its owner is killed.
_EMULATED_TESTS = [
    "storage/test_golden_files.py",
    "counting/test_hashing.py",
    "sharing/test_the_lock.py",
    "sharing/test_without_linux.py::test_the_fork_flag_is_relied_on_only_if_a_fork_clears_it",
    "command/test_scanner.py",
]
_ANOTHER_KIND = "another word size or C library"


class Platform(NamedTuple):
    interpreter: Callable[[], interpreters.Interpreter]
    tests: list[str]
    version_1_answer: str
    is_x86_64: bool = True


# A platform that is named as a wheel's is tried from that wheel, and the others are compiled.
_LINUX = {
    "i386": Platform(interpreters.i386, [*_TESTS, _NOT_ON_32_BITS], _ANOTHER_KIND, False),
    "aarch64": (_AARCH64 := Platform(interpreters.aarch64, _EMULATED_TESTS, "joined", False)),
    "musl": (_MUSL := Platform(interpreters.musl, _TESTS, _ANOTHER_KIND)),
    "glibc-2.17": (_OLD_GLIBC := Platform(interpreters.old_glibc, _TESTS, "joined")),
    "clang": Platform(interpreters.clang, _TESTS, "joined"),
    "manylinux2014_x86_64": _OLD_GLIBC,
    "manylinux2014_aarch64": _AARCH64,
    "musllinux_1_2_x86_64": _MUSL,
}
_WINDOWS = {f"win_amd64-{version}": version for version in ("3.12", "3.14t")}


def _install_pure_packages(folder: Path) -> None:
    """Releases with no compiled parts, which every platform can import."""
    packages = "hypothesis", "pytest", "pytest-timeout", "pytest-xdist", "readerwriterlock"
    options = "-q", "--platform=any", "--only-binary=:all:", f"--target={folder}"
    subprocess.run([sys.executable, "-m", "pip", "install", *options, *packages], check=True)


def _fuses_arithmetic(project: Path) -> bool:
    """A fused multiply-add rounds unlike x86-64, and fingerprints miss one in the clock."""
    command = ["aarch64-linux-gnu-objdump", "--disassemble", *project.rglob("*.so")]
    return bool(re.search(rb"\tfn?m(add|sub|la|ls)\t", subprocess.check_output(command)))


def _faults_on_linux(name: str, project: Path) -> Iterator[str]:
    platform = _LINUX[name]
    interpreter = platform.interpreter()
    python = interpreter.python
    if name.startswith(("manylinux", "musllinux")):
        shutil.rmtree(project / "concurrent_cms")
        shutil.unpack_archive(builds.wheel(name, interpreter.version()), project, "zip")
    else:
        interpreter.build(project)
    if platform is _AARCH64 and _fuses_arithmetic(project):
        yield "it fuses multiplies and adds"
    yield from fingerprints.faults(
        functools.partial(interpreter.lines, project), platform.is_x86_64
    )
    yield from side_by_side.version_2_faults(python, project)
    answer = side_by_side.version_1_answer(python, project)
    print(f"beside this process on a version 1 file: {answer}", flush=True)
    if platform.version_1_answer not in answer:
        yield f"expected {platform.version_1_answer!r} of a version 1 file"
    tests = [test if test.startswith("-") else f"tests/{test}" for test in platform.tests]
    if subprocess.call([python, "-m", "pytest", "-q", "-n0", "--timeout=300", *tests], cwd=project):
        yield "tests failed"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*_LINUX, *_WINDOWS], action="append")
    names, failed = parser.parse_args().only or [*_LINUX, *_WINDOWS], False
    os.environ["PYTHONPATH"] = str(downloads.cached("packages", _install_pure_packages))
    for name in names:
        print(f"== {name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            builds.copy_project(project := Path(folder))
            if name in _WINDOWS:
                faults = list(windows.faults(_WINDOWS[name], project))
            else:
                faults = list(_faults_on_linux(name, project))
        print(*(f"{name}: {fault}" for fault in faults or ["OK"]), sep="\n", flush=True)
        failed |= bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
