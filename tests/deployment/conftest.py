import pathlib
import shlex
import sys
from typing import NamedTuple

import pytest
from redis import Redis

from concurrent_cms import CountMinSketch
from concurrent_cms.integrations.redis import RedisSketch
from stress.loopback import free_port, redis_server, serving


class Kept(NamedTuple):
    reported: int
    private: int


class Site:
    """A Redis and a folder for counted.py."""

    def __init__(self, folder, port):
        self.folder, self.port, self.redis_port = folder, port, free_port()
        self.client = Redis("127.0.0.1", self.redis_port)

    def serving(self, line, *, listens=True, **environment):
        program, *arguments = shlex.split(
            line.format(port=self.port, app="tests.deployment.counted")
        )
        return serving(
            [str(pathlib.Path(sys.executable).with_name(program)), *arguments],
            self.port if listens else self.redis_port,
            FOLDER=str(self.folder),
            REDIS_PORT=str(self.redis_port),
            **environment,
        )

    def jobs_done(self):
        return (self.folder / "done").stat().st_size if (self.folder / "done").exists() else 0

    def in_redis(self, name, **options):
        with RedisSketch(self.client, name, 3600, **options) as sketch:
            sketch.sync()
            return sketch["key"]

    def kept(self):
        with CountMinSketch.attach(self.folder / "reported") as reported:
            return Kept(reported["key"], self.in_redis("private", window=600))

    def kept_by_the_folder(self):
        self.in_redis("shared", shared=self.folder / "fleet")
        return self.in_redis("shared")


@pytest.fixture
def site(tmp_path, port):
    site = Site(tmp_path, port)
    with redis_server(site.redis_port, tmp_path), site.client:
        yield site
