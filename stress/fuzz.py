"""Coverage-guided fuzzing of the readers of saved bytes and of shared files, with Atheris.

The extension is built anew with coverage counters, AddressSanitizer and UBSan. This needs clang.
"""

import argparse
import contextlib
import importlib.util
import os
import struct
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

from . import builds

_HEADER = 76


def with_checksums(data: bytes | bytearray, *, body: bool = True) -> bytes:
    """Mend the size and the checksums, so that a change reaches the code behind them."""
    if len(data) < _HEADER + 4:
        return bytes(data)
    mended = bytearray(data)
    struct.pack_into("<Q", mended, 64, len(mended))
    struct.pack_into("<I", mended, 72, zlib.crc32(mended[:72]))
    if body:
        struct.pack_into("<I", mended, len(mended) - 4, zlib.crc32(mended[_HEADER:-4]))
    return bytes(mended)


def exercise(sketch: Any) -> list[object]:
    """Use all that was read. The answers should not depend on the engine."""
    keys = list(range(70))
    answers = [sketch.total_count, sketch.top_size and repr(sketch.top())]
    sketch.add_many(keys, [2**key for key in keys])
    answers += sketch.add("/login"), sketch.try_add(None, 5), sketch.bounds(1)
    sketch.merge(sketch)
    sketch.halve()
    return [*answers, sketch.count_many(keys), sketch.false_positive_rate(), sketch.to_bytes()]


def _fuzz(target: str, libfuzzer_arguments: list[str]) -> None:
    import atheris

    with atheris.instrument_imports(include=["concurrent_cms"]):
        import concurrent_cms as cms

    def clock() -> float:
        return 1_000_015.0

    def saved(data: bytes) -> None:
        with contextlib.suppress(cms.CorruptSketchError):
            cms.CountMinSketch.from_bytes(data)
        try:
            native = cms.CountMinSketch.from_bytes(with_checksums(data), clock=clock)
        except cms.CorruptSketchError:
            return
        locked = cms.LockedSketch.from_bytes(with_checksums(data), clock=clock)
        if native.window is None or native.window > 1:  # or the clock is out of its range
            assert exercise(native) == exercise(locked)

    def shared(data: bytes) -> None:
        contents, file = with_checksums(data, body=False), Path("fuzzed")
        file.write_bytes(contents)
        try:
            sketch = cms.CountMinSketch.attach(file, clock=clock)
        except cms.CorruptSketchError:
            assert file.read_bytes() == contents
        else:
            with sketch:
                exercise(sketch)

    atheris.Setup(["fuzz", *libfuzzer_arguments], {"saved": saved, "shared": shared}[target])
    atheris.Fuzz()


def _write_seeds(target: str, corpus: Path) -> None:
    from concurrent_cms import CountMinSketch

    shapes: list[dict[str, Any]] = [{}, {"top": 1, "hash": "fnv1a"}, {"top": 1, "window": 10}]
    for number, options in enumerate(shapes):
        file = corpus / str(number)
        sketch = CountMinSketch.from_dimensions(
            5,
            2,
            counter_bits=8 << number,
            slices=1,
            clock=lambda: 1_000_000.0,
            shared=file if target == "shared" else None,
            **options,
        )
        sketch.add_many(["a", b"\xff", -1, 0.5, (None, (True,)), "long" * 200])
        if target == "saved":
            sketch.save(file)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=["saved", "shared"])
    parser.add_argument("--seconds", type=int, default=120)
    options = parser.parse_args()
    atheris = importlib.util.find_spec("atheris")
    if atheris is None or atheris.origin is None:
        parser.error("this needs the stress extra: pip install -e '.[stress]'")
    flags = ["-fsanitize=address,undefined,fuzzer-no-link", "-fno-sanitize-recover=all"]
    with builds.variant(flags, compiler="clang") as folder, tempfile.TemporaryDirectory() as corpus:
        _write_seeds(options.target, Path(corpus))
        arguments = [
            corpus,
            f"-max_total_time={options.seconds}",
            f"-artifact_prefix={Path.cwd()}/",
        ]
        runtime = Path(atheris.origin).parent.parent / "asan_with_fuzzer.so"
        return subprocess.call(
            [
                sys.executable,
                "-c",
                f"import stress.fuzz as f; f._fuzz({options.target!r}, {arguments})",
            ],
            cwd=folder,
            env={**os.environ, "LD_PRELOAD": str(runtime), "ASAN_OPTIONS": "detect_leaks=0"},
        )


if __name__ == "__main__":
    sys.exit(main())
