"""The trap: a TUN device that receives the packets for which there is no route yet."""

import asyncio
import errno
import fcntl
import os
import socket
import struct
from collections import deque
from collections.abc import Callable

from pyroute2.netlink.rtnl import RTM_NEWLINK
from pyroute2.netlink.rtnl.ifinfmsg import IFF_UP, ifinfmsg

from etxd.errors import UserError
from etxd.linux.holding import packets
from etxd.linux.host.devices import Host
from etxd.linux.system import netlink

NAME = "etxd0"
DEVICE = "/dev/net/tun"
IFF_TUN, IFF_NO_PI, IFF_TUN_EXCL = 0x0001, 0x1000, 0x8000
# _IOW('T', 202, int). A few architectures, MIPS routers among them, encode it otherwise.
_OTHER_IOCTLS = os.uname().machine.startswith(("mips", "ppc", "sparc", "alpha", "parisc"))
TUNSETIFF = 0x800454CA if _OTHER_IOCTLS else 0x400454CA

#: Where frames for the trap are addressed, when they come by way of a mesh interface.
HARDWARE_ADDRESS = b"\x02etxd\x00"
ETHERNET_HEADER_BYTES = 14
MAX_PACKET_BYTES = 65535
# At most 64 packets every 10 ms. Past that the kernel drops them, at no cost to the daemon.
READ_BATCH = 64
PAUSE_S = 0.01
QUEUE_PACKETS = 500  # the length of a TUN device's queue


class Trap:
    """The device lives as long as the process, so it is also the lock against a second daemon."""

    def __init__(
        self,
        commands: netlink.Commands,
        caught: Callable[[bytes], None],
        lost: Callable[[], None],
    ) -> None:
        self._commands = commands
        self._caught = caught
        self._lost = lost
        self._loop = asyncio.get_running_loop()
        self._descriptor: int | None = None
        self._batch_ends_at = 0.0
        self._batch_left = 0
        self._fetched: deque[bytes] = deque()
        self._configured = self._reading = False
        self.index = 0
        self._create()

    def _create(self) -> None:
        try:
            descriptor = os.open(DEVICE, os.O_RDWR | os.O_NONBLOCK)
        except OSError as error:
            raise UserError(
                f"cannot open {DEVICE}: {error.strerror}; "
                "load the tun module, and let etxd use the device"
            ) from None
        request = struct.pack("16sH22x", NAME.encode(), IFF_TUN | IFF_NO_PI | IFF_TUN_EXCL)
        try:
            fcntl.ioctl(descriptor, TUNSETIFF, request)
        except OSError as error:
            os.close(descriptor)
            if error.errno != errno.EBUSY:
                raise
            raise UserError(
                f"another etxd is already running here (the device {NAME} exists); "
                "stop it, or give one daemon all the interfaces"
            ) from None
        self._descriptor = descriptor
        self.index = socket.if_nametoindex(NAME)
        self._listen()

    def reconcile(self, host: Host, mtu: int) -> int:
        """Make the device exist and be up. Returns 1 if another program had undone that."""
        link, mtu = host.links.get(self.index), min(mtu, MAX_PACKET_BYTES)
        if link is None:
            self.close()
            self._create()
        if link is None or not link.up or link.mtu != mtu:
            request = netlink.encode(
                ifinfmsg, {"IFLA_MTU": mtu}, index=self.index, flags=IFF_UP, change=IFF_UP
            )
            self._commands.request(RTM_NEWLINK, request)
        tampered = self._configured and (link is None or not link.up)
        self._configured = True
        return tampered

    def start_reading(self) -> None:
        """Until then packets wait in the device's queue, where a restart need not refuse them."""
        self._reading = True
        self._listen()

    def _listen(self) -> None:
        if self._descriptor is not None and self._reading:
            self._loop.add_reader(self._descriptor, self._read)

    def _read(self) -> None:
        now = self._loop.time()
        if now >= self._batch_ends_at:
            self._batch_ends_at, self._batch_left = now + PAUSE_S, READ_BATCH
        self._batch_left -= self._fetch(self._batch_left)
        if not self._batch_left and self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.call_later(PAUSE_S, self._listen)
        self._deliver()

    def take_unread(self, destination: int) -> list[bytes]:
        """One destination's packets, ahead of their turn."""
        self._fetch(QUEUE_PACKETS - len(self._fetched))
        taken, others = list[bytes](), deque[bytes]()
        for packet in self._fetched:
            (taken if packets.addresses(packet)[1] == destination else others).append(packet)
        self._fetched = others
        self._loop.call_soon(self._deliver)
        return taken

    def _fetch(self, most: int) -> int:
        if self._descriptor is None:
            return 0
        for count in range(most):
            try:
                packet = os.read(self._descriptor, ETHERNET_HEADER_BYTES + MAX_PACKET_BYTES)
            except BlockingIOError:
                return count
            except OSError:  # the device was deleted
                self.close()
                self._lost()
                return count
            if packet.startswith(HARDWARE_ADDRESS):
                packet = packet[ETHERNET_HEADER_BYTES:]
            if packets.is_routable(packet):
                self._fetched.append(packet)
        return most

    def _deliver(self) -> None:
        while self._fetched:
            self._caught(self._fetched.popleft())

    def close(self) -> None:
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            os.close(self._descriptor)
            self._descriptor = None
