"""Unpacks a compressed stream as it is read."""

import io
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple

_ZSTD = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")  # pzstd begins with a skippable frame


class Unsupported(Exception):
    """The library for this kind of compression is missing. The text says what to do."""


class Unpacked(NamedTuple):
    stream: Any  # of bytes
    corrupt: tuple[type[Exception], ...]  # what reading raises for damaged data


def reading_some(stream: BinaryIO) -> Callable[[int], bytes]:
    """A `read` that gives what has arrived, and waits only if nothing has."""
    return getattr(stream, "read1", stream.read)


def unpack(magic: bytes, rest: BinaryIO) -> Unpacked | None:
    """None unless the stream's first four bytes, `magic`, name a known compression."""
    whole: Any = _Rewound(magic, rest)
    if magic.startswith(b"\x1f\x8b"):
        import gzip
        import zlib

        return Unpacked(gzip.GzipFile(fileobj=whole), (zlib.error, gzip.BadGzipFile))
    if magic == b"\xfd7zX":
        import lzma

        return Unpacked(lzma.LZMAFile(whole), (lzma.LZMAError,))
    if magic.startswith(b"BZh"):
        import bz2

        return Unpacked(bz2.BZ2File(whole), (OSError,))
    return _zstd(whole) if magic in _ZSTD else None


def _zstd(whole: BinaryIO) -> Unpacked:
    try:
        import zstandard
    except ImportError:
        raise Unsupported(
            "is compressed with zstd, which needs the Python package zstandard; install that, "
            "or run: zstd -dc FILE | etxd inspect -"
        ) from None
    reader: Any = zstandard.ZstdDecompressor().stream_reader(whole, read_across_frames=True)
    return Unpacked(io.BufferedReader(reader), (zstandard.ZstdError,))


class _Rewound:
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, stream: BinaryIO) -> None:
        self._head = head
        self._read_some = reading_some(stream)

    def read(self, size: int, /) -> bytes:
        if not self._head:
            return self._read_some(size)
        taken, self._head = self._head[:size], self._head[size:]
        if len(taken) < size:
            taken += self._read_some(size - len(taken))
        return taken
