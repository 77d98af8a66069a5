"""The two questions that the lab keeps asking each node's kernel.

They are asked hundreds of times a second beside the daemons under test, so they are packed by
hand: pyroute2 takes about a millisecond for each.
"""

import os
import socket
import struct
from collections.abc import Iterator, Mapping

NETLINK_NETFILTER = 12
NLM_F_REQUEST, NLM_F_MULTI, NLM_F_DUMP = 0x1, 0x2, 0x300
NLMSG_ERROR, NLMSG_DONE = 2, 3
NLA_TYPE_MASK = 0x3FFF
_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")


def open_socket(protocol: int) -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)


def request(handle: socket.socket, kind: int, body: bytes, flags: int = 0) -> Iterator[bytes]:
    """The bodies of the kernel's answers. Raises OSError if it refuses."""
    handle.send(_HEADER.pack(_HEADER.size + len(body), kind, NLM_F_REQUEST | flags, 0, 0) + body)
    while True:
        data = handle.recv(65536)
        while data:
            length, answer, answer_flags, _, _ = _HEADER.unpack_from(data)
            if answer == NLMSG_DONE:
                return
            if answer == NLMSG_ERROR:
                code = -struct.unpack_from("=i", data, _HEADER.size)[0]
                raise OSError(code, os.strerror(code))
            yield data[_HEADER.size : length]
            if not answer_flags & NLM_F_MULTI:
                return
            data = data[_aligned(length) :]


def pack_attributes(attributes: Mapping[int, bytes]) -> bytes:
    return b"".join(
        _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind)
        + value.ljust(_aligned(len(value)), b"\0")
        for kind, value in attributes.items()
    )


def parse_attributes(data: bytes) -> dict[int, bytes]:
    attributes = {}
    while data:
        length, kind = _ATTRIBUTE.unpack_from(data)
        attributes[kind & NLA_TYPE_MASK] = data[_ATTRIBUTE.size : length]
        data = data[_aligned(length) :]
    return attributes


def _aligned(length: int) -> int:
    return (length + 3) & ~3
