"""Turns capture files into one stream of packets in time order, with copies marked."""

import heapq
import os
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO

from etxd.capture.reading import clocks
from etxd.capture.reading.copies import Copies
from etxd.capture.reading.packets import Packet
from etxd.capture.reading.source import Source
from etxd.errors import UserError

STANDARD_INPUT = "-"

_BUFFER_BYTES = 1 << 17
_BATCH_PACKETS = 256


class Capture:
    """Several sources read as one. Use it as a context manager, to close the files."""

    def __init__(self, names: Sequence[str]) -> None:
        if names.count(STANDARD_INPUT) > 1:
            raise UserError("standard input can be read only once; give '-' once")
        with ExitStack() as stack:
            self.sources = [_open(name, stack) for name in names]
            self._files = stack.pop_all()
        if len(self.sources) > 1:
            for index, source in enumerate(self.sources, start=1):
                source.index = index
        self._on_disk = [source for source in self.sources if _is_regular(source.stream)]
        self._start_s: float | None = None
        # By number, once reading has begun: these have nothing in common with the files before.
        self.unaligned: dict[int, Source] = {}

    def __enter__(self) -> "Capture":
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    @property
    def is_live(self) -> bool:
        return len(self._on_disk) < len(self.sources)

    @property
    def total_bytes(self) -> int:
        return sum(os.fstat(s.stream.fileno()).st_size for s in self._on_disk)

    @property
    def bytes_read(self) -> int:
        return sum(source.stream.tell() for source in self._on_disk)

    @property
    def start_s(self) -> float:
        """The time of the first frame, on the first file's clock."""
        if self._start_s is not None:
            return self._start_s
        firsts = (s.first_s - s.ahead_s for s in self.sources if s.first_s is not None)
        return min(firsts, default=0.0)

    @property
    def duration_s(self) -> float:
        return max(0.0, *(end_s for _, end_s in self.spans().values()))

    def spans(self) -> dict[int, tuple[float, float]]:
        """When each file begins and ends, since the first frame."""
        start_s = self.start_s
        return {
            s.index: ((s.first_s or 0.0) - s.ahead_s - start_s, s.last_s - s.ahead_s - start_s)
            for s in self.sources
        }

    def packets(
        self, *, with_data: bool = False, on_progress: Callable[[], object] = lambda: None
    ) -> Iterator[Packet]:
        drift = clocks.Drift(self._align())
        copies = Copies(drift.compare if self.sources[1:] else None)
        streams = [source.packets(with_data, on_progress) for source in self.sources]
        merged = heapq.merge(*streams, key=attrgetter("time_s")) if streams[1:] else streams[0]
        first = list(islice(merged, 1))
        self._start_s = self.start_s  # the merge has by now begun every file
        return copies.marked(chain(first, merged), self._start_s)

    def batches(
        self, *, with_data: bool, on_progress: Callable[[], object]
    ) -> Iterator[list[Packet]]:
        """Each later step runs a tenth faster over many packets at once. A pipe cannot wait."""
        packets = self.packets(with_data=with_data, on_progress=on_progress)
        size = 1 if self.is_live else _BATCH_PACKETS
        while batch := list(islice(packets, size)):
            yield batch

    def _align(self) -> list[Source]:
        """Set the clocks of the files that can be read twice. The reference comes first."""
        if len(self._on_disk) < 2:
            return self.sources
        starts = [source.stream.tell() for source in self._on_disk]
        previews = {
            source.index: Source(source.name, source.stream).packets(True, lambda: None)
            for source in self._on_disk
        }
        leads, apart = clocks.align(previews)
        self.unaligned.update({index: self.sources[index - 1] for index in apart})
        for source, start in zip(self._on_disk, starts, strict=True):
            source.stream.seek(start)
            source.ahead_s = leads[source.index]
        pipes = [source for source in self.sources if source.index not in leads]
        return [*(self.sources[index - 1] for index in leads), *pipes]

    def warnings(self) -> list[str]:
        return [warning for source in self.sources for warning in source.warnings()]

    def corrections(self) -> list[str]:
        """The clocks that were corrected, in words."""
        return [
            f"the clock of {source.name} is {abs(source.ahead_s):.3f} s "
            f"{'ahead' if source.ahead_s > 0 else 'behind'}; its times are corrected"
            for source in self.sources
            if abs(source.ahead_s) >= 0.001
        ]


def _open(name: str, stack: ExitStack) -> Source:
    if name == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise UserError("no capture on standard input; try: tcpdump -U -w - | etxd inspect -")
        return Source("standard input", sys.stdin.buffer)
    # A name that is not UTF-8, or holds control characters, must still be printable.
    shown = "".join(letter if letter.isprintable() else "?" for letter in name)
    try:
        return Source(shown, stack.enter_context(Path(name).open("rb", _BUFFER_BYTES)))
    except IsADirectoryError:
        raise UserError(f"{shown} is a directory; name the capture files in it") from None
    except OSError as error:
        raise UserError(f"cannot read {shown}: {error.strerror}; check the path") from None


def _is_regular(stream: BinaryIO) -> bool:
    return stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
