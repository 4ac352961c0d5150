"""The storage reads the wall clock, so these take a period that is long, or else wait."""

import asyncio
import inspect
import itertools
import time

import flask
import flask_limiter.commands
import limits
import pytest
from limits.errors import ConfigurationError

import concurrent_cms.integrations.limits  # noqa: F401
from concurrent_cms._system import process
from stress.support import fork, in_threads, succeeds

STRATEGIES = limits.strategies.STRATEGIES
DECADES = "/20 years"  # so that no window ends during a test


class Limiter:
    """A strategy, with its async methods made plain."""

    def __init__(self, address, strategy):
        self.storage = limits.storage.storage_from_string(f"{address}?memory=200000")
        kinds = limits.aio.strategies.STRATEGIES if address.startswith("async") else STRATEGIES
        self.strategy = kinds[strategy](self.storage)

    def __getattr__(self, name):
        def call(*arguments, **options):
            owner = self.strategy if hasattr(self.strategy, name) else self.storage
            result = getattr(owner, name)(*arguments, **options)
            return asyncio.run(result) if inspect.iscoroutine(result) else result

        return call


@pytest.fixture(params=STRATEGIES)
def strategy(request):
    return request.param


@pytest.fixture(params=["cms://", "async+cms://", "cms://{}", "async+cms://{}"])
def limiter(request, strategy, path):
    return Limiter(request.param.format(path), strategy)


def test_it_answers_as_the_memory_storage_does(limiter, strategy):
    reference = STRATEGIES[strategy](limits.storage.MemoryStorage())
    rules = limits.parse(f"5{DECADES}"), limits.parse("3/21 years")
    for key, cost in ("a", 1), ("b/2/day", 2), ("a", 3), ("a", 2), ("a", 1), ("c", 6), ("c", 1):
        for rule in rules:
            for method in "test", "hit":
                ours, theirs = (getattr(one, method) for one in (limiter, reference))
                assert ours(rule, key, cost=cost) == theirs(rule, key, cost=cost)
            ours, theirs = (one.get_window_stats(rule, key) for one in (limiter, reference))
            assert ours.remaining == theirs.remaining


def test_reset_times_are_true(strategy):
    limiter, rule = Limiter("cms://", strategy), limits.parse("2/second")
    wall_time = process.wall_time
    assert limiter.get_window_stats(rule, "key").reset_time == pytest.approx(time.time(), abs=0.5)
    while True:
        if not limiter.hit(rule, "key"):
            reset_time, remaining = limiter.get_window_stats(rule, "key")
            if not remaining:  # or else a window has just ended
                break
    while (passed := limiter.test(rule, "key"), now := wall_time()) and now < reset_time - 0.001:
        assert not passed
        time.sleep(0.01)
    time.sleep(0.01)
    assert limiter.hit(rule, "key")


def test_one_key_can_be_cleared_or_all(limiter):
    rule, longer = limits.parse(f"2{DECADES}"), limits.parse("1/21 years")
    assert limiter.check()
    assert all([limiter.hit(rule, "other", cost=2), limiter.hit(longer, "key")])
    for _ in range(3):
        assert [limiter.hit(rule, "key") for _ in range(3)] == [True, True, False]
        limiter.clear(rule, "key")
        assert limiter.get_window_stats(rule, "key").remaining == 2
    assert not any([limiter.test(rule, "other"), limiter.test(longer, "key")])
    limiter.reset()
    assert [limiter.hit(rule, "key") for _ in range(3)] == [True, True, False]


@pytest.mark.posix
def test_a_worker_clears_a_period_that_only_others_have_opened(strategy, path):
    rule, first = limits.parse(f"1{DECADES}"), Limiter(f"cms://{path}", strategy)
    assert first.hit(rule, "key")
    assert succeeds(fork(lambda: Limiter(f"cms://{path}", strategy).clear(rule, "key")))
    assert (first.hit(rule, "key"), len(list(path.iterdir()))) == (True, 1)


@pytest.mark.posix
def test_workers_share_a_folder(strategy, path):
    rule = limits.parse(f"100{DECADES}")
    assert succeeds(fork(lambda: Limiter(f"cms://{path}", strategy).hit(rule, "key", cost=40)))
    assert Limiter(f"cms://{path}", strategy).get_window_stats(rule, "key").remaining == 60
    Limiter(f"cms://{path}", strategy).reset()  # which has opened no period itself
    assert Limiter(f"cms://{path}", strategy).get_window_stats(rule, "key").remaining == 100


@pytest.mark.usefixtures("eager_switching")
def test_threads_get_exactly_the_limit(strategy):
    limiter, rule = Limiter("cms://", strategy).strategy, limits.parse(f"2000{DECADES}")
    assert sum(in_threads(8, lambda _: sum(limiter.hit(rule, "k") for _ in range(500)))) == 2000


def test_a_crowded_storage_warns(strategy, caplog):
    limiter, rule = Limiter("cms://", strategy).strategy, limits.parse(f"5{DECADES}")
    for key in range(30_000):
        limiter.hit(rule, str(key))
    (warning,) = caplog.messages
    assert "memory=" in warning


@pytest.mark.parametrize(
    "address", ["cms://relative/folder", "cms://?memory=10", "cms://?memory=lots", "cms://?size=1"]
)
def test_a_bad_address_is_refused_at_once(address):
    with pytest.raises(ConfigurationError, match="memory"):
        limits.storage.storage_from_string(address)


@pytest.mark.parametrize("mode", ["9", "rw", "1000"])
def test_a_bad_mode_is_refused_at_once(mode):
    with pytest.raises(ConfigurationError, match="mode must be"):
        limits.storage.storage_from_string(f"cms://?mode={mode}")


def test_options_that_it_does_not_know_get_one_warning(caplog):
    limits.storage.storage_from_string("cms://", memory=2**16, wrap_exceptions=True)
    limits.storage.storage_from_string("cms://", memroy=2**16, password="secret")
    (warning,) = caplog.messages
    assert ("memroy, password" in warning, "secret" in warning) == (True, False)


def test_a_fractional_cost_is_rounded_up(limiter):
    rule = limits.parse(f"11{DECADES}")
    assert [limiter.hit(rule, "key", cost=cost) for cost in (2.0, 7.5)] == [True, True]
    assert limiter.get_window_stats(rule, "key").remaining == 1


@pytest.mark.parametrize("command", ["config", "limits"])
def test_flask_limiters_commands_work(path, command):
    app = flask.Flask(__name__)
    app.limiter = flask_limiter.Limiter(str, app=app, storage_uri=f"cms://{path}")
    result = app.test_cli_runner().invoke(
        flask_limiter.commands.cli, [command], catch_exceptions=False
    )
    assert (result.exit_code, "SketchStorage" in result.output) == (0, command == "config")


@pytest.mark.parametrize("reading", range(2))
def test_a_hit_that_a_new_window_overtakes_is_judged_again(monkeypatch, clock, reading):
    """As the hit reads the clock, another takes the last room and the window ends."""
    limiter, rule = Limiter("cms://", "sliding-window-counter"), limits.parse("5/minute")
    readings, passed, clock.now = itertools.count(), [], 630

    def overtaken():
        if next(readings) == reading:
            passed.append(limiter.hit(rule, "key"))
            clock.now = 660
        return clock.now

    monkeypatch.setattr(time, "time", clock)
    assert limiter.hit(rule, "key", cost=4)
    monkeypatch.setattr(time, "time", overtaken)
    assert [limiter.hit(rule, "key"), *passed] == [False, True]
