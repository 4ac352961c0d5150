"""Runs the live view in tmux, and paints what that terminal shows. Needs the bench extra."""

import argparse
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont

from .streams import zipf
from .support import wait_until

_COLUMNS, _ROWS, _LINES = 92, 13, 250_000
_FONT_SIZE, _ROW_HEIGHT, _MARGIN = 20, 28, 20
_BACKGROUND, _INK = "#1d2127", "#d5dae1"


def capture(folder: Path) -> list[str]:
    log = folder / "access.log"
    log.write_text("".join(f"10.{client.partition('.')[2]} GET /\n" for client in zipf(_LINES)))
    command = (
        f"tail -n +1 -f {shlex.quote(str(log))} | {shlex.quote(sys.executable)} "
        "-m concurrent_cms tally --field 1 --window 60 --watch"
    )

    def tmux(*arguments: str) -> str:
        own_server = ["tmux", "-u", "-f", "/dev/null", "-S", str(folder / "socket")]
        return subprocess.check_output([*own_server, *arguments], encoding="utf-8")

    tmux("new-session", "-d", "-x", str(_COLUMNS), "-y", str(_ROWS), command)
    try:
        wait_until(lambda: f"{_LINES:,} lines" in tmux("capture-pane", "-p"))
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
    parser.add_argument("output", type=Path, metavar="PNG")
    output = parser.parse_args().output
    with tempfile.TemporaryDirectory() as folder:
        paint(capture(Path(folder))).quantize(32).save(output, optimize=True)


if __name__ == "__main__":
    main()
