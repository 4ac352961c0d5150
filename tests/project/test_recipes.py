"""Runs each recipe as it stands, with what a user's project would put around it."""

import contextlib
import re
import sys
import textwrap

import pytest

from stress.loopback import redis_server

from ..support import ROOT, run

RECIPES = dict(
    re.findall(r"(?ms)^## ([^\n]*).*?^```python\n(.*?)^```", (ROOT / "docs/recipes.md").read_text())
)
DJANGO = """
        import django
        from django.conf import settings
        settings.configure(
            ROOT_URLCONF=__name__,
            ALLOWED_HOSTS=["localhost", "testserver"],
            SECRET_KEY="test",
            INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth"],
            SESSION_ENGINE="django.contrib.sessions.backends.signed_cookies",
            MIDDLEWARE=[
                "django.contrib.sessions.middleware.SessionMiddleware",
                "django.contrib.auth.middleware.AuthenticationMiddleware",
            ],
        )
        django.setup()
        urlpatterns = []
"""
BEFORE = dict.fromkeys(["Django", "Django REST framework, with plans", "Django, by user"], DJANGO)
BEFORE["Django, by user"] += """
        settings.MIDDLEWARE.append("__main__.note_user")
"""
BROWSER = """
        import asyncio, httpx
        browser = httpx.AsyncClient(transport=httpx.ASGITransport(api), base_url="http://localhost")
        get = lambda path, **headers: asyncio.run(browser.get(path, headers=headers))
"""
AFTER = {
    "Flask": """
        def refusals(path, times):
            return [app.test_client().get(path).status_code for _ in range(times)].count(429)
        assert [refusals("/search", 7), refusals("/", 96), refusals("/health", 3)] == [2, 1, 0]
        headers = app.test_client().get("/", headers={"Origin": "https://example.com"}).headers
        assert headers["Access-Control-Allow-Origin"] and headers["Retry-After"]
    """,
    "Flask-Limiter": """
        def log_in(password):
            return app.test_client().post("/login", data={"password": password}).status_code
        statuses = [*map(log_in, (["no"] * 4 + ["open sesame"]) * 2 + ["no"] * 11)]
        assert (statuses[:15], 429 in statuses) == (([401] * 4 + [200]) * 2 + [401] * 5, True)
    """,
    "FastAPI": f"""{BROWSER}
        *served, refused = (get("/", Origin="https://example.com") for _ in range(101))
        assert ({{r.status_code for r in served}}, refused.status_code) == ({{404}}, 429)
        assert refused.json()["detail"] == f"Try again in {{refused.headers['Retry-After']}} s"
        assert refused.headers["Access-Control-Allow-Origin"]
    """,
    "One route of FastAPI, for each user": f"""{BROWSER}
        found = [get("/export", **{{"X-User": user}}) for user in "aaaab"]
        assert [r.status_code for r in found] == [200, 200, 200, 429, 200]
        assert [r.headers["X-RateLimit-Remaining"] for r in found] == list("21002")
    """,
    "Django": """
        from django.test import Client
        settings.MIDDLEWARE.append("__main__.rate_limit")
        *served, refused = (Client().get("/") for _ in range(101))
        assert ({r.status_code for r in served}, refused.status_code) == ({404}, 429)
        assert served[0]["X-RateLimit-Remaining"] == "99" and refused["Retry-After"]
    """,
    "Django REST framework, with plans": """
        from types import SimpleNamespace
        from rest_framework import response, test, views

        class View(views.APIView):
            throttle_classes = [PlanThrottle]
            get = lambda self, request: response.Response()

        def served(plan):
            request = test.APIRequestFactory().get("/")
            if plan:
                user = SimpleNamespace(pk=1, plan=plan, is_authenticated=True)
                test.force_authenticate(request, user)
            found = [View.as_view()(request) for _ in range(610)]
            assert found[-1]["Retry-After"]
            return sum(one.status_code == 200 for one in found)

        assert [served("free"), served("pro"), served(None)] == [60, 540, 60]
    """,
    "A login throttle": """
        found = [log_in("ann", password) for password in ["no"] * 4 + ["open sesame"] + ["no"] * 6]
        assert found[4:] == ["welcome"] + ["wrong password"] * 5 + ["too many attempts"]
    """,
    "A ban": """
        assert sum(admit("eve") for _ in range(120)) == 100
        assert 3600 <= bans.peek("eve").retry_after + 1 <= 3961
        requests.clear("eve"), refusals.clear("eve")
        assert (admit("eve"), admit("ann"), bans.clear("eve"), admit("eve")) == (False, *[True] * 3)
    """,
    "Calls to another service, from threads": """
        assert len(results) == 80 and 0 < quota.admitted.total_count <= 50
    """,
    "Calls to another service, from asyncio": """
        assert sum(costs) == 15_600 and tokens.peek("model", 0).remaining < 10_000
    """,
    "Testing your application": """
        if __name__ == "__main__":
            assert pytest.main([__file__]) == pytest.main([__file__]) == 0
    """,
    "Flask, by tenant": """
        app.add_url_rule("/crash", "crash", lambda: 1 / 0)
        get = lambda path, **headers: app.test_client().get(path, headers=headers, buffered=True)
        for path in ["/crash"] * 12 + ["/missing"] * 5 + ["/metrics"]:
            get(path, **{"X-Tenant": "small"})
        assert 'tenants_errors{key="small",type="str"} 12.0' in get("/metrics").text
        assert 'tenants_requests{key="small",type="str"} 17.0' in get("/metrics").text
        assert tenants.total().requests == 17
    """,
    "FastAPI, by route": f"""{BROWSER}
        import pytest
        get("/orders/7"), get("/orders/8"), get("/.env")
        pytest.raises(ZeroDivisionError, get, "/orders/0")
        assert [(row.key, row.requests, row.errors) for row in routes.top()] == [
            (("GET", "/orders/{{number}}"), 3, 1), (("GET", "/.env"), 1, 0)
        ]
    """,
    "Django, by user": """
        from types import SimpleNamespace
        from django.urls import path
        from werkzeug.test import Client

        def log_in_and_crash(request):
            request.user = SimpleNamespace(pk=7)
            raise RuntimeError

        urlpatterns.append(path("crash", log_in_and_crash))
        found = [Client(application).get(path, buffered=True) for path in ("/", "/", "/crash")]
        assert [one.status_code for one in found] == [404, 404, 500]
        assert [(row.key, row.errors) for row in users.top()] == [("anonymous", 0), (7, 1)]
    """,
    "A background worker": """
        work_through([("acme", list), ("acme", list), ("acme", abs)])
        assert [(row.key, row.requests, row.errors) for row in jobs.top()] == [
            (("acme", "list"), 2, 0), (("acme", "abs"), 1, 1)
        ]
    """,
    "A data set too large for one process": """
        if __name__ == "__main__":
            assert on_a_pool == on_dask and on_dask.total_count == 100_000
            assert on_dask.top(2) == [("word-1", 50000), ("word-2", 16667)]
    """,
    "Prometheus": f"""{BROWSER}
        assert 'paths_top{{key="/metrics",type="str"}} 1.0' in get("/metrics").text
    """,
    "A telemetry thread": """
        import concurrent_cms, io
        logging.basicConfig(stream=(log := io.StringIO()))
        concurrent_cms.flush()
        assert "1 errors in" in log.getvalue() and "s: [(('db', 'timeout'), 1)]" in log.getvalue()
    """,
    "OpenTelemetry, for keys that have no end": """
        import concurrent_cms, os, sys
        exported = {}

        def note(data):
            for point in data.resource_metrics[0].scope_metrics[0].metrics[0].data.data_points:
                client = point.attributes["client"]  # which the overflow point lacks
                exported[client] = exported.get(client, 0) + point.value
            if "at exit" in exported:
                os._exit(0)
            return ""

        exporter.formatter = note
        clients.reset()
        for report_number in range(110):
            clients.add_many({f"{report_number}-{number}": 50 - number for number in range(21)})
            concurrent_cms.flush()
            provider.force_flush()
        assert (len(exported), exported["109-0"], exported["other"]) == (2201, 50, 3300)
        clients.increment("at exit", 9)
        sys.exit("the last report was not exported")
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
    (tmp_path / "recipe.py").write_text("\n".join(map(textwrap.dedent, parts)))
    with redis_server(port, tmp_path) if "REDIS_URL" in parts[1] else contextlib.nullcontext():
        run(sys.executable, "recipe.py", cwd=tmp_path)
