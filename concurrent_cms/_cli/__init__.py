"""The `concurrent-cms` command: its arguments, and how it fails."""

import argparse
import io
import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .. import __version__
from .._model.errors import SketchError
from .._model.options import MAX_TOP
from .._model.row import MEASURES
from .._model.text import printable
from .._system.cli import console
from . import commands, formats, lines, values
from .amounts import MOST_PLACES

_NAME = "concurrent-cms"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{_NAME}: {printable(message)} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=_NAME, description="Count the lines of files, and look into saved and shared sketches."
    )
    parser.add_argument("--version", action="version", version=f"{_NAME} {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: commands.Command) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(run.__name__, help=run.__doc__, description=run.__doc__)
        subparser.set_defaults(run=run)
        return subparser

    _add_tally_arguments(command(commands.tally))
    info, top, count = map(command, (commands.info, commands.top, commands.count))
    for reader in info, top, count:
        reader.add_argument("file", metavar="FILE")
        reader.add_argument("--json", action="store_true", help="print JSON")
    _add_view_arguments(top, values.how_many)
    top.add_argument(
        "--by", choices=MEASURES, help="what to sort a RequestStats' table by (default: requests)"
    )
    count.add_argument("keys", nargs="+", metavar="KEY")
    count.add_argument(
        "--literal",
        action="store_true",
        help="read each KEY as a Python literal, such as 42 or ('a', 1)",
    )
    merge = command(commands.merge)
    merge.add_argument("files", nargs="+", metavar="FILE")
    merge.add_argument("-o", "--output", required=True, help="the saved sketch to write")
    return parser


def _add_tally_arguments(tally: argparse.ArgumentParser) -> None:
    tally.add_argument(
        "inputs",
        nargs="*",
        default=[lines.STANDARD_INPUT],
        metavar="INPUT",
        help="a text file, which may be compressed, or - for standard input (the default)",
    )
    key = tally.add_mutually_exclusive_group()
    fields: dict[str, Any] = {
        "dest": "keys",
        "type": values.fields,
        "action": "extend",
        "default": [],
    }
    key.add_argument(
        "--field",
        metavar="A,B",
        help="count these fields: names, or numbers from 1, or from the end if negative",
        **fields,
    )
    key.add_argument(
        "--match",
        dest="patterns",
        type=values.pattern,
        action="append",
        default=[],
        metavar="REGEX",
        help="count the groups of each line's first match, or else all of that match",
    )
    tally.add_argument(
        "--where",
        type=values.condition,
        action="append",
        default=[],
        metavar="FIELD=TEXT",
        help="count only these records; also FIELD!=TEXT, FIELD~REGEX and FIELD!~REGEX",
    )
    tally.add_argument("--sum", type=values.field, metavar="FIELD", help="add this in place of 1")
    tally.add_argument(
        "--decimals",
        type=values.whole_number(0, MOST_PLACES),
        metavar="N",
        help="sum to this many decimal places (default: as many as the input has)",
    )
    tally.add_argument(
        "--decimal-mark",
        choices=[".", ","],
        metavar="MARK",
        help="a point or a comma, to settle whether 1.234 and 1,234 are thousands",
    )
    tally.add_argument("--format", choices=formats.FORMATS, help="where the input does not show it")
    tally.add_argument(
        "--header", action="store_true", help="with numbered fields, do not count the first row"
    )
    # Scripts may use these abbreviations, which the options above would make ambiguous.
    tally.add_argument("--f", help=argparse.SUPPRESS, **fields)
    tally.add_argument("--h", "--he", action="help", help=argparse.SUPPRESS)
    tally.add_argument("--json", action="store_true", help="print JSON")
    _add_view_arguments(tally, values.whole_number(0, MAX_TOP))
    tally.add_argument(
        "--window",
        type=values.seconds,
        metavar="SECONDS",
        help="count only the lines that arrived this recently",
    )
    tally.add_argument(
        "--memory",
        type=values.size,
        default="16M",
        metavar="SIZE",
        help="for the counters; more gives closer counts (default: 16M)",
    )
    tally.add_argument("-o", "--output", metavar="FILE", help="save the sketch, with its top keys")


def _add_view_arguments(command: argparse.ArgumentParser, how_many: Callable[[str], int]) -> None:
    command.add_argument("-n", type=how_many, default=20, help="how many keys (default: 20)")
    for flag, meaning in {
        "--last": "only this much of the window",
        "--rising": "list the keys that gained most in this time, against the rest of the window",
    }.items():
        command.add_argument(flag, type=values.seconds, metavar="SECONDS", help=meaning)
    command.add_argument(
        "--above-noise",
        action="store_true",
        help="leave out keys whose counts may be mostly other keys'",
    )
    command.add_argument("--watch", action="store_true", help="keep a live view until q or Ctrl-C")
    command.add_argument(
        "--interval",
        type=values.seconds,
        default=1.0,
        metavar="SECONDS",
        help="between views (default: 1)",
    )


def main(arguments: Sequence[str] | None = None) -> int:
    console.prepare_output()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _parser()
    options = parser.parse_args(
        _with_negatives_joined(sys.argv[1:] if arguments is None else arguments)
    )
    if options.run is commands.tally and not options.window and (options.last or options.rising):
        parser.error("tally needs --window for --last and --rising")
    has_no_sum = options.run is commands.tally and options.sum is None
    if has_no_sum and (options.decimals is not None or options.decimal_mark):
        parser.error("tally needs --sum for --decimals and --decimal-mark")
    try:
        options.run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except (SketchError, OSError, MemoryError) as error:
        if console.is_closed_pipe(error):
            # Redirect the output, or Python's flush at exit would report the closed pipe too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        print(f"{_NAME}: {printable(_explained(error))}", file=sys.stderr)
        return 1
    return 0


def _with_negatives_joined(arguments: Sequence[str]) -> list[str]:
    """Turn `--field -2,-1` into `--field=-2,-1`, or `argparse` takes the value for an option."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] in (["--field"], ["--where"]) and re.match(r"-\d", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename2 or error.filename!r}: {error.strerror}"
    return str(error) or "out of memory"
