import contextlib
import subprocess

import pytest

from stress.loopback import get

from ..support import run_python

pytestmark = [pytest.mark.unsanitized, pytest.mark.timeout(120)]

UVICORN = "uvicorn --port {port} --no-access-log --factory tests.deployment.frameworks:"
WARNING = "has seen no lifespan"


@pytest.mark.parametrize(
    ("app", "warnings", "kept"),
    [
        ("in_litestars_list", 1, 0),
        ("mounted", 1, 0),
        ("litestar_flushing", 1, 5),
        ("outermost", 0, 5),
    ],
)
def test_counts_that_sigterm_would_lose_are_warned_of(site, capfd, app, warnings, kept):
    with site.serving(UVICORN + app) as server:
        assert [get(site.port).status for _ in range(5)] == [200] * 5
        server.terminate()
        server.wait(60)
    found = [line for line in capfd.readouterr().err.splitlines() if WARNING in line]
    assert (["flush" in line for line in found], site.kept()) == ([True] * warnings, (kept, kept))


@pytest.mark.parametrize("shared", [False, True])
def test_there_is_no_warning_until_counts_are_at_risk(path, shared):
    source = f"""
        import sys
        from concurrent_cms import *
        from tests.limiting.protocols import Asgi

        sketch = CountMinSketch(shared={str(path) if shared else None!r})
        request = Asgi.client("CountingMiddleware", sketch)
        request()
        print("quiet so far", file=sys.stderr)
        Reporter(sketch, id, 60).start()
        request()
    """
    before, _, after = run_python(source).stderr.partition("quiet so far")
    assert (before, WARNING in after) == ("", not shared)


def test_an_app_that_fails_as_it_starts_stops_a_server_that_demands_a_lifespan(site, capfd):
    line = UVICORN + "mistyped --lifespan on"
    with (
        site.serving(line, listens=False) as server,
        contextlib.suppress(subprocess.TimeoutExpired),
    ):
        server.wait(20)
    assert (server.returncode, "argument 'minimum'" in capfd.readouterr().err) == (3, True)


def test_django_declines_the_lifespan_and_gets_ours(site):
    with site.serving(UVICORN + "django --lifespan on"):
        assert get(site.port).getheader("X-RateLimit-Limit") == "100"
