"""What the long runs and the wheels fetch once, and keep in the user's cache."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "concurrent-cms")


class NotOnCondaForge(Exception):
    pass


def cached(name: str, make: Callable[[Path], None], cache: Path = CACHE) -> Path:
    import fcntl  # not at the top: tests on Windows import this file too

    root = cache / name
    cache.mkdir(parents=True, exist_ok=True)
    with open(cache / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # two builds may want it at once
        if not (root / "finished").exists():
            print(f"making {root}", file=sys.stderr, flush=True)
            shutil.rmtree(root, ignore_errors=True)
            root.mkdir()
            make(root)
            (root / "finished").touch()
    return root


def from_conda_forge(prefix: Path, *arguments: str) -> None:
    """The arguments are packages, and options of `micromamba create`."""
    if not shutil.which("micromamba"):
        raise SystemExit("This needs micromamba on the PATH.")
    command = ["micromamba", "create", "-y", "--json", "--override-channels", "-c", "conda-forge"]
    environment = os.environ | {"CONDA_OVERRIDE_OSX": "26"}  # or it would assume a very old macOS
    done = subprocess.run(
        [*command, "-p", prefix, *arguments], capture_output=True, text=True, env=environment
    )
    # Any other failure must not pass for this one, which only leaves a wheel out of a release.
    if done.returncode and re.search("unsupported request|provides requested", done.stdout):
        raise NotOnCondaForge(f"conda-forge has nothing for {' '.join(arguments)}")
    if done.returncode:
        raise SystemExit(done.stdout + done.stderr)


def python_packages(version: str) -> tuple[str, str]:
    """For a version such as 3.11, 3.11.2 or 3.14t."""
    number = version.removesuffix("t")
    major, minor = number.split(".")[:2]
    abi = f"cp{major}{minor}{version.removeprefix(number)}"
    return f"python={number}", f"python_abi={major}.{minor}=*_{abi}"


def python_headers(platform: str, version: str) -> Path:
    """A folder with `include`, and for Windows the import libraries in `libs`."""

    def make(root: Path) -> None:
        from_conda_forge(
            root / "all", "--no-deps", f"--platform={platform}", *python_packages(version)
        )
        (headers,) = root.glob("all/include/**/Python.h")
        shutil.copytree(headers.parent, root / "include")
        if (root / "all/libs").exists():
            shutil.copytree(root / "all/libs", root / "libs")
        shutil.rmtree(root / "all")

    return cached(f"headers-{platform}-{version}", make)
