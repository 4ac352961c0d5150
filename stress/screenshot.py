"""Runs a live view in tmux, and paints what that terminal shows. Needs the bench extra."""

import argparse
import random
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont

from concurrent_cms import RequestStats

from .incident import one_second
from .streams import zipf
from .support import Clock, wait_until

_COLUMNS, _ROWS, _LINES = 92, 13, 250_000
_PROGRAM = f"{shlex.quote(sys.executable)} -m concurrent_cms"
_FONT_SIZE, _ROW_HEIGHT, _MARGIN = 20, 28, 20
_BACKGROUND, _INK = "#1d2127", "#d5dae1"


def _tally(folder: Path) -> tuple[str, str, str]:
    """A command, a key to press, and what the screen then shows."""
    log = folder / "access.log"
    log.write_text("".join(f"10.{client.partition('.')[2]} GET /\n" for client in zipf(_LINES)))
    command = f"tail -n +1 -f {shlex.quote(str(log))} | {_PROGRAM} tally --field 1 --window 60"
    return f"{command} --watch", "", f"{_LINES:,} lines"


def _stats(folder: Path) -> tuple[str, str, str]:
    """The last five minutes of the staged incident, whose final one goes wrong."""
    chance, clock = random.Random(0), Clock()
    with RequestStats(shared=folder / "tenants", clock=clock) as stats:
        for second in range(-240, 60):
            clock.now += 1
            for tenant, seconds, status in one_second(chance, second >= 0):
                stats.record(tenant, seconds, error=status >= 500)
    command = f"{_PROGRAM} top {shlex.quote(str(folder / 'tenants'))} --last 60 --above-noise"
    return f"{command} --watch", "e", "ERRORS"


_VIEWS = {"tally": _tally, "stats": _stats}


def capture(folder: Path, view: str) -> list[str]:
    command, key, awaited = _VIEWS[view](folder)

    def tmux(*arguments: str) -> str:
        own_server = ["tmux", "-u", "-f", "/dev/null", "-S", str(folder / "socket")]
        return subprocess.check_output([*own_server, *arguments], encoding="utf-8")

    tmux("new-session", "-d", "-x", str(_COLUMNS), "-y", str(_ROWS), command)
    try:
        wait_until(lambda: tmux("capture-pane", "-p").strip())
        tmux("send-keys", "-l", key)
        wait_until(lambda: awaited in tmux("capture-pane", "-p"))
        return tmux("capture-pane", "-p").rstrip().splitlines()
    finally:
        tmux("kill-server")


def paint(lines: list[str]) -> Image.Image:
    font = ImageFont.truetype(findfont("DejaVu Sans Mono"), _FONT_SIZE)
    cell = round(font.getlength("0"))
    size = _COLUMNS * cell + 2 * _MARGIN, len(lines) * _ROW_HEIGHT + 2 * _MARGIN
    picture = Image.new("RGB", size, _BACKGROUND)
    pen = ImageDraw.Draw(picture)
    for row, line in enumerate(lines):
        for column, char in enumerate(line):
            pen.text((_MARGIN + column * cell, _MARGIN + row * _ROW_HEIGHT), char, _INK, font)
    return picture


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m stress.screenshot", description=__doc__)
    parser.add_argument("view", choices=_VIEWS)
    parser.add_argument("output", type=Path, metavar="PNG")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        paint(capture(Path(folder), options.view)).quantize(32).save(options.output, optimize=True)


if __name__ == "__main__":
    main()
