"""What incident.py serves. Each request says how long it is to take, and what its status is."""

import os
import time
from collections.abc import Iterable
from typing import Any

from prometheus_client import REGISTRY, make_wsgi_app

from concurrent_cms import RequestStats
from concurrent_cms.integrations.prometheus import SketchCollector
from concurrent_cms.integrations.wsgi import StatsMiddleware

tenants = RequestStats(shared=os.environ["FOLDER"])
REGISTRY.register(SketchCollector(tenants, "tenants", last=60, rising=60))
_metrics = make_wsgi_app()


def _answer(environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
    if environ["PATH_INFO"] == "/metrics":
        return _metrics(environ, start_response)
    _, seconds, status = environ["PATH_INFO"].split("/")
    time.sleep(float(seconds))
    start_response(f"{status} As Asked", [])
    return [b"served"]


app = StatsMiddleware(_answer, tenants, key=lambda environ: environ.get("HTTP_TENANT"))
