"""A function for each subcommand. Their docstrings are printed as the help."""

import ast
import contextlib
import json
import os
from argparse import Namespace
from collections.abc import Callable

from .._api.readable import options_of
from .._model.errors import SketchError
from .._model.text import as_text
from .._system.cli import console
from . import merging, sources, terminal, views
from .stats_view import StatsView
from .tallying import Tally

Command = Callable[[Namespace], None]


def tally(options: Namespace) -> None:
    """Count the lines of files or of standard input, in fixed memory, and list the top keys."""
    options.inputs = console.expand_wildcards(options.inputs)
    counted = Tally(options)
    if options.output is not None:
        sources.check_output(options.output)  # now, and not after an hour of counting

    has_reported = False

    def finish() -> None:
        nonlocal has_reported
        try:
            if options.output is not None:
                counted.sketch.save(options.output)
        finally:
            if not has_reported:
                report = counted.report()
                if options.watch and not options.json and terminal.size():
                    terminal.draw([])
                has_reported = True
                print(report, flush=True)

    # Ctrl-C also kills the process that writes to our pipe. We may see the input end first, so the
    # interrupt can arrive during `finish` too.
    try:
        counted.count()
        finish()
    except KeyboardInterrupt:
        finish()
        raise


def info(options: Namespace) -> None:
    """Show a sketch's options and totals."""
    kind, sketch, _ = sources.read(options.file)
    facts = {"kind": kind, **options_of(sketch).must_match()}
    del facts["seed"], facts["distinct"]
    facts |= {
        "slices": sketch.slices,
        "epsilon": sketch.epsilon,
        "delta": sketch.delta,
        "total_count": sketch.total_count,
        "error_bound": sketch.error_bound,
        "false_positive_rate": sketch.false_positive_rate(),
    }
    if sketch.distinct:
        facts |= {"distinct": True, "distinct_count": sketch.distinct_count}
    if options.json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        print(f"{name:<20} {f'{value:.6g}' if isinstance(value, float) else value}")


def top(options: Namespace) -> None:
    """List the heaviest keys, a limiter's admitted and refused ones, or a RequestStats' table."""
    if sources.of_request_stats(options.file):
        view = StatsView(options)
        _once_or_live(view.show, options, view.on_key)
        return
    paths = sources.of_limiter(options.file) or {"": options.file}
    if options.by:
        raise SketchError(f"--by needs the folder of a RequestStats, and {options.file!r} is not")

    def show() -> None:
        readings = {title: _reading(path, options) for title, path in paths.items()}
        if options.json:
            records = {title: views.records(one.listed) for title, one in readings.items()}
            print(json.dumps(records.get("", records)))
        elif options.watch:
            views.show(
                [
                    views.Panel(one.facts(title or "events"), one.listed)
                    for title, one in readings.items()
                ]
            )
        else:
            for title, one in readings.items():
                print(f"{title}:\n" * bool(title), end="")
                views.print_list(one.listed)

    _once_or_live(show, options, lambda _: False)


def _once_or_live(
    show: Callable[[], None], options: Namespace, on_key: Callable[[str], bool]
) -> None:
    if options.watch:
        with terminal.keyboard() as keys, contextlib.suppress(terminal.Quit):
            terminal.Refresher(show, options.interval, keys, on_key).wait()
    else:
        show()


def _reading(path: str, options: Namespace) -> views.Reading:
    sketch = sources.read(path).sketch
    if not sketch.top_size:
        raise SketchError(f"{path!r} keeps no top keys: it was made without top=k")
    return views.Reading.of(sketch, views.question_for(sketch, options))


def count(options: Namespace) -> None:
    """Estimate how often keys were seen."""
    sketch = sources.read(options.file).sketch
    counts = []
    for argument in options.keys:
        try:
            key = ast.literal_eval(argument) if options.literal else os.fsencode(argument)
            counts.append(views.Entry(as_text(key), sketch.count(key)))
        except (ValueError, TypeError, SyntaxError, RecursionError):
            raise SketchError(
                f"{argument!r} is not a literal key, such as 42, 'text', b'\\xff' or ('a', 1)"
            ) from None
    if options.json:
        print(json.dumps(views.records(counts)))
    else:
        views.print_list(counts)


def merge(options: Namespace) -> None:
    """Save the sum of several sketches."""
    total, warning = merging.sum_of(console.expand_wildcards(options.files))
    sources.check_output(options.output)
    total.save(options.output)
    if warning:
        terminal.warn(warning)
