"""Installs a copy of the project as users do, and runs it from somewhere else."""

import os
import sys

import pytest

from concurrent_cms import __version__
from stress.builds import copy_project

from ..support import run, run_python

SECONDS_TO_BUILD = 600  # on a busy machine, and with a slow package index

pytestmark = [pytest.mark.unsanitized, pytest.mark.timeout(2 * SECONDS_TO_BUILD)]

PROGRAM = """
    import importlib.metadata, importlib.resources, pickle, warnings
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        import concurrent_cms as cms
        sketches = [cms.CountMinSketch(), cms.CountMinSketch(top=1), cms.LockedSketch()]
    assert [(s.add("a", 2), pickle.loads(pickle.dumps(s))["a"]) for s in sketches] == [(2, 2)] * 3
    assert importlib.metadata.version("concurrent-cms") == cms.__version__
    for name in "py.typed", "_engines/native/_core.pyi", "integrations/redis/tickets.lua":
        assert importlib.resources.files(cms).joinpath(name).is_file()
    from concurrent_cms._cli.scanner import scanner
    assert scanner.IS_BUILT == (sketches[0].engine == "native")
    print(sketches[0].engine, sketches[2].engine, *(warning.filename for warning in caught))
"""


@pytest.fixture(autouse=True)
def quick_compiler(tmp_path, monkeypatch):
    """These test the packaging. The project's -O3 comes after CFLAGS, but not after this."""
    (compiler := tmp_path / "cc").write_text('#!/bin/sh\nexec cc "$@" -O0 -g0\n')
    compiler.chmod(0o700)
    monkeypatch.setenv("CC", str(compiler))
    monkeypatch.setenv("PIP_COMPILE", "false")  # most of each build's setuptools is never imported


@pytest.fixture(autouse=True)
def hidden_checkout(monkeypatch):
    """On the path, the checkout would be imported in place of what was installed."""
    monkeypatch.delenv("PYTHONPATH", raising=False)


@pytest.fixture
def project(tmp_path):
    copy_project(tmp_path / "project")
    return tmp_path / "project"


def engines_after_installing(source, tmp_path, **environment):
    """The engines of `CountMinSketch` and `LockedSketch`, then the file named by each warning."""
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    python = tmp_path / "venv/bin/python"
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        source,
        env={**os.environ, **environment},
        timeout=SECONDS_TO_BUILD,
    )
    command = python.with_name("concurrent-cms")
    assert "merge" in run(command, "--help").stdout
    assert run(command, "--version").stdout == f"concurrent-cms {__version__}\n"
    (tmp_path / "table").write_text("shop,eur\nida,19.99\nida,1\n")
    tally = run(command, "tally", tmp_path / "table", "--field", "shop", "--sum", "eur")
    assert tally.stdout.startswith("20.99  ida")
    return run_python(PROGRAM, python=python, cwd=tmp_path).stdout.split()


def test_a_wheel_built_from_the_sdist(project, tmp_path):
    run(sys.executable, "-m", "build", project, timeout=SECONDS_TO_BUILD)
    (wheel,) = project.glob("dist/*.whl")
    assert engines_after_installing(wheel, tmp_path) == ["native", "ctypes"]


def test_from_a_git_url_and_without_a_compiler_it_warns_once(project, tmp_path):
    for command in "init", "add .", "-c user.name=test -c user.email= commit -m all":
        run("git", *command.split(), cwd=project)
    found = engines_after_installing(f"git+{project.as_uri()}", tmp_path, CC="false")
    assert found == ["python", "python", "<string>"]


def test_an_unbuilt_checkout_says_how_to_build_it(project):
    source = "import concurrent_cms; concurrent_cms.CountMinSketch()"
    assert "pip install -e ." in run_python(source, cwd=project).stderr


def test_the_python_engine_reads_and_writes_the_same_bytes(project):
    source = """
        from concurrent_cms import CountMinSketch
        from tests.storage.test_golden_files import *
        for name in OPTIONS:
            test_version_1_is_read_and_written(CountMinSketch, name)
            test_version_2_is_read_and_written(CountMinSketch, name)
        print(CountMinSketch().engine)
    """
    assert run_python(source, cwd=project).stdout == "python\n"
