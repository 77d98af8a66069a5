"""Connections that a flowtable forwards. They pass none of etxd's hooks, and would look idle."""

import socket
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import islice
from math import inf

from etxd.linux.netfilter.nftables import NFGEN
from etxd.linux.netfilter.usage import Usage
from etxd.linux.system import netlink
from etxd.linux.system.clock import since_boot
from etxd.linux.system.families import unpack
from etxd.linux.system.netlink import attribute, field
from etxd.protocol.addresses import Address

READING_INTERVAL_S = 5.0  # the kernel walks all its connections for each
MAX_CONNECTIONS = 4096
PACKETS_A_SECOND = 50  # nothing counts them, so each counts as busy

# linux/netfilter/nfnetlink_conntrack.h, nf_conntrack_common.h
GET_CONNECTIONS = 0x101
CTA_TUPLE_ORIG, CTA_TUPLE_REPLY, CTA_STATUS, CTA_STATUS_MASK = 1, 2, 3, 26
CTA_TUPLE_IP = 1
SOURCE: dict[int, int] = {socket.AF_INET: 1, socket.AF_INET6: 3}
IPS_OFFLOAD = 1 << 14


class OffloadedFlows:
    def __init__(self) -> None:
        self._ends: set[tuple[Address, Address]] = set()
        self._read_at = -inf

    def add_usage(self, usage: Usage, by_mesh: Callable[[Address], bool]) -> None:
        if since_boot() >= self._read_at + READING_INTERVAL_S:
            self._read_at = since_boot()
            with suppress(OSError):  # the kernel lacks nf_conntrack_netlink
                self._ends = set(islice(_offloaded(), MAX_CONNECTIONS))
        for ends in self._ends:
            in_mesh = [address for address in ends if by_mesh(address)]
            counts = usage.relayed_to if len(in_mesh) == len(ends) else usage.sent_to
            for address in in_mesh:
                counts[address] = max(counts[address], PACKETS_A_SECOND)
            usage.heard_from.update(in_mesh)
            usage.delivered_from.update(in_mesh if counts is usage.sent_to else ())


def _offloaded() -> Iterator[tuple[Address, Address]]:
    """Each connection's true ends, whatever NAT makes of them."""
    wanted = IPS_OFFLOAD.to_bytes(4)
    request = NFGEN + attribute(CTA_STATUS, wanted) + attribute(CTA_STATUS_MASK, wanted)
    with closing(netlink.Reader(netlink.NETLINK_NETFILTER)) as reader:
        for message in reader.dump(GET_CONNECTIONS, request):
            body, source = message.payload[len(NFGEN) :], SOURCE[message.payload[0]]
            if int.from_bytes(field(body, CTA_STATUS)) & IPS_OFFLOAD:  # old kernels do not filter
                near = unpack(field(body, CTA_TUPLE_ORIG, CTA_TUPLE_IP, source))
                yield near, unpack(field(body, CTA_TUPLE_REPLY, CTA_TUPLE_IP, source))
