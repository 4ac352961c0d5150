"""Builds the extension for other platforms, and checks that each counts exactly as this one does.

It needs Debian 12 on x86-64, and the packages that docs/testing.md lists.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from .. import builds, downloads
from . import interpreters, side_by_side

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


PLATFORMS = {
    "i386": Platform(interpreters.i386, [*_TESTS, _NOT_ON_32_BITS], _ANOTHER_KIND),
    "aarch64": Platform(interpreters.aarch64, _EMULATED_TESTS, "joined"),
    "musl": Platform(interpreters.musl, _TESTS, _ANOTHER_KIND),
    "clang": Platform(interpreters.clang, _TESTS, "joined"),
}


def _install_pure_packages(folder: Path) -> None:
    """Releases with no compiled parts, which every platform can import."""
    packages = "hypothesis", "pytest", "pytest-timeout", "pytest-xdist", "readerwriterlock"
    options = "-q", "--platform=any", "--only-binary=:all:", f"--target={folder}"
    subprocess.run([sys.executable, "-m", "pip", "install", *options, *packages], check=True)


def _lines(python: Path, project: Path, *arguments: str) -> list[str]:
    return subprocess.check_output([python, *arguments], cwd=project, text=True).splitlines()


def _build(interpreter: interpreters.Interpreter, project: Path) -> None:
    """With the package's own flags, and warnings as errors."""
    builds.copy_project(project)
    source = "import sysconfig as s; print(s.get_path('include')); print(s.get_config_var('SOABI'))"
    headers, abi = _lines(interpreter.python, project, "-c", source)
    settings = tomllib.loads((project / "pyproject.toml").read_text())
    flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", f"-isystem{headers}"]
    for extension in settings["tool"]["setuptools"]["ext-modules"]:
        builds.compile_c(
            [project / file for file in extension["sources"]],
            project / f"{extension['name'].replace('.', '/')}.{abi}.so",
            [*flags, *extension["extra-compile-args"], *interpreter.flags],
            interpreter.compiler,
        )


@functools.cache
def _fingerprints_here() -> list[str]:
    return _lines(
        Path(sys.executable), builds.ROOT, "-m", "stress.platforms.fingerprints", "native"
    )


def _faults(platform: Platform, project: Path) -> Iterator[str]:
    interpreter = platform.interpreter()
    python = interpreter.python
    _build(interpreter, project)
    for engine, step in ("native", 1), ("ctypes", 7):  # the Python engine is far slower
        found = _lines(
            python, project, "-m", "stress.platforms.fingerprints", engine, f"--step={step}"
        )
        pairs = zip(_fingerprints_here()[::step], found, strict=True)
        yield from (
            f"on {engine}, it differs: {theirs}" for ours, theirs in pairs if ours != theirs
        )
        print(f"compared {len(found)} kinds of sketch on {engine}", flush=True)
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
    parser.add_argument("--only", choices=PLATFORMS, action="append")
    names, failed = parser.parse_args().only or PLATFORMS, False
    os.environ["PYTHONPATH"] = str(downloads.cached("packages", _install_pure_packages))
    for name in names:
        print(f"== {name}", flush=True)
        with tempfile.TemporaryDirectory() as project:
            faults = list(_faults(PLATFORMS[name], Path(project)))
        print(*(f"{name}: {fault}" for fault in faults or ["OK"]), sep="\n", flush=True)
        failed |= bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
