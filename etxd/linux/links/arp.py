"""Keeps hardware addresses right, in the neighbours' kernels and in this one."""

import asyncio
import logging
import socket
import struct
from collections.abc import Mapping
from contextlib import closing
from ipaddress import IPv4Address

from etxd.linux.host.layout import UP, HostLayout, MeshInterface
from etxd.linux.system import neighbours, netlink
from etxd.protocol.addresses import Address

log = logging.getLogger("etxd")

DELAYS_S = (0, 0.1, 0.4, 1, 2)  # a broadcast is not acknowledged, and the link may be lossy
ETH_P_IP, ETH_P_ARP = 0x0800, 0x0806
ETHERNET, REQUEST, REPLY = 1, 1, 2
EVERYONE = b"\xff" * 6
CONFIRM_S = 10.0  # Linux trusts an entry for 15 s at least


def header(operation: int) -> bytes:
    return struct.pack("!HHBBH", ETHERNET, ETH_P_IP, 6, 4, operation)


def send_request(sock: socket.socket, interface: MeshInterface, target: IPv4Address) -> None:
    if (link := interface.link) and link.ethernet and interface.address:
        body = link.ethernet + interface.address.packed + bytes(6) + target.packed
        sock.sendto(header(REQUEST) + body, (link.name, ETH_P_ARP, 0, 0, EVERYONE))


class Announcer:
    """Gratuitous ARP (RFC 5227 §2.3) from each interface that starts to work.

    A replaced radio or box has a new hardware address. Unless told, neighbours go on sending to the
    old one for up to a minute, while its broadcast probes make the link look perfect.
    """

    def __init__(self) -> None:
        self._announced: set[MeshInterface] = set()
        self._socket: socket.socket | None = None

    def reconcile(self, layout: HostLayout) -> None:
        working = {interface for interface in layout.interfaces.values() if interface.state == UP}
        for interface in working - self._announced:
            for delay_s in DELAYS_S:
                asyncio.get_running_loop().call_later(delay_s, self._announce, interface)
        self._announced = working

    def _announce(self, interface: MeshInterface) -> None:
        if interface not in self._announced or not interface.address:
            return
        try:
            # It receives nothing. It stays open because closing one blocks for a while.
            kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
            self._socket = self._socket or socket.socket(socket.AF_PACKET, kind)
            send_request(self._socket, interface, interface.address)
        except OSError as error:
            log.debug("cannot send ARP on %s: %s", interface.name, error)

    def close(self) -> None:
        self._announced.clear()
        if self._socket:
            self._socket.close()


class Confirmer:
    """Tells the kernel the hardware addresses of one radio's neighbours, so that it need not ask.

    On a loaded radio, requests collide or wait in the queue, and their repeats add to the load.
    """

    def __init__(self, interface: str) -> None:
        self._interface = interface
        self._told: Mapping[Address, str] = {}
        self._due = 0.0

    def confirm(self, now: float, hardware: Mapping[Address, str]) -> None:
        if now < self._due and hardware.items() <= self._told.items():
            return
        self._told, self._due = hardware, now + CONFIRM_S
        try:
            index = socket.if_nametoindex(self._interface)
            here = (entry for entry in neighbours.entries() if entry.interface == index)
            static = {entry.address for entry in here if entry.state & neighbours.STATIC}
            with closing(netlink.Commands()) as commands:
                for address in hardware.keys() - static:
                    mac = bytes.fromhex(hardware[address].replace(":", ""))
                    neighbours.Entry(index, address, mac, neighbours.REACHABLE).put(commands)
        except OSError as error:  # ARP still works
            log.debug("cannot confirm the neighbours on %s: %s", self._interface, error)
