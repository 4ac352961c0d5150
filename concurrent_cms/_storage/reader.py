"""A cursor over a saved sketch's body, with the checks that both format versions need."""

import struct

from .._model.candidates import record_head
from .._model.errors import CorruptSketchError
from .._model.labels import LABEL_SIZE, MAX_FORMS
from .._model.options import FIRST_TICK, Options

TICK, TOTAL = struct.Struct("<q"), struct.Struct("<Q")


class Reader:
    def __init__(self, data: memoryview, options: Options) -> None:
        self.rest, self.options = data, options

    def take(self, size: int) -> memoryview:
        if size > len(self.rest):
            raise CorruptSketchError("truncated: the options describe more data than there is")
        taken, self.rest = self.rest[:size], self.rest[size:]
        return taken

    def unpack(self, layout: struct.Struct) -> tuple[int, ...]:
        return layout.unpack(self.take(layout.size))

    def take_tick(self) -> int:
        (tick,) = self.unpack(TICK)
        if not (FIRST_TICK <= tick < -FIRST_TICK if self.options.window else tick == 0):
            raise CorruptSketchError(f"invalid window position {tick}")
        return tick

    def check_candidate_count(self, count: int) -> None:
        if count > 2 * self.options.keep:
            raise CorruptSketchError(
                f"invalid top keys: {count:,} are too many for top={self.options.top}"
            )

    def take_candidates(self, count: int) -> memoryview:
        start, head, digests = self.rest, record_head(self.options.depth), set()
        for _ in range(count):
            digest, size, form_count, *columns = self.unpack(head)
            if (
                size > LABEL_SIZE + 1
                or form_count > MAX_FORMS
                or max(columns) >= self.options.width
            ):
                raise CorruptSketchError("invalid top keys: a size or a column is out of range")
            self.take(min(size, LABEL_SIZE) + form_count)
            digests.add(digest)
        if len(digests) < count:
            raise CorruptSketchError("invalid top keys: one is there twice")
        return start[: len(start) - len(self.rest)]

    def finish(self) -> None:
        if self.rest:
            raise CorruptSketchError(
                f"trailing data: {len(self.rest):,} bytes after the last slice"
            )


def most_candidate_bytes(options: Options) -> int:
    return 2 * options.keep * (record_head(options.depth).size + LABEL_SIZE + MAX_FORMS)
