"""Folders that root makes for a server's own user, and folders that two users share."""

import os
import pathlib
import pwd
import shutil
import stat
import sys
import tempfile

import limits
import pytest
from redis import Redis

import concurrent_cms.integrations.limits  # noqa: F401
from concurrent_cms import CountMinSketch, RateLimiter, Reporter, RequestStats
from concurrent_cms.integrations.redis import RedisSketch
from stress.loopback import get, redis_server, serving
from stress.support import fork, succeeds

from ..support import ROOT, run

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other users")

NOBODY = pwd.getpwnam("nobody")
GROUP, USERS = 54320, (54321, 54322)


@pytest.fixture
def home():
    """A folder of nobody's. Other users cannot get to `tmp_path`."""
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, NOBODY.pw_uid, NOBODY.pw_gid)
        yield pathlib.Path(folder)


@pytest.fixture
def common(home):
    os.chown(home, 0, GROUP)
    home.chmod(0o2770)
    return home


def as_user(uid, work):
    def as_them():
        os.setgroups([GROUP])
        os.setgid(uid)
        os.setuid(uid)
        os.umask(0o077)
        work()

    return fork(as_them)


def owners(folder):
    return {(path.lstat().st_uid, path.lstat().st_gid) for path in folder.rglob("*")}


def test_all_that_root_makes_goes_to_the_folders_owner(home, make, tmp_path, port):
    RateLimiter(1, memory=2**16, shared=home / "deep/limiter").hit("key")
    RequestStats(memory=2**16, shared=home / "stats").record("key")
    limits.storage.storage_from_string(f"cms://{home}/limits?memory=65536").incr("key", 60)
    with Reporter(make(shared=home / "file"), id, 60), redis_server(port, tmp_path):
        RedisSketch(Redis("127.0.0.1", port), "hits", shared=home / "fleet").close()
    assert owners(home) == {(NOBODY.pw_uid, NOBODY.pw_gid)}


def test_root_saves_over_a_file_without_taking_it(home):
    assert succeeds(as_user(NOBODY.pw_uid, lambda: CountMinSketch().save(home / "saved")))
    before = owners(home)
    CountMinSketch().save(home / "saved")
    assert owners(home) == before


def test_a_link_gives_nothing_away(home, tmp_path):
    (home / "link").symlink_to(tmp_path)
    os.lchown(home / "link", NOBODY.pw_uid, NOBODY.pw_gid)
    RateLimiter(1, memory=2**16, shared=home / "link")
    assert owners(tmp_path) | {(tmp_path.stat().st_uid, 0)} == {(0, 0)}


def test_a_worker_syncs_a_folder_that_root_opened(home, tmp_path, port):
    def work():
        sketch.add("key")
        sketch.sync()

    with (
        redis_server(port, tmp_path),
        RedisSketch(Redis("127.0.0.1", port), "hits", 3600, shared=home / "fleet") as sketch,
    ):
        assert succeeds(as_user(NOBODY.pw_uid, work))


@pytest.mark.unsanitized
def test_gunicorn_preloads_as_root_and_serves_as_nobody(home, port):
    (home / "settings").write_text('{"limit": 2, "per": 3600, "memory": 65536}')
    options = f"--bind 127.0.0.1:{port} --no-control-socket --preload --user nobody"
    command = [sys.executable, "-m", "gunicorn", *options.split()]
    with serving([*command, "tests.limiting.apps:with_flask_limiter()"], port, FOLDER=str(home)):
        assert [get(port).status for _ in range(3)] == [200, 200, 429]


@pytest.mark.parametrize("inside", ["sketch", "new/", "new/deeper/"])
@pytest.mark.parametrize("mode", [0o700, 0o755])
def test_a_refusal_names_the_path_its_owner_and_the_cure(home, inside, mode):
    (home / "roots").mkdir()
    CountMinSketch(shared=home / "roots/sketch").close()
    (home / "roots").chmod(mode)
    obstacle = home / ("roots/sketch" if (inside, mode) == ("sketch", 0o755) else "roots")

    def work():
        with pytest.raises(PermissionError, match=f"'{obstacle}' belongs to root.*chown -R nobody"):
            CountMinSketch(shared=f"{home}/roots/{inside}")

    assert succeeds(as_user(NOBODY.pw_uid, work))


def test_two_users_who_start_at_once_share_a_setgid_folder(common):
    def work():
        for number in range(40):
            os.write(gates[os.getuid() == USERS[0]][1], b".")
            os.read(gates[os.getuid() != USERS[0]][0], 1)
            RateLimiter(5, 10**9, memory=2**16, shared=common / f"{number}/a", mode=0o660).hit("k")

    gates = os.pipe(), os.pipe()
    assert all([*map(succeeds, [as_user(user, work) for user in USERS])])
    for descriptor in sum(gates, ()):
        os.close(descriptor)
    assert {gid for _, gid in owners(common)} == {GROUP}
    assert {stat.S_IMODE(path.stat().st_mode) for path in common.rglob("*")} == {0o660, 0o2770}
    assert {CountMinSketch.attach(path / "a/admitted")["k"] for path in common.iterdir()} == {2}


@pytest.mark.parametrize(("query", "options"), [("?mode=660", {}), ("", {"mode": 0o660})])
def test_two_users_share_a_limits_storage(common, query, options):
    def count():
        address = f"cms://{common}/limits{query}"
        return limits.storage.storage_from_string(address, memory=2**16, **options).incr("k", 10**9)

    assert all(succeeds(as_user(user, count)) for user in USERS)
    assert count() == 3


@pytest.mark.skipif(not shutil.which("setpriv"), reason="it drops the capability")
def test_root_needs_no_power_over_files_that_it_has_given_away(home):
    source = f"import concurrent_cms as c; c.RateLimiter(5, memory=2**16, shared='{home}/a')"
    run("setpriv", "--bounding-set=-fowner", sys.executable, "-c", source, cwd=ROOT)
