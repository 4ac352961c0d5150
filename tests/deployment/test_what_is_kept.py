"""Each cell of the table in docs/deployment.md."""

import os
import signal
import socket

import pytest

from stress.loopback import get
from stress.support import wait_until

from ..packages import needs

pytestmark = [pytest.mark.unsanitized, pytest.mark.timeout(120)]

GUNICORN = "gunicorn --bind 127.0.0.1:{port} --no-control-socket"
UVICORN = "uvicorn --port {port} --no-access-log"
ABRUPT = "uwsgi --http-socket 127.0.0.1:{port} --master --die-on-term --module {app}:wsgi_app"
UWSGI = f"{ABRUPT} --hook-master-start 'unix_signal:15 gracefully_kill_them_all'"
RECYCLED = "--max-requests 10"

# The command, what makes a worker end after ten requests, and whether SIGTERM keeps its counts.
SERVERS = {
    "gunicorn sync": (f"{GUNICORN} {{app}}:wsgi_app", RECYCLED, True),
    "gunicorn threads": (f"{GUNICORN} --threads 4 {{app}}:wsgi_app", RECYCLED, True),
    "gunicorn gevent": (f"{GUNICORN} -k gevent {{app}}:wsgi_app", RECYCLED, True),
    "gunicorn preloaded": (f"{GUNICORN} --preload {{app}}:wsgi_app", RECYCLED, True),
    "gunicorn gevent preloaded": (
        f"{GUNICORN} -k gevent --preload {{app}}:wsgi_app",
        RECYCLED,
        True,
    ),
    "gunicorn uvicorn": (
        f"{GUNICORN} -k uvicorn_worker.UvicornWorker {{app}}:asgi_app",
        RECYCLED,
        True,
    ),
    "uvicorn": (f"{UVICORN} {{app}}:asgi_app", "--limit-max-requests 10", True),
    "uvicorn bare": (f"{UVICORN} {{app}}:bare_asgi_app", "--limit-max-requests 10", False),
    "uwsgi": (UWSGI, f"{RECYCLED} --min-worker-lifetime 0", True),
    "uwsgi lazy": (
        f"{UWSGI} --lazy-apps --threads 2 --wsgi-env-behavior holy",
        f"{RECYCLED} --min-worker-lifetime 0",
        True,
    ),
}
# Whether a worker's own end keeps its counts, and whether SIGTERM does.
QUEUES = {
    "celery": (True, True),
    "rq": (False, False),
    "rq-flushing": (True, True),
    "fork": (True, False),
    "forkserver": (True, False),
    "spawn": (True, False),
}
ENDINGS = ["exit", "SIGTERM", "SIGKILL"]


def end(server, ending, *, whole_group=False):
    if ending == "SIGKILL" or (ending == "SIGTERM" and whole_group):
        os.killpg(server.pid, getattr(signal, ending))
    elif ending == "SIGTERM":
        server.terminate()
    if ending != "exit":
        server.wait(60)


def check(site, is_kept):
    if is_kept:
        wait_until(lambda: min(site.kept()) >= 10, pause=0.05)  # each look costs a sync
    assert site.kept() == (10 * is_kept, 10 * is_kept)
    assert site.kept_by_the_folder() == 10


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("name", SERVERS)
def test_servers(site, name, ending):
    line, recycling, survives_sigterm = SERVERS[name]
    for package in {"gevent", "uwsgi"}.intersection(name.split()):
        needs(package)
    with site.serving(f"{line} {recycling * (ending == 'exit')}") as server:
        assert [get(site.port).status for _ in range(10)] == [200] * 10
        end(server, ending)
        check(site, ending == "exit" or (ending == "SIGTERM" and survives_sigterm))


@pytest.mark.parametrize("line", [UWSGI, ABRUPT], ids=["graceful", "abrupt"])
def test_uwsgi_in_the_middle_of_a_request(site, line):
    needs("uwsgi")
    with site.serving(line) as server:
        assert [get(site.port).status for _ in range(9)] == [200] * 9
        with socket.create_connection(("127.0.0.1", site.port)) as client:
            client.sendall(b"GET /?3 HTTP/1.0\r\n\r\n")
            wait_until(lambda: site.jobs_done() == 10)
            end(server, "SIGTERM")
        check(site, line == UWSGI)


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("name", QUEUES)
def test_task_queues(site, name, ending):
    line = f"python -m tests.deployment.queues {name} {ending}"
    with site.serving(line, listens=False) as server:
        wait_until(lambda: site.jobs_done() == 10, 60)
        if name == "rq-flushing":  # it flushes after each job, so not even SIGKILL loses those
            check(site, True)
        end(server, ending, whole_group=name in ("fork", "forkserver", "spawn"))
        if ending == "exit" and name != "celery":
            server.wait(60)
        check(site, name == "rq-flushing" or (*QUEUES[name], False)[ENDINGS.index(ending)])
