"""Compiles the C core against the headers of the BSDs, which have no wheel.

That shows only that its calls exist there. Zig's compiler comes with those headers.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from .. import builds

_TARGETS = "x86_64-freebsd", "x86_64-netbsd", "x86_64-openbsd"
_FLAGS = "-std=c11", "-O0", "-g0", "-Wall", "-Wextra", "-Werror", "-pthread", "-shared", "-fPIC"


def main() -> int:
    core, failed = sorted((builds.ROOT / builds.ENGINES).glob("native/core/**/*.c")), False
    with tempfile.TemporaryDirectory() as scratch:
        for target in _TARGETS:
            compiler = sys.executable, "-m", "ziglang", "cc", "-target", target
            status = subprocess.call([*compiler, *_FLAGS, *core, "-o", Path(scratch, "core")])
            print(f"{target}: {'FAILED' if status else 'compiles cleanly'}", flush=True)
            failed |= bool(status)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
