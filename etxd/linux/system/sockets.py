"""Socket options that Python has no call for."""

import array
import os
import socket
import struct
from contextlib import suppress
from typing import NamedTuple


class OptionNumbers(NamedTuple):
    """From asm/socket.h. A few architectures kept the numbers of the Unix that they came from."""

    attach_filter: int = 26
    send_buffer_force: int = 32
    receive_buffer_force: int = 33
    timestamp_ns: int = 35


def option_numbers(machine: str) -> OptionNumbers:
    others = {
        "mips": OptionNumbers(send_buffer_force=31),
        "alpha": OptionNumbers(26, 0x100A, 0x100B, 35),
        "sparc": OptionNumbers(0x1A, 0x100A, 0x100B, 0x21),
        "parisc": OptionNumbers(0x401A, 0x100A, 0x100B, 0x4013),
    }
    return next(
        (each for name, each in others.items() if machine.startswith(name)), OptionNumbers()
    )


SO_ATTACH_FILTER, SO_SNDBUFFORCE, SO_RCVBUFFORCE, SO_TIMESTAMPNS = option_numbers(
    os.uname().machine
)
BUFFER_BYTES = 1 << 20

# Classic BPF, from linux/filter.h.
LOAD_WORD, JUMP_IF_EQUAL, RETURN = 0x20, 0x15, 0x06
PACKET_TYPE = 0xFFFFF004  # an offset that loads the packet's type, not its bytes


def enlarge_buffers(sock: socket.socket) -> None:
    """Packets that wait for ARP count against their socket, and must not hold up the others."""
    for forced, plain in ((SO_SNDBUFFORCE, socket.SO_SNDBUF), (SO_RCVBUFFORCE, socket.SO_RCVBUF)):
        sock.setsockopt(socket.SOL_SOCKET, plain, BUFFER_BYTES)
        with suppress(OSError):  # in a user namespace, the system's limit stands
            sock.setsockopt(socket.SOL_SOCKET, forced, BUFFER_BYTES)


def filter_packets(sock: socket.socket, offset: int, word: int, *, keep: bool) -> None:
    """Have the kernel keep only, or drop, what has this big-endian word at this offset."""
    program = [
        (LOAD_WORD, 0, 0, offset),
        (JUMP_IF_EQUAL, int(keep), int(not keep), word),
        (RETURN, 0, 0, 0),
        (RETURN, 0, 0, 0xFFFFFFFF),
    ]
    attach_filter(sock, program)


def attach_filter(sock: socket.socket, program: list[tuple[int, int, int, int]]) -> None:
    """Each step is an operation, the steps to skip if true and if false, and an operand."""
    code = array.array("B", b"".join(struct.pack("=HBBI", *step) for step in program))
    address, _ = code.buffer_info()
    sock.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, struct.pack("HP", len(program), address))
