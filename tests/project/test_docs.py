"""Runs each page's Python examples, in order, as one program."""

import contextlib
import doctest
import inspect
import re
import sys

import pytest

import concurrent_cms
from concurrent_cms.integrations import asgi, otel, prometheus, redis, wsgi
from stress.loopback import redis_server

from ..support import ROOT, run, run_python

WITH_FIELDS = concurrent_cms.Decision, concurrent_cms.Row  # each describes its own
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """Each block of code, and the block of text straight after it, which is what it prints."""
    pattern = r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page.name != "recipes.md"],
    ids=lambda page: page.name,
)
def test_the_examples_print_what_they_show(page, port, tmp_path, monkeypatch):
    monkeypatch.setenv("REDIS_URL", f"redis://127.0.0.1:{port}")
    monkeypatch.setenv("SKETCH_SEED", str(3**70))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    blocks, outputs = zip(*examples(page), strict=True)
    program = "print(end='\\f')\n".join(blocks)
    with redis_server(port, tmp_path) if "REDIS_URL" in program else contextlib.nullcontext():
        done = run_python(program, cwd=tmp_path)
    assert (done.stdout.split("\f"), done.stderr) == (list(outputs), "")


def test_the_tutorial_can_be_pasted_into_an_interpreter(tmp_path, monkeypatch):
    """Before Python 3.13, only a blank line ends a loop there."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    blocks, outputs = zip(*examples(ROOT / "docs/tutorial.md"), strict=True)
    done = run(sys.executable, "-qi", input="\n".join(blocks), cwd=tmp_path)
    assert (done.stdout, done.stderr.strip(">. \n")) == ("".join(outputs), "")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_hides_its_work_in_an_assert(page):
    assert [
        code for code, _ in examples(page) if "assert " in code and "def test_" not in code
    ] == []


def test_every_public_name_has_a_docstring():
    modules = [concurrent_cms, asgi, otel, prometheus, redis, wsgi]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    for cls in filter(inspect.isclass, public[:]):
        if not issubclass(cls, (Exception, *WITH_FIELDS)):
            public += [inspect.getattr_static(cls, name) for name in dir(cls) if name[0] != "_"]
    assert [one for one in public if len(inspect.getdoc(one) or "") < 20] == []


def test_the_readmes_command_prints_what_it_shows():
    pattern = r"^python3 -m venv .* && (awk .*)\n```\n\n```text\n([^`]*)```"
    ((command, output),) = re.findall(pattern, (ROOT / "README.md").read_text(), re.MULTILINE)
    installed = command.replace(".venv/bin/concurrent-cms", f"{sys.executable} -m concurrent_cms")
    assert run("sh", "-c", installed, cwd=ROOT).stdout == output


def entries(heading):
    """What the first cells of the tables under a heading of the reference hold as code."""
    section = (ROOT / "docs/api.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"`([^`]+)`", "".join(re.findall(r"(?m)^\| ([^|]*)\|", section)))


SECTIONS = {
    "Sketches": ["CountMinSketch", "LockedSketch", "register_key"],
    "RateLimiter": ["RateLimiter", "Decision"],
    "RequestStats": ["RequestStats", "Row"],
    "Reporter": ["Reporter", "flush"],
    "RedisSketch": ["RedisSketch"],
    "Errors": [name for name in concurrent_cms.__all__ if name.endswith("Error")],
}


def public_names(heading):
    """The section's classes and functions, and the classes' members, each with its value."""
    owners = {name: getattr(concurrent_cms, name, redis.RedisSketch) for name in SECTIONS[heading]}
    members = {
        name: inspect.getattr_static(owner, name)
        for owner in owners.values()
        if inspect.isclass(owner) and not issubclass(owner, Exception)
        for name in dir(owner)
        if name[0] != "_"
    }
    return owners | members


def test_the_reference_has_a_section_for_every_export():
    listed = {name for names in SECTIONS.values() for name in names}
    assert set(concurrent_cms.__all__) - {"__version__"} == listed - {"RedisSketch"}


@pytest.mark.parametrize("heading", SECTIONS)
def test_the_reference_has_every_public_name(heading):
    """Each needs a row in its own class's section. A mention elsewhere does not count."""
    documented = {entry.partition("(")[0] for entry in entries(heading)}
    assert set(public_names(heading)) - documented == set()


@pytest.mark.parametrize("heading", SECTIONS)
def test_the_reference_gives_each_calls_true_parameters(heading):
    values, wrong = public_names(heading), {}
    for name, shown in re.findall(r"(?m)^(\w+)\((.*)\)$", "\n".join(entries(heading))):
        if shown == "...":
            continue
        stated = inspect.signature(eval(f"lambda {shown}: None")).parameters
        true = dict(inspect.signature(getattr(values[name], "__func__", values[name])).parameters)
        has_options = any(one.kind is one.VAR_KEYWORD for one in stated.values())
        stated, true = (
            [
                (one.name, one.default)
                for one in parameters.values()
                if one.name not in ("self", "cls")
                and one.kind is not one.VAR_KEYWORD
                and not (has_options and one.kind is one.KEYWORD_ONLY)
            ]
            for parameters in (stated, true)
        )
        if stated != true:
            wrong[name] = stated, true
    assert wrong == {}


@pytest.mark.parametrize("name", ["CountMinSketch", "RateLimiter", "RequestStats"])
def test_the_docstring_example_runs(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(concurrent_cms, name))
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0
