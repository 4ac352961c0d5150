"""A real Python for each of the other platforms that an x86-64 Debian machine can run."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from .. import builds
from ..downloads import cached, from_conda_forge
from . import debian

_PYTHON = "python3.11"  # Debian 12's
_LIBRARIES_AND_HEADERS = [_PYTHON, f"lib{_PYTHON}-dev"]
_SYSROOT = "prefix/x86_64-conda-linux-gnu/sysroot"


class Interpreter(NamedTuple):
    python: Path
    compiler: str
    flags: list[str]

    def lines(self, project: Path, *arguments: str) -> list[str]:
        command = [self.python, *arguments]
        return subprocess.check_output(command, cwd=project, text=True).splitlines()

    def version(self) -> str:
        """As `.ci/wheel` takes it."""
        source = "import sysconfig; print(sysconfig.get_config_var('LDVERSION'))"
        return self.lines(builds.ROOT, "-c", source)[0]

    def build(self, project: Path, *more_flags: str) -> None:
        """With the package's own flags, and warnings as errors."""
        source = (
            "from sysconfig import *; print(get_path('include')); print(get_config_var('SOABI'))"
        )
        headers, abi = self.lines(project, "-c", source)
        flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", f"-isystem{headers}"]
        for extension in builds.extension_settings():
            builds.compile_c(
                [project / file for file in extension["sources"]],
                project / f"{extension['name'].replace('.', '/')}.{abi}.so",
                [*flags, *extension["extra-compile-args"], *self.flags, *more_flags],
                self.compiler,
            )


def _write_script(path: Path, line: str) -> None:
    path.write_text(f"#!/bin/sh\n{line}\n")
    path.chmod(0o755)


def _from_packages(architecture: str, triplet: str, *emulator: str) -> Path:
    """The root of Debian's own build. A script starts it, and is its `sys.executable` too."""

    def make(root: Path) -> None:
        debian.unpack_binaries(architecture, _LIBRARIES_AND_HEADERS, root)
        (loader,) = root.glob(f"lib/{triplet}/ld-linux*")
        libraries = f"{root}/lib/{triplet}:{root}/usr/lib/{triplet}"
        script = root / "usr/bin/python"
        command = [*emulator, str(loader), "--library-path", libraries, "--argv0", str(script)]
        command.append(f"{root}/usr/bin/{_PYTHON}")
        _write_script(script, f'exec {shlex.join(command)} "$@"')

    return cached(architecture, make)


def i386() -> Interpreter:
    root = _from_packages("i386", "i386-linux-gnu")
    headers = [f"-isystem{root}/usr/include", f"-isystem{root}/usr/include/i386-linux-gnu"]
    return Interpreter(root / "usr/bin/python", "gcc", ["-m32", "-Wno-psabi", *headers])


def aarch64() -> Interpreter:
    root = _from_packages("arm64", "aarch64-linux-gnu", "qemu-aarch64")
    headers = [f"-idirafter{root}/usr/include"]
    return Interpreter(root / "usr/bin/python", "aarch64-linux-gnu-gcc-12", headers)


def _build_with_musl(root: Path) -> None:
    """Debian has no Python for musl, but it has the sources."""
    # musl-gcc itself names glibc's folders, and Python would look for its headers there.
    answer = "*-print-multiarch) echo x86_64-linux-musl"
    _write_script(root / "gcc", f'case "$1" in {answer} ;; *) exec musl-gcc "$@" ;; esac')
    environment = os.environ | {
        "CC": str(root / "gcc"),
        "CFLAGS": "-O2 -g0 -fPIC",  # a slow interpreter would hide a slow wheel in the benchmark
        "CPPFLAGS": f"-I{root}/include",
        "LDFLAGS": f"-L{root}/lib",
        "PKG_CONFIG_LIBDIR": f"{root}/lib/pkgconfig",  # or it would find glibc's libraries
    }
    settings = {
        "zlib": ["--static"],
        "libffi": ["--disable-shared", "--disable-docs", "--disable-exec-static-tramp"],
        _PYTHON: ["--without-ensurepip", "--disable-test-modules"],
    }
    with tempfile.TemporaryDirectory() as sources, open(root / "build.log", "w") as log:
        debian.unpack_sources(list(settings), Path(sources))
        for package, options in settings.items():
            for command in (
                ["./configure", f"--prefix={root}", *options],
                ["make", "-j2"],
                ["make", "install"],
            ):
                folder = Path(sources, package)
                subprocess.run(
                    command, cwd=folder, env=environment, stdout=log, stderr=log, check=True
                )
    # Its build goes on without any module that fails to compile.
    subprocess.run([root / "bin" / _PYTHON, "-c", "import ctypes, mmap, zlib"], check=True)


def musl() -> Interpreter:
    return Interpreter(cached("musl-optimized", _build_with_musl) / "bin" / _PYTHON, "musl-gcc", [])


def _fetch_with_glibc_2_17(root: Path) -> None:
    """The oldest that the wheels claim. conda-forge's Python is made to use it."""
    prefix, libraries = root / "prefix", root / _SYSROOT / "lib64"
    from_conda_forge(prefix, "python=3.11", "sysroot_linux-64=2.17", "patchelf")
    python = shutil.copy(prefix / "bin/python3.11", prefix / "bin/old")  # not through its hard link
    loader = "--set-interpreter", libraries / "ld-2.17.so"
    search = "--force-rpath", "--set-rpath", f"{libraries}:{prefix}/lib"
    subprocess.run([prefix / "bin/patchelf", *loader, *search, python], check=True)
    source = "import os; assert os.confstr('CS_GNU_LIBC_VERSION') == 'glibc 2.17'"
    subprocess.run([python, "-c", source], check=True)


def old_glibc() -> Interpreter:
    root = cached("glibc-2.17", _fetch_with_glibc_2_17)
    sysroot = root / _SYSROOT
    flags = [f"--sysroot={sysroot}", f"-B{sysroot}/usr/lib64", f"-L{sysroot}/usr/lib64"]
    return Interpreter(root / "prefix/bin/old", "gcc", flags)


def gcc() -> Interpreter:
    return Interpreter(Path(sys.executable), "gcc", [])


def clang() -> Interpreter:
    return Interpreter(Path(sys.executable), "clang", [])
