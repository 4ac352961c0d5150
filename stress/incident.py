"""Stages an incident behind gunicorn, and checks what a real Prometheus makes of docs/alerts.yml.

It runs in real time from a first start: five calm minutes, and then three tenants go wrong at once.
"""

import contextlib
import json
import os
import random
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .builds import ROOT
from .loopback import free_port, get, serving
from .support import wait_until

_CALM_SECONDS, _INCIDENT_SECONDS, _SCRAPE_SECONDS = 300, 120, 5
_EXPECTED = {("TenantFailing", "failing"), ("TenantSlow", "slow"), ("TenantSurging", "surging")}

Request = tuple[str, float, int]  # a tenant, the seconds to take, and a status


def find_program(name: str) -> str:
    """.ci/install-test-extras puts it beside Python."""
    found = shutil.which(name, path=os.pathsep.join([sys.prefix + "/bin", *os.get_exec_path()]))
    assert found, f"{name} is missing: run .ci/install-test-extras"
    return found


def one_second(chance: random.Random, in_incident: bool) -> Iterator[Request]:
    """In calm, 1% of any tenant's requests fail and 0.5% are slow."""

    def request(tenant: str, failing: float = 0.01, slow: float = 0.005) -> Request:
        seconds = 1.5 if chance.random() < slow else round(chance.expovariate(100), 4)
        return tenant, seconds, 500 if chance.random() < failing else 200

    weights = [1 / rank for rank in range(1, 501)]
    yield from (request(f"tenant-{n}") for n in chance.choices(range(500), weights, k=170))
    yield from (request(f"one-off-{chance.getrandbits(64)}", 0.3) for _ in range(80))
    yield from (request("surging") for _ in range(62 if in_incident else 2))
    if chance.random() < 17 / 60:
        yield request("failing", failing=12 / 17) if in_incident else request("failing")
    if chance.random() < 17 / 60:
        yield request("slow", slow=12 / 17) if in_incident else request("slow")


@contextlib.contextmanager
def _servers(folder: Path) -> Iterator[tuple[int, int]]:
    """The ports of the application and of Prometheus."""
    app_port, port, every = free_port(), free_port(), f"{_SCRAPE_SECONDS}s"
    job = {"job_name": "shop", "static_configs": [{"targets": [f"127.0.0.1:{app_port}"]}]}
    settings = {
        "global": {"scrape_interval": every, "evaluation_interval": every},
        "rule_files": [str(ROOT / "docs/alerts.yml")],
        "scrape_configs": [job],
    }
    (folder / "settings").write_text(json.dumps(settings))
    gunicorn = f"gunicorn --bind 127.0.0.1:{app_port} --workers 2 --threads 16 --no-control-socket"
    prometheus = [
        find_program("prometheus"),
        f"--web.listen-address=127.0.0.1:{port}",
        f"--config.file={folder}/settings",
        f"--storage.tsdb.path={folder}/series",
        "--log.level=warn",
    ]
    application = [sys.executable, "-m", *gunicorn.split(), "stress.incident_app:app"]
    with serving(application, app_port, FOLDER=f"{folder}/tenants"), serving(prometheus, port):
        wait_until(lambda: get(port, "/-/ready").status == 200)
        yield app_port, port


def _ask(port: int, path: str) -> dict:
    return json.loads(get(port, f"/api/v1/{path}").body)["data"]


def main() -> int:
    chance, fired, responses = random.Random(0), dict[tuple[str, str], float](), []
    with (
        tempfile.TemporaryDirectory() as folder,
        _servers(Path(folder)) as (app_port, port),
        ThreadPoolExecutor(48) as clients,
    ):
        incident_at = time.monotonic() + _CALM_SECONDS
        for second in range(-_CALM_SECONDS, _INCIDENT_SECONDS):
            time.sleep(max(0, incident_at + second - time.monotonic()))
            for alert in _ask(port, "alerts")["alerts"]:
                if alert["state"] == "firing":
                    name = alert["labels"]["alertname"], alert["labels"]["key"]
                    fired.setdefault(name, time.monotonic() - incident_at)
            responses += [
                clients.submit(
                    lambda *to, **key: get(*to, **key).status,
                    app_port,
                    f"/{seconds:f}/{status}",
                    Tenant=tenant,
                )
                for tenant, seconds, status in one_second(chance, second >= 0)
            ]
        keys = _ask(port, "label/key/values")
        statuses = [response.result() for response in responses]
    for (alert, tenant), seconds in fired.items():
        print(f"{alert} named {tenant!r} after {seconds:.0f} s")
    one_offs = sum(key.startswith("one-off") for key in keys)
    print(f"{len(statuses):,} requests; {len(keys)} keys ever had a series, {one_offs} one-off")
    return int(fired.keys() != _EXPECTED or min(fired.values()) < 0 or one_offs > 0)


if __name__ == "__main__":
    sys.exit(main())
