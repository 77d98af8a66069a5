"""Whether an uplink leads back into the mesh.

A gateway sends a datagram out of its uplink, to an address that nobody has. Any node that would
pass it into the mesh refuses it, with an ICMP code that nothing else uses. Where an older node lets
it in, it comes back to the gateway, which refuses it itself.
"""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress

from etxd.linux.system.families import socket_family
from etxd.protocol.addresses import address_of, format_address
from etxd.protocol.wire.messages import PORT

# By `ipv6`. The addresses are for documentation (RFC 5737, RFC 3849).
DESTINATIONS = {False: address_of("198.51.100.254"), True: address_of("2001:db8:654::fe")}
CODES = {False: 8, True: 7}  # "source host isolated", and "error in source routing header"
_UNREACHABLE = {False: 3, True: 1}
_RECEIVE_ERRORS = {False: (socket.IPPROTO_IP, 11), True: (socket.IPPROTO_IPV6, 25)}
_UNICAST_INTERFACE = {False: (socket.IPPROTO_IP, 50), True: (socket.IPPROTO_IPV6, 76)}
ERROR = struct.Struct("=5xBB")  # the type and the code in struct sock_extended_err
CLEAR_AFTER = 3  # checks in a row that nobody refuses


class LoopCheck:
    def __init__(self, device: int, ipv6: bool, found: Callable[[], None]) -> None:
        self._device, self._ipv6, self._found = device, ipv6, found
        self._socket: socket.socket | None = None
        self._since_refusal = CLEAR_AFTER + 1

    @property
    def looped(self) -> bool:
        return self._since_refusal <= CLEAR_AFTER

    def send(self) -> None:
        self._since_refusal += 1
        with suppress(OSError):  # there is no route just now
            self._socket = self._socket or self._open()
            self._socket.sendto(b"", (format_address(DESTINATIONS[self._ipv6]), PORT))

    def _open(self) -> socket.socket:
        sock = socket.socket(socket_family(self._ipv6), socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            # Bound to the device, it would not get an error that this host has sent itself.
            sock.setsockopt(*_UNICAST_INTERFACE[self._ipv6], self._device.to_bytes(4))
            sock.setsockopt(*_RECEIVE_ERRORS[self._ipv6], 1)
        except OSError:
            sock.close()
            raise
        asyncio.get_running_loop().add_reader(sock, self._read, sock)
        return sock

    def _read(self, sock: socket.socket) -> None:
        try:
            _, notes, *_ = sock.recvmsg(1, 256, socket.MSG_ERRQUEUE)
        except BlockingIOError:
            with suppress(OSError):
                sock.recv(1)  # a stranger's datagram
            return
        refusal = (_UNREACHABLE[self._ipv6], CODES[self._ipv6])
        if any(ERROR.unpack_from(note) == refusal for *_, note in notes):
            known, self._since_refusal = self.looped, 0
            if not known:
                self._found()

    def close(self) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
            self._socket = None
