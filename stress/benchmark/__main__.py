"""Measures the library beside its peers, and prints Markdown tables. Needs the bench extra."""

import argparse
import importlib
from pathlib import Path

from .. import streams
from . import plots
from .contenders import IS_FREE_THREADED

# Each is a module and a function in it. They are imported late: not every Python has each peer.
_WITH_THE_GIL = """
    top_keys.recommended calls.single calls.increments calls.kinds_of_key calls.replaced_clocks
    batches.batches batches.saved_sizes batches.scale batches.memory
    threads.parallel_batches threads.latency processes.processes web.middleware
    limiters.rate_limits limiters.storages limiters.flood limiters.capacity limiters.rotations
    limiters.fleet_limits waiters.waiters upkeep.upkeep release.release wheels.wheels
    command.tally command.tally_tables command.tally_memory columns.columns accuracy.accuracy
    top_keys.top_keys long_windows.new_keys long_windows.listing
    questions.risers questions.noise questions.questions
    request_stats.recording request_stats.scrapes request_stats.stats_in_a_flood
"""
_WITHOUT = """
    calls.increments cores.two_cores cores.readers cores.contention cores.many_threads
    cores.more_cores
"""
_ON_TRACES = """
    recommended accuracy top_keys risers noise questions recording scrapes stats_in_a_flood
""".split()  # noqa: SIM905


def _modules_by_section(listed: str) -> dict[str, str]:
    return {name.split(".")[1]: name.split(".")[0] for name in listed.split()}


def main() -> None:
    names = _modules_by_section(_WITH_THE_GIL + _WITHOUT)
    parser = argparse.ArgumentParser(prog="python -m stress.benchmark", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"any of {', '.join(names)} (default: all that suit this Python)",
    )
    parser.add_argument(
        "--trace",
        action="append",
        default=[],
        metavar="PATH",
        help=f"for {', '.join(_ON_TRACES)}; may be repeated",
    )
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="where to draw the figures")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(names):
        parser.error(f"no section is called {min(unknown)!r}")
    try:
        traces = {Path(path).name.partition(".")[0]: streams.trace(path) for path in options.trace}
    except argparse.ArgumentTypeError as error:
        parser.error(str(error))
    plots.folder = options.plots
    usual = _modules_by_section(_WITHOUT if IS_FREE_THREADED else _WITH_THE_GIL)
    for name in options.sections or usual:
        section = getattr(importlib.import_module(f".{names[name]}", __package__), name)
        if name in _ON_TRACES:
            section(traces or {"Zipf": streams.zipf(300_000)})
        else:
            section()


if __name__ == "__main__":
    main()
