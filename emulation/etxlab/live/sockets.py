"""Sockets that can be read at leisure, because the kernel notes when each packet came."""

import ctypes
import socket
import struct
import time
from collections.abc import Iterator, Sequence

ETH_P_ALL = 3
SO_ATTACH_FILTER, SO_RCVBUFFORCE, SO_TIMESTAMPNS = 26, 33, 35
QUEUE_BYTES = 4 << 20
MAX_BATCH = 10_000  # so that a flood cannot keep the reader for ever
_TIMESPEC = struct.Struct("@ll")

#: Classic BPF: operation, skip if true, skip if false, operand.
Filter = Sequence[tuple[int, int, int, int]]


def attach_filter(handle: socket.socket, instructions: Filter) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("=HBBI", *op) for op in instructions))
    program = struct.pack("HP", len(instructions), ctypes.addressof(code))
    handle.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)


def stamp_arrivals(handle: socket.socket) -> None:
    handle.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, QUEUE_BYTES)
    handle.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    handle.setblocking(False)


def drain(handle: socket.socket, size: int) -> Iterator[tuple[float, bytes]]:
    """What is waiting, each with its time of arrival by the wall clock."""
    for _ in range(MAX_BATCH):
        try:
            data, notes, _, _ = handle.recvmsg(size, socket.CMSG_SPACE(_TIMESPEC.size))
        except OSError:  # nothing more, or the interface is down
            return
        seconds, nanoseconds = _TIMESPEC.unpack(notes[0][2]) if notes else (time.time(), 0)
        yield seconds + nanoseconds / 1e9, data
