"""Coverage-guided fuzzing of the readers of saved bytes, shared files, refunds and logs.

It uses Atheris. The extension is built anew with coverage counters, AddressSanitizer and UBSan,
which needs clang.
"""

import argparse
import contextlib
import importlib.util
import itertools
import logging
import os
import shutil
import struct
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

from . import builds

_HEADER = 76
_GOLDEN_LIMITER = builds.ROOT / "tests/golden/v2-limiter"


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


def with_contents(header: bytes, contents: bytes) -> bytes:
    """Saved bytes of version 2 from what they hold, so that a change gets past the compression."""
    return with_checksums(header + zlib.compress(contents, 0) + bytes(4))


def contents_of(saved: bytes) -> bytes:
    return zlib.decompress(saved[_HEADER:])


def exercise(sketch: Any) -> list[object]:
    """Use all that was read. The answers should not depend on the engine."""
    keys = list(range(70))
    answers = [sketch.total_count, sketch.top_size and repr(sketch.top())]
    sketch.add_many(keys, [2**key for key in keys])
    answers += sketch.window and sketch.history(1), sketch.distinct and sketch.distinct_count
    answers += sketch.add("/login"), sketch.try_add(None, 5), sketch.bounds(1)
    sketch.merge(sketch)
    sketch.halve()
    return [*answers, sketch.count_many(keys), sketch.false_positive_rate(), sketch.to_bytes()]


def _fuzz(target: str, version: int, libfuzzer_arguments: list[str]) -> None:
    import atheris

    with atheris.instrument_imports(include=["concurrent_cms"]):
        import concurrent_cms as cms

        from . import fuzz_tally

    logging.disable()

    def clock() -> float:
        return 1_000_015.0

    def saved(data: bytes) -> None:
        with contextlib.suppress(cms.CorruptSketchError, MemoryError):
            cms.CountMinSketch.from_bytes(data)
            cms.CountMinSketch.from_bytes(with_checksums(data))
        mended = (
            with_checksums(data) if version == 1 else with_contents(data[:_HEADER], data[_HEADER:])
        )
        try:
            native = cms.CountMinSketch.from_bytes(mended, clock=clock)
            locked = cms.LockedSketch.from_bytes(mended, clock=clock)
        except (cms.CorruptSketchError, MemoryError):
            return
        # A sparse table may be vast, and a tiny window puts the clock out of its range.
        if native.nbytes < 2**18 and (native.window is None or native.window > 1):
            assert exercise(native) == exercise(locked)

    def shared(data: bytes) -> None:
        contents, file = with_checksums(data, body=False), Path("fuzzed")
        file.unlink(missing_ok=True)
        file.write_bytes(contents)
        try:
            sketch = cms.CountMinSketch.attach(file, clock=clock)
        except cms.CorruptSketchError:
            assert file.read_bytes() == contents
        else:
            with sketch:
                if sketch.window is None or sketch.window > 1:
                    exercise(sketch)

    def forgiven(data: bytes) -> None:
        """Whatever the table holds, calls end, and a key is forgiven no more than it has spent."""
        shutil.rmtree("limiter", ignore_errors=True)
        shutil.copytree(_GOLDEN_LIMITER, "limiter")
        (file,) = Path("limiter").rglob("*.forgiven")
        size, moment = file.stat().st_size, [clock()]
        file.write_bytes(
            data if len(data) % 16 == 1 else data.ljust(size, data[-1:] or b"0")[:size]
        )
        with (
            contextlib.suppress(cms.CorruptSketchError),
            cms.RateLimiter(10, memory=2**16, shared="limiter", clock=lambda: moment[0]) as limiter,
        ):
            for key in ["cleared", "refunded", "charged", *range(5)] * 2:
                assert 0 <= limiter.hit(key).remaining < 10
                limiter.refund(key), limiter.charge(key, 3), limiter.clear(key)
                moment[0] += 6

    targets = {"saved": saved, "shared": shared, "forgiven": forgiven, "tally": fuzz_tally.check}
    atheris.Setup(["fuzz", *libfuzzer_arguments], targets[target])
    atheris.Fuzz()


def _write_seeds(target: str, version: int, corpus: Path) -> None:
    from concurrent_cms import CountMinSketch

    if target == "tally":
        from . import fuzz_tally

        return fuzz_tally.write_seeds(corpus)
    if target == "forgiven":
        shutil.copy(*_GOLDEN_LIMITER.rglob("*.forgiven"), corpus)
        return
    shapes: list[dict[str, Any]] = [{}, {"top": 1, "hash": "fnv1a"}, {"top": 1, "window": 10}]
    kinds: list[dict[str, Any]] = [{"counter_bits": bits} for bits in (8, 16, 32)]
    if version == 2:
        kinds = [
            {"counter_bits": "auto"},
            {"counter_bits": "auto", "conservative": True},
            {"counter_bits": 16, "distinct": True},
        ]
    for number, (shape, kind, width) in enumerate(itertools.product(shapes, kinds, (2, 70))):
        file = corpus / str(number)
        sketch = CountMinSketch.from_dimensions(
            width,
            2,
            slices=1,
            clock=lambda: 1_000_000.0,
            shared=file if target == "shared" else None,
            **shape,
            **kind,
        )
        keys = ["a", b"\xff", -1, 0.5, (None, (True,)), "long" * 200]
        sketch.add_many(keys, [1, 2, 40, 2000, 2**21, 3])
        if target == "saved":
            data = sketch.to_bytes()
            file.write_bytes(data if version == 1 else data[:_HEADER] + contents_of(data))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=["saved", "shared", "forgiven", "tally"])
    parser.add_argument("--version", type=int, choices=[1, 2], default=2, help="of the format")
    parser.add_argument("--seconds", type=int, default=120)
    options = parser.parse_args()
    atheris = importlib.util.find_spec("atheris")
    if atheris is None or atheris.origin is None:
        parser.error("this needs the stress extra: pip install -e '.[stress]'")
    flags = ["-fsanitize=address,undefined,fuzzer-no-link", "-fno-sanitize-recover=all"]
    with builds.variant(flags, compiler="clang") as folder, tempfile.TemporaryDirectory() as corpus:
        _write_seeds(options.target, options.version, Path(corpus))
        arguments = [
            corpus,
            f"-max_total_time={options.seconds}",
            "-print_final_stats=1",
            f"-artifact_prefix={Path.cwd()}/",
        ]
        runtime = Path(atheris.origin).parent.parent / "asan_with_fuzzer.so"
        return subprocess.call(
            [
                sys.executable,
                "-c",
                f"import stress.fuzz as f; f._fuzz{options.target, options.version, arguments}",
            ],
            cwd=folder,
            env={
                **os.environ,
                "LD_PRELOAD": str(runtime),
                "ASAN_OPTIONS": "detect_leaks=0",
                "PYTHONMALLOC": "malloc",  # so that a read past a small object is seen
            },
        )


if __name__ == "__main__":
    sys.exit(main())
