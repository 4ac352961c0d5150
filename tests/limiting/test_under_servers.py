import itertools
import json
import signal
import sys

import pytest

from stress.loopback import get, serving
from stress.support import in_threads, repeating, wait_until

from ..support import HAS_GIL

pytestmark = pytest.mark.timeout(120)

LIMIT = 200
GUNICORN = "gunicorn --bind 127.0.0.1:{port} --no-control-socket tests.limiting.apps:{app}()"
UVICORN = "uvicorn --port {port} --no-access-log --factory tests.limiting.apps:{app}"


@pytest.fixture
def configure(tmp_path):
    def configure(limit=LIMIT, per=3600, memory=2**20):
        (tmp_path / "draft").write_text(json.dumps({"limit": limit, "per": per, "memory": memory}))
        (tmp_path / "draft").replace(tmp_path / "settings")

    configure()
    return configure


@pytest.fixture
def serve(tmp_path, port, configure):
    def serve(command, app):
        if command.startswith("gunicorn") and sys.platform == "win32":
            pytest.skip("gunicorn needs POSIX")
        arguments = command.format(port=port, app=app).split()
        return serving([sys.executable, "-m", *arguments], port, FOLDER=str(tmp_path))

    return serve


def wait_for_workers(port):
    """Wait until three have answered, or the first to start could take the whole quota."""
    workers, strangers = set(), (f"127.0.1.{n % 250 + 1}" for n in itertools.count())
    while len(workers) < 3:
        sources = list(itertools.islice(strangers, 8))
        workers |= {r.body for r in in_threads(8, lambda n: get(port, source=sources[n]))}  # noqa: B023


@pytest.mark.parametrize("server", ["gunicorn", "uvicorn"])
def test_exactly_five_wrong_passwords_are_checked(serve, port, configure, server):
    configure(limit=5)
    command, app = (GUNICORN, "login_wsgi") if server == "gunicorn" else (UVICORN, "login_asgi")
    with serve(f"{command} --workers 4", app):
        wait_for_workers(port)
        attempts = ["/wrong"] * 4 + ["/right"]
        assert [get(port, attempt).status for attempt in attempts] == [401] * 4 + [200]
        statuses = in_threads(30, lambda _: get(port, "/wrong").status)
    assert sorted(statuses) == [401] * 5 + [429] * 25


@pytest.mark.parametrize(
    ("command", "app"),
    [
        *itertools.product(
            [f"{GUNICORN} --preload", f"{GUNICORN} --threads 4"], ["our_wsgi", "with_flask_limiter"]
        ),
        (UVICORN, "our_asgi"),
        (UVICORN, "with_slowapi"),
    ],
    ids=lambda text: text.partition(" ")[0] + "-threads" * ("threads" in text),
)
def test_exactly_the_limit_passes_four_workers(serve, port, command, app):
    with serve(f"{command} --workers 4", app):
        wait_for_workers(port)
        responses = [*itertools.chain(*in_threads(16, lambda _: [get(port) for _ in range(20)]))]
    statuses = sorted(response.status for response in responses)
    assert statuses == [200] * LIMIT + [429] * (320 - LIMIT)
    assert len({r.body for r in responses if r.status == 200}) > 1
    for refusal in (r for r in responses if r.status == 429):
        assert refusal.getheader("X-RateLimit-Remaining") == "0"
        assert 2700 < int(refusal.getheader("Retry-After")) <= 3961


@pytest.mark.parametrize("app", ["our_wsgi", "with_flask_limiter"])
def test_a_reload_with_other_settings_fails_no_request(serve, port, configure, app):
    limit, seen = 10**6, set()

    def reload(**settings):
        configure(**settings)
        server.send_signal(signal.SIGHUP)
        wait_until(lambda: get(port).getheader("X-RateLimit-Limit") == str(settings["limit"]))
        return settings["limit"] - int(get(port).getheader("X-RateLimit-Remaining"))

    configure(limit)
    with serve(f"{GUNICORN} --workers 4", app) as server:
        for _ in range(50):
            get(port)
        if app == "our_wsgi":  # limits puts the amount in the key
            assert reload(limit=limit + 1) > 50
        with repeating(lambda: seen.add(get(port).status)):
            reload(limit=limit + 2, per=1800)
            reload(limit=limit + 3, per=1800, memory=2**21)
    assert seen == {200}


@pytest.mark.parametrize("app", ["our_wsgi", "private_wsgi"])
def test_exactly_the_limit_passes_the_threads_of_one_worker(serve, port, app):
    with serve(f"{GUNICORN} --threads 16", app):
        responses = [*itertools.chain(*in_threads(16, lambda _: [get(port) for _ in range(20)]))]
    statuses = sorted(response.status for response in responses)
    assert statuses == [200] * LIMIT + [429] * (320 - LIMIT)
    has_gil = str(HAS_GIL)
    assert {r.getheader("Has-GIL") for r in responses if r.status == 200} == {has_gil}


def test_hypercorn_answers_a_refused_head_request(serve, port, configure):
    configure(limit=0)
    with serve("hypercorn --bind 127.0.0.1:{port} wsgi:tests.limiting.apps:{app}()", "our_wsgi"):
        assert get(port, method="HEAD").status == 429


@pytest.mark.parametrize("keeps_the_header", [False, True])
def test_waitress_needs_a_setting_to_keep_the_header(serve, port, capfd, keeps_the_header):
    setting = "--no-clear-untrusted-proxy-headers" * keeps_the_header
    command = f"waitress --listen=127.0.0.1:{{port}} {setting} --call tests.limiting.apps:{{app}}"
    with serve(command, "behind_a_proxy"):
        statuses = [get(port, **{"X-Forwarded-For": f"192.0.2.{n}"}).status for n in range(3)]
    assert statuses == ([200] * 3 if keeps_the_header else [200, 429, 429])
    assert capfd.readouterr().err.count("no X-Forwarded-For header") == (not keeps_the_header)
