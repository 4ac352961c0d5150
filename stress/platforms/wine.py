"""Windows' own CPython, from conda-forge, under Debian's Wine."""

import contextlib
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from .. import builds, downloads

_PACKAGES = """
    colorama django djangorestframework fastapi flask flask-cors flask-limiter freezegun httpx
    hypercorn hypothesis limits litestar numpy opentelemetry-sdk pandas pip prometheus-client psutil
    pyarrow pytest pytest-timeout pytest-xdist readerwriterlock redis setuptools slowapi
    time-machine tzdata uvicorn waitress wcwidth websockets
""".split()  # noqa: SIM905
_ONLY_WITH_A_GIL = ["duckdb", "polars"]

# A heap at a random address sometimes takes a page that Wine needs, and the process fails to start.
_WINE = "setarch", "--addr-no-randomize", "wine"

# Wine 8 lacks what these two need, and Python can do without them.
_SITE = """\
import _winapi, sys
sys.modules["_wmi"] = None
vars(_winapi).pop("CopyFile2", None)
"""

# It lacks this library too, from which extensions in Rust get random bytes.
_RANDOM_BYTES = "LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng=advapi32.SystemFunction036\n"


class Python:
    def __init__(self, version: str, **variables: str) -> None:
        if not shutil.which("wine"):
            raise SystemExit("This needs Wine: `apt-get install wine wine64`.")
        self._version, self._variables = version, variables
        self._root = downloads.CACHE / f"wine-{version}"
        downloads.cached(self._root.name, self._set_up)

    def _set_up(self, root: Path) -> None:
        home, version = root / "python", self._version
        downloads.from_conda_forge(home, "--platform=win-64", *downloads.python_packages(version))
        shutil.rmtree(home / "lib", ignore_errors=True)  # pip as for Linux, which would hide Lib
        (home / "Lib/sitecustomize.py").write_text(_SITE)
        (exports := root / "exports.def").write_text(_RANDOM_BYTES)
        link = "ld", "-m", "i386pep", "--shared", "--entry=0", exports
        subprocess.run([*link, "-o", home / "bcryptprimitives.dll"], check=True)
        number = version.removesuffix("t")
        options = [
            *("-q", "--no-compile", "--no-warn-conflicts", "--upgrade", "--only-binary=:all:"),
            *("--platform=win_amd64", f"--python-version={number}"),
            *(f"--abi=cp{version.replace('.', '')}", f"--target={home}/Lib/site-packages"),
        ]
        packages = _PACKAGES + _ONLY_WITH_A_GIL * (number == version)
        subprocess.run([sys.executable, "-m", "pip", "install", *options, *packages], check=True)
        with self.session():
            for command in ["wineboot", "--init"], ["winecfg", "-v", "win10"]:
                subprocess.run([*_WINE, *command], env=self._environment, check=True, timeout=600)

    @property
    def _environment(self) -> dict[str, str]:
        home = f"Z:{self._root}/python"
        return self._variables | {
            "HOME": str(self._root),
            "PATH": os.environ["PATH"],
            "LC_ALL": "C.UTF-8",
            "NO_COLOR": "1",
            "LD_PRELOAD": str(self._root / "timer_ticks.so"),
            "WINEPREFIX": str(self._root / "prefix"),
            "WINEPATH": f"{home};{home}/Library/bin",
            "WINEDEBUG": "-all",
            # Microsoft's own C library, which comes with this Python. No installer or debugger, and
            # no mount manager, which would triple the time of each `stat`.
            "WINEDLLOVERRIDES": "ucrtbase=n,b;mountmgr.sys,mscoree,mshtml,winemenubuilder.exe,"
            "winedbg.exe=",
        }

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """Afterwards, whatever still runs in this Wine is ended."""
        source = Path(__file__).with_name("timer_ticks.c")
        builds.compile_c([source], self._root / "timer_ticks.so", ["-shared", "-fPIC"])
        try:
            yield
        finally:
            subprocess.run(["wineserver", "-k"], env=self._environment)

    def _start(self, project: Path, arguments: tuple[object, ...]) -> subprocess.Popen[str]:
        """Under Wine 8, Python starts only if its standard streams are pipes."""
        return subprocess.Popen(
            ["timeout", "3600", *_WINE, self._root / "python/python.exe", *map(str, arguments)],
            cwd=project,
            env=self._environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )

    def lines(self, project: Path, *arguments: object) -> list[str]:
        with self._start(project, arguments) as process:
            output, _ = process.communicate()
        if process.returncode:
            raise SystemExit(output)
        return output.splitlines()

    def succeeds(self, project: Path, *arguments: object) -> bool:
        """Its output is shown as it comes."""
        with self._start(project, arguments) as process:
            for line in process.stdout:
                print(line, end="", flush=True)
        return process.returncode == 0
