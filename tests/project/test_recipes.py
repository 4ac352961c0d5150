"""Runs each recipe as it stands, with what a user's project would put around it."""

import re
import textwrap

import pytest

from stress.loopback import redis_server

from ..support import ROOT, run_python

RECIPES = dict(
    re.findall(r"(?ms)^## ([^\n]*).*?^```python\n(.*?)^```", (ROOT / "docs/recipes.md").read_text())
)
BEFORE = {
    "Django": """
        from django.conf import settings
        settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["localhost"])
        urlpatterns = []
    """
}
BROWSER = """
        import asyncio, httpx
        browser = httpx.AsyncClient(transport=httpx.ASGITransport(api), base_url="http://localhost")
        get = lambda path: asyncio.run(browser.get(path))
"""
AFTER = {
    "Flask": """
        def refusals(path, times):
            return [app.test_client().get(path).status_code for _ in range(times)].count(429)
        assert [refusals("/login", 7), refusals("/", 96), refusals("/health", 3)] == [2, 1, 0]
    """,
    "Flask-Limiter": """
        statuses = [app.test_client().post("/login").status_code for _ in range(11)]
        assert (statuses[:5], 429 in statuses) == ([200] * 5, True)
    """,
    "Django": """
        from werkzeug.test import Client
        Client(application).get("/", headers={"X-Tenant": "acme"})
        assert CountMinSketch.attach("tenants").top() == [("acme", 1)]
    """,
    "FastAPI": f"""{BROWSER}
        *served, refused = (get("/") for _ in range(101))
        assert ({{r.status_code for r in served}}, refused.status_code) == ({{404}}, 429)
        assert "Try again in" in refused.json()["detail"] and refused.headers["Retry-After"]
    """,
    "Prometheus": f"""{BROWSER}
        assert 'paths_top{{key="/metrics",type="str"}} 1.0' in get("/metrics").text
    """,
    "A telemetry thread": """
        import concurrent_cms, io
        logging.basicConfig(stream=(log := io.StringIO()))
        concurrent_cms.flush()
        assert "1 errors; the most common: [(('db', 'timeout'), 1)]" in log.getvalue()
    """,
    "A fleet": """
        assert [limiter.hit("key", 600).allowed for _ in range(2)] == [True, False]
        hits.sync()
        assert hits.top() == [("key", 600)]
    """,
}


@pytest.mark.parametrize("name", RECIPES)
def test_the_recipe_works(name, port, tmp_path, monkeypatch):
    monkeypatch.setenv("REDIS_URL", f"redis://127.0.0.1:{port}")
    monkeypatch.setenv("SKETCH_SEED", str(3**70))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    parts = BEFORE.get(name, ""), RECIPES[name], AFTER[name]
    with redis_server(port, tmp_path):
        run_python("\n".join(map(textwrap.dedent, parts)), cwd=tmp_path)
