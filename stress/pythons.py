"""Compiles with warnings as errors, and runs the tests, on each Python that is named.

One that is not on the PATH or in pyenv is fetched from conda-forge, if micromamba is installed.
"""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from subprocess import DEVNULL

from . import builds, downloads

VERSIONS = ["3.11.2", "3.11", "3.12", "3.13", "3.14", "3.14t", "3.15"]


def _find(version: str) -> str | None:
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        source = "import sys; print(sys.executable)"
        return _output(f"python{version}", source, PYENV_VERSION=version)
    if not shutil.which("micromamba"):
        return None

    def fetch(root: Path) -> None:
        downloads.from_conda_forge(root / "prefix", *downloads.python_packages(version))

    return str(downloads.cached(f"python{version}", fetch) / "prefix/bin/python")


def _output(python: str, source: str, **environment: str) -> str:
    command = [python, "-c", source]
    environment = {**os.environ, **environment}
    return subprocess.check_output(command, text=True, env=environment, stderr=DEVNULL).strip()


def _compile_strictly(python: str, scratch: Path) -> None:
    headers = _output(python, "import sysconfig; print(sysconfig.get_path('include'))")
    flags = ["-O3", "-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-isystem", headers]
    for extension in builds.EXTENSIONS:
        sources = sorted((builds.ROOT / extension).parent.rglob("*.c"))
        builds.compile_c(sources, scratch / "strict.so", flags)
    print("compiles cleanly", flush=True)


def _test(python: str, scratch: Path, tests: list[str], after: Path | None) -> None:
    project, environment = scratch / "project", scratch / "venv"
    builds.copy_project(project)
    shutil.copytree(builds.ROOT / ".git", project / ".git")  # the tests build the release from it
    subprocess.run([python, "-m", "venv", environment], check=True)
    install = ["install", "-q", "--no-compile", "-e", ".[test]"]  # most of it is never imported
    subprocess.run([environment / "bin/pip", *install], cwd=project, check=True)
    if not tests:
        extras = [builds.ROOT / ".ci/install-test-extras", environment / "bin/python"]
        subprocess.run(extras, check=True)
    if after:
        subprocess.run(["flock", after, "true"], check=True)
    # With more workers than cores, two racing threads would seldom run at the same moment.
    command = [environment / "bin/pytest", "-q", "-rs", "-n2", *tests]
    subprocess.run(command, cwd=project, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("versions", nargs="*", default=VERSIONS)
    parser.add_argument("--tests", nargs="+", default=[], metavar="PATH", help="default: all")
    parser.add_argument("--compile-only", action="store_true")
    parser.add_argument("--find", action="store_true", help="only print where each is")
    parser.add_argument(
        "--after", type=Path, metavar="LOCK", help="install now, but test once this flock is free"
    )
    options = parser.parse_args()
    for version in options.versions:
        python = _find(version)
        if python is None:
            sys.exit(f"Python {version} is not installed")
        print(python if options.find else f"Python {version}", flush=True)
        if options.find:
            continue
        with tempfile.TemporaryDirectory() as scratch:
            _compile_strictly(python, Path(scratch))
            if not options.compile_only:
                _test(python, Path(scratch), options.tests, options.after)


if __name__ == "__main__":
    main()
