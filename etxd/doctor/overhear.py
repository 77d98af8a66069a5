"""With no daemon, listens to the neighbours for a moment, and sends nothing.

A router judges what is heard, as the daemon's would. What it asks to do is discarded.
"""

import random
import selectors
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import NamedTuple

from etxd.config.file import Config
from etxd.doctor.diagnosis import Diagnosis
from etxd.doctor.neighbours import NeighbourRecord, other_mtus
from etxd.linux.host.layout import UP, HostLayout
from etxd.protocol.addresses import Address, Prefix, format_address
from etxd.protocol.events import Dropped, Fault
from etxd.protocol.router import Router
from etxd.protocol.wire.codec import DecodeError, decode
from etxd.protocol.wire.extensions import Code, find
from etxd.protocol.wire.messages import PORT

LISTEN_PROBES = 4.5  # probe intervals; every fourth probe tells the MTU
LONGEST_LISTEN_S = 10.0
ETH_P_IP = 0x0800
IP_HEADER = struct.Struct("!B5xHBB2xII")  # version and length, fragment, TTL, protocol, addresses
UDP_HEADER = struct.Struct("!2xHH2x")  # destination port, length
FRAGMENT_BITS = 0x3FFF


class Overheard(NamedTuple):
    interface: str
    source: Address
    destination: Address
    ttl: int
    data: bytes


def overhear(layout: HostLayout, config: Config) -> tuple[list[str], list[Diagnosis]]:
    """The addresses of the nodes that were heard, and what is wrong with them."""
    interfaces = [
        config.interface(name, int(each.address), int(each.broadcast))
        for name, each in layout.interfaces.items()
        if each.state == UP and each.address
    ]
    if not interfaces:
        return [], []
    mesh, settings = [Prefix.of(prefix) for prefix in layout.prefixes], config.settings
    # With keys, a router looks no further until its challenge is answered. The other one does.
    routers = [Router(0, settings, mesh, random.Random(), keys=keys) for keys in {config.keys, ()}]
    for router in routers:
        router.set_interfaces(0, interfaces)
    record, senders = NeighbourRecord(), set()
    listen_s = min(LISTEN_PROBES * max(1, settings.probe_interval), LONGEST_LISTEN_S)
    for now, heard in _listen([each.name for each in interfaces], listen_s):
        senders.add(heard.source)
        if not config.keys and _is_signed(heard.data):
            record.note(now, Dropped(heard.source, Fault.UNAUTHENTICATED))
        for router in routers:
            envelope = heard._asdict()
            router.receive(now, envelope.pop("data"), **envelope)
            for action in router.take_actions():
                record.note(now, action)
    own = [each.address for each in interfaces]
    faults = list(record.faults(listen_s, [], own, mesh, settings.metric))
    views = [view for router in routers for view in router.neighbours(listen_s)]
    faults += dict.fromkeys(other_mtus(views, layout.links))
    return [format_address(sender) for sender in sorted(senders)], faults


def _listen(names: list[str], duration_s: float) -> Iterator[tuple[float, Overheard]]:
    """Packet sockets leave the port free for a daemon, and hear what a firewall would drop."""
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        for name in names:
            sock = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM))
            sock.bind((name, ETH_P_IP))
            selector.register(sock, selectors.EVENT_READ, sock)
        started = time.monotonic()
        while (elapsed_s := time.monotonic() - started) < duration_s:
            for key, _ in selector.select(duration_s - elapsed_s):
                with suppress(OSError, struct.error):  # the link went down, or a short packet
                    packet, (name, _, kind, *_) = key.data.recvfrom(0xFFFF)
                    if kind != socket.PACKET_OTHERHOST and (heard := _unwrap(name, packet)):
                        yield time.monotonic() - started, heard


def _unwrap(interface: str, packet: bytes) -> Overheard | None:
    first, fragment, ttl, protocol, source, destination = IP_HEADER.unpack_from(packet)
    if protocol != socket.IPPROTO_UDP or fragment & FRAGMENT_BITS:
        return None
    datagram = packet[4 * (first & 15) :]
    port, length = UDP_HEADER.unpack_from(datagram)
    data = datagram[UDP_HEADER.size : length]
    return Overheard(interface, source, destination, ttl, data) if port == PORT else None


def _is_signed(data: bytes) -> bool:
    with suppress(DecodeError):
        return find(decode(data).extensions, Code) is not None
    return False
