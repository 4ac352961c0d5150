"""The limit, a `Reporter` and a `RedisSketch` under uWSGI and under gunicorn's gevent workers."""

import itertools
import sys
import tempfile
from pathlib import Path

from redis import Redis

from concurrent_cms import CountMinSketch
from concurrent_cms.integrations.redis import RedisSketch

from .loopback import free_port, get, redis_server, serving
from .support import in_threads, wait_until

_LIMIT, _CLIENTS, _REQUESTS_EACH = 3000, 16, 300
_UWSGI = (
    "uwsgi --http-socket 127.0.0.1:PORT --processes 4 --threads 4 --disable-logging --module APP"
)
_GEVENT = "gunicorn --bind 127.0.0.1:PORT --workers 4 --worker-class gevent --no-control-socket APP"
_SERVERS = {
    "uWSGI": f"{_UWSGI} --master",
    "uWSGI, no master": _UWSGI,
    "uWSGI, lazy apps": f"{_UWSGI} --master --lazy-apps",
    "gevent": _GEVENT,
    "gevent, preloaded": f"{_GEVENT} --preload",
}


def _try_server(line: str, folder: str) -> None:
    port, redis_port, requests = free_port(), free_port(), _CLIENTS * _REQUESTS_EACH
    program, *arguments = (
        line.replace("PORT", str(port)).replace("APP", "stress.served_app:app").split()
    )
    command = [str(Path(sys.executable).with_name(program)), *arguments]
    settings = {"SKETCH": f"{folder}/hits", "LIMIT": str(_LIMIT), "REDIS_PORT": str(redis_port)}
    with redis_server(redis_port, folder), serving(command, port, **settings):
        statuses = in_threads(_CLIENTS, lambda _: [get(port).status for _ in range(_REQUESTS_EACH)])
        passed = list(itertools.chain(*statuses)).count(200)
        assert passed == _LIMIT, f"{passed} requests got through, not {_LIMIT}"
        reported = CountMinSketch.attach(f"{folder}/hits.reported")
        with RedisSketch(Redis("127.0.0.1", redis_port), "hits", 0.05) as fleet:
            wait_until(lambda: reported["127.0.0.1"] == fleet["127.0.0.1"] == requests)


def main() -> None:
    results = []
    for name, line in _SERVERS.items():
        with tempfile.TemporaryDirectory() as folder:
            _try_server(line, folder)
        results.append(
            f"{name}: exactly the limit passed; each request was reported and synced once"
        )
    print(*results, sep="\n")


if __name__ == "__main__":
    main()
