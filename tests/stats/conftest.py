import itertools

import pytest

from concurrent_cms import LockedSketch, RequestStats
from concurrent_cms._api import request_stats


@pytest.fixture(params=["native", "locked", "shared"])
def stats_of(request, clock, tmp_path, monkeypatch):
    """Makes a small table, whose clock is 10 s into a slice of 30."""
    if request.param == "locked":
        monkeypatch.setattr(request_stats, "CountMinSketch", LockedSketch)
    folders = (tmp_path / f"stats-{number}" for number in itertools.count())

    def stats_of(*window, **options):
        shared = next(folders) if request.param == "shared" else None
        return RequestStats(*window, **{"memory": 2**20, "clock": clock, **options}, shared=shared)

    return stats_of


@pytest.fixture
def stats(stats_of):
    with stats_of() as opened:
        yield opened
