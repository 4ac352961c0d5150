"""Throwaway copies of the project, with the extension compiled another way or as released."""

import compileall
import contextlib
import shutil
import subprocess
import sysconfig
import tempfile
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
ENGINES = Path("concurrent_cms/_engines")
EXTENSIONS = Path(ENGINES, "native/_core"), Path("concurrent_cms/_cli/scanner/_scan")
_PYTHON_HEADERS = ["-isystem", sysconfig.get_path("include")]

RELEASES = "c15c203", "7990d07", "efa4874"  # oldest first

# The end of a path under concurrent_cms/, what to find in it, and what to put in its place.
Edit = tuple[str, str, str]


def compile_c(sources: list[Path], output: Path, flags: list[str], compiler: str = "cc") -> None:
    command = [compiler, "-std=c11", "-O2", "-g", "-pthread", *flags, *map(str, sources)]
    subprocess.run([*command, "-o", str(output)], check=True)


def compile_python(root: Path) -> None:
    """Under PYTHONDONTWRITEBYTECODE, each of the tests' interpreters would do it again."""
    for part in "concurrent_cms", "stress":
        if (root / part).is_dir():
            compileall.compile_dir(root / part, quiet=2)


def extension_settings(root: Path = ROOT) -> list[dict[str, Any]]:
    return tomllib.loads((root / "pyproject.toml").read_text())["tool"]["setuptools"]["ext-modules"]


def wheel(platform: str, version: str) -> Path:
    return Path(subprocess.check_output([ROOT / ".ci/wheel", platform, version], text=True).strip())


def copy_project(folder: Path) -> None:
    """The sources alone, as in a new clone."""
    built = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    for part in "concurrent_cms", "stress", "tests", "docs":
        shutil.copytree(ROOT / part, folder / part, ignore=built)
    for part in "pyproject.toml", "README.md":
        shutil.copy(ROOT / part, folder)


def _build_extension(output: Path, flags: list[str], compiler: str = "cc") -> None:
    """From all the C in its folder."""
    flags = ["-shared", "-fPIC", *_PYTHON_HEADERS, *flags]
    sources = sorted(output.parent.rglob("*.c"))
    compile_c(sources, output.with_suffix(sysconfig.get_config_var("EXT_SUFFIX")), flags, compiler)


@contextlib.contextmanager
def variant(
    flags: list[str], *, compiler: str = "cc", edits: Sequence[Edit] = ()
) -> Iterator[Path]:
    """A folder to run Python in."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        copy_project(folder)
        for relative, old, new in edits:
            (file,) = (folder / "concurrent_cms").rglob(relative)
            if old not in file.read_text():
                raise RuntimeError(f"cannot find {old!r} in {relative}")
            file.write_text(file.read_text().replace(old, new))
        for extension in EXTENSIONS:
            _build_extension(folder / extension, flags, compiler)
        yield folder


def build_release(
    commit: str, folder: Path, package: str = "concurrent_cms", *, flags: Sequence[str] = ()
) -> None:
    """A released commit, built as pip would. Under another name, it can be imported beside us."""
    command = ["git", "archive", commit, "concurrent_cms", "pyproject.toml"]
    subprocess.run(["tar", "-x"], input=subprocess.check_output(command, cwd=ROOT), cwd=folder)
    source = (folder / "concurrent_cms").rename(folder / package)
    for file in [*source.rglob("*.py"), *source.rglob("*.c")]:
        file.write_text(file.read_text().replace("concurrent_cms", package))
    own_flags = extension_settings(folder)[0]["extra-compile-args"]
    (native,) = source.rglob("native")
    _build_extension(
        native / "_core", [*sysconfig.get_config_var("CFLAGS").split(), *own_flags, *flags]
    )
