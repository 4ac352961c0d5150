"""Timing contenders in interleaved rounds, so that a slow moment falls on all of them."""

import multiprocessing
import random
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, TypeVar

ROUNDS = 31

Name = TypeVar("Name")
Result = TypeVar("Result")


class Job(NamedTuple):
    run: Callable[[], object]
    keys: int
    times_itself: bool = False  # `run` then returns nanoseconds


def looping(sketch: object, statement: str, keys: Sequence[object]) -> Job:
    """Runs `statement` for each `key` as a user would: on a module's global, with no wrapper."""
    scope: dict[str, Any] = {"sketch": sketch}
    exec(f"def run(keys):\n for key in keys:\n  {statement}", scope)
    return Job(lambda: scope["run"](keys), len(keys))


def time_of(call: Callable[[], object]) -> int:
    start = time.perf_counter_ns()
    call()
    return time.perf_counter_ns() - start


def race(jobs: Mapping[Name, Job], rounds: int = ROUNDS) -> dict[Name, list[float]]:
    """Nanoseconds a key, for each job in each round. One round before them warms up."""
    times: dict[Name, list[float]] = {name: [] for name in jobs}
    chance = random.Random(0)  # a fixed order would give some a warmer cache than others
    for _ in range(rounds + 1):
        for name in chance.sample(list(jobs), len(jobs)):
            job, start = jobs[name], time.perf_counter_ns()
            result: Any = job.run()
            elapsed = result if job.times_itself else time.perf_counter_ns() - start
            times[name].append(elapsed / job.keys)
    return {name: series[1:] for name, series in times.items()}


def in_a_new_process(measure: Callable[..., Result], *arguments: object) -> Result:
    """For measuring memory: there, nothing from an earlier section is freed or reused."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, arguments)


def ratio(above: list[float], below: list[float]) -> float:
    """The ratio of the medians, so that it agrees with the figures that are printed beside it."""
    return statistics.median(above) / statistics.median(below)


def paired_ratio(above: list[float], below: list[float]) -> float:
    """The median of each round's own ratio, which can tell apart two builds a few percent apart."""
    return statistics.median(a / b for a, b in zip(above, below, strict=True))


def percentile(values: Iterable[float], percent: float) -> float:
    ordered = sorted(values)
    return ordered[int(len(ordered) * percent / 100)]


def figure(value: float) -> str:
    """Three digits at least, so that a ratio can be checked against its two figures."""
    return f"{value:,.0f}" if value >= 99.95 else f"{Decimal(f'{value:.3g}'):f}"


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(heads)} |\n|---|{'--:|' * (len(heads) - 1)}")
    for row in rows:
        print(f"| {' | '.join(figure(x) if isinstance(x, float) else str(x) for x in row)} |")


def compare(title: str, jobs: Mapping[str, Job], rounds: int = ROUNDS) -> None:
    """Print each job's time, and its ratio to the first job's."""
    times = race(jobs, rounds)
    first = next(iter(times.values()))
    rows = [(name, statistics.median(t), f"{ratio(t, first):.2f}") for name, t in times.items()]
    table([title, "ns", "Time ÷ first row's"], rows)
