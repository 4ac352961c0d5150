"""Each kind of call from the x86-64 Linux wheels, beside GCC's build for the same C library."""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from .. import builds, downloads
from ..platforms import interpreters

_PLATFORMS = {"manylinux2014_x86_64": interpreters.gcc, "musllinux_1_2_x86_64": interpreters.musl}
_RENAMED = "wheelbuilt_cms"  # as long as the package's name, which the extension holds too
_AS_PIP_WOULD = "-DNDEBUG", "-fwrapv"


def _install_for_musl(folder: Path) -> None:
    """Later releases of numpy crash on import with Debian 12's musl."""
    platform = "--platform=musllinux_1_1_x86_64", "--python-version=3.11", "--only-binary=:all:"
    options = "-q", "--no-warn-conflicts", f"--target={folder}", "numpy<2", "readerwriterlock"
    subprocess.run([sys.executable, "-m", "pip", "install", *platform, *options], check=True)


def _unpack_renamed(wheel: Path, project: Path) -> None:
    with zipfile.ZipFile(wheel) as archive:
        for name in archive.namelist():
            file = project / name.replace("concurrent_cms", _RENAMED)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(archive.read(name).replace(b"concurrent_cms", _RENAMED.encode()))


def wheels() -> None:
    for platform, find in _PLATFORMS.items():
        interpreter, environment = find(), dict(os.environ)
        if "musl" in platform:
            environment["PYTHONPATH"] = str(downloads.cached("musl-numpy", _install_for_musl))
        with tempfile.TemporaryDirectory() as folder:
            builds.copy_project(project := Path(folder))
            interpreter.build(project, *_AS_PIP_WOULD)
            _unpack_renamed(builds.wheel(platform, interpreter.version()), project)
            arguments = _RENAMED, "concurrent_cms", [platform, "ns", "GCC, ns", "Time ÷ GCC"]
            source = f"from stress.benchmark.release import *; side_by_side{arguments!a}"
            command = [interpreter.python, "-c", source]
            subprocess.run(command, cwd=project, env=environment, check=True)
