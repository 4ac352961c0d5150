"""Redis has no build for Windows, so `stress.platforms` starts one outside Wine."""

import os

import redis

from concurrent_cms.integrations.redis import RedisSketch
from stress.support import start, wait_until


def host(folder=None):
    client = redis.Redis.from_url(os.environ["REDIS_URL"], socket_keepalive=False)  # Wine lacks it
    return RedisSketch(client, "hits", 0.02, epsilon=0.01, top=2, shared=folder)


def count_and_stay(folder):
    sketch = host(folder)
    for _ in range(1000):
        sketch.increment("a")
    wait_until(lambda: False, 60)


def test_a_fleet_counts_exactly_though_a_machines_workers_are_killed(path):
    workers = [start(count_and_stay, path) for _ in range(2)]
    with host() as other_machine:
        wait_until(lambda: other_machine["a"] == 2000)
        for worker in workers:
            worker.kill()
            worker.join()
        with host(path) as successor:
            assert successor.add("a", 5) == 2005
            wait_until(lambda: other_machine["a"] > 2000)
        other_machine.sync()
        assert other_machine.top() == [("a", 2005)]
