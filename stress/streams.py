"""Keys to count: a trace file, or a seeded Zipf stream."""

import argparse
import itertools
import random
import sys
from array import array

DISTINCT_CLIENTS = 20_000


def zipf(length: int, distinct: int = DISTINCT_CLIENTS) -> list[str]:
    """IP addresses, the nth most common of which comes 1/n times as often as the first."""
    chance = random.Random(0)
    clients = [".".join(map(str, chance.randbytes(4))) for _ in range(distinct)]
    weights = list(itertools.accumulate(1 / rank for rank in range(1, distinct + 1)))
    return chance.choices(clients, cum_weights=weights, k=length)


def trace(path: str) -> list[str]:
    """An argparse type: an xz-compressed run of big-endian 32-bit integers."""
    import lzma  # here, since the Python that is built for musl lacks it

    try:
        with lzma.open(path) as file:
            numbers = array("i", file.read())
    except (OSError, EOFError, ValueError, lzma.LZMAError) as error:
        raise argparse.ArgumentTypeError(f"cannot read {path!r} as a trace: {error}") from None
    if not numbers:
        raise argparse.ArgumentTypeError(f"{path!r} holds no keys")
    if sys.byteorder == "little":
        numbers.byteswap()
    names = {number: f"/p/{number}" for number in set(numbers)}
    return [names[number] for number in numbers]


def add_trace_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trace",
        type=trace,
        metavar="PATH",
        help="xz-compressed big-endian 32-bit keys (default: a seeded Zipf stream)",
    )
