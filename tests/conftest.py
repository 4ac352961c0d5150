import functools
import gc
import itertools
import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from concurrent_cms import CountMinSketch, LockedSketch
from stress import builds, downloads
from stress.loopback import free_port
from stress.support import Clock

_EVERY_PROFILE = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=60, derandomize=True, **_EVERY_PROFILE)
settings.register_profile("long", max_examples=2000, **_EVERY_PROFILE)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

# Nothing in these can run on the other kind of system.
collect_ignore = (
    [
        *(f"sharing/test_{name}.py" for name in ("neighbours", "users", "without_linux")),
        "stats/test_under_servers.py",
    ]
    if sys.platform == "win32"
    else ["windows"]
)


def pytest_runtest_setup(item):
    if sys.platform == "win32" and item.get_closest_marker("posix"):
        pytest.skip("it needs POSIX")


def pytest_sessionstart(session):
    try:
        import concurrent_cms._engines.native._core  # noqa: F401
    except ImportError as error:
        raise pytest.UsageError(f"no C extension ({error}): run `pip install -e .`") from None
    if not hasattr(session.config, "workerinput"):  # once, before xdist starts its workers
        builds.compile_python(builds.ROOT)


def pytest_collection_finish():
    """Otherwise every full collection walks all the libraries that the tests have imported."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def built_once(tmp_path_factory):
    """`built_once(name, make)` is a folder that `make` fills, in the first worker to ask."""
    own = tmp_path_factory.getbasetemp()
    of_all_workers = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    return functools.partial(downloads.cached, cache=of_all_workers / "builds")


@pytest.fixture(params=[CountMinSketch, LockedSketch], ids=["native", "locked"])
def Sketch(request):
    return request.param


@pytest.fixture(params=["native", "locked", "shared"])
def anywhere(request, tmp_path):
    """Makes sketches on either engine, or each in a shared file of its own."""
    if request.param != "shared":
        return CountMinSketch if request.param == "native" else LockedSketch
    paths = (tmp_path / f"shared-{number}" for number in itertools.count())
    return lambda *size, **options: CountMinSketch(*size, shared=next(paths), **options)


@pytest.fixture(params=[1, 2], ids=["version1", "version2"])
def version(request):
    return request.param


@pytest.fixture
def make(version):
    """`CountMinSketch`, in each version of the formats."""
    return functools.partial(CountMinSketch, **({"counter_bits": "auto"} if version == 2 else {}))


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sketch"


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def eager_switching():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)
