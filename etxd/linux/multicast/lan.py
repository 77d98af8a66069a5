"""One announced LAN: which of its routers serves it, and which groups its hosts have joined.

IGMP's own election cannot choose the router, since a switch that carries nothing may win it.
"""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from math import inf

from etxd.linux.multicast import reports
from etxd.linux.multicast.table import HELLO_MAGIC, HELLO_TYPE, Port
from etxd.linux.system.families import socket_family
from etxd.linux.system.sockets import JUMP_IF_EQUAL, LOAD_WORD, RETURN, attach_filter
from etxd.protocol.addresses import IPV6, Address

HELLO = struct.Struct("!4s??I")  # the magic, "I serve", "I have no neighbour", the node's address
LISTEN_S, HOLD_S = 1.2, 3.5  # hellos come each second
QUERY_S, ANSWER_S, LAST_ANSWER_S = 60, 2.0, 1.0
MEMBER_S = reports.ROBUSTNESS * QUERY_S + 2 * ANSWER_S
MAX_LAN_GROUPS, READ_BATCH = 256, 64
ALL_HOSTS = {False: "224.0.0.1", True: "ff02::1"}

SOL_PACKET, PACKET_ADD_MEMBERSHIP, PACKET_MR_ALLMULTI, ETH_P_ALL = 263, 1, 2, 3
ETHER_TYPES = {False: 0x0800, True: 0x86DD}
LOAD_BYTE, PROTOCOL = 0x30, 0xFFFFF000
_REPORTS_AND_HELLOS = [
    (LOAD_WORD, 0, 0, PROTOCOL),
    (JUMP_IF_EQUAL, 6, 0, HELLO_TYPE),
    (JUMP_IF_EQUAL, 0, 2, ETHER_TYPES[False]),
    (LOAD_BYTE, 0, 0, 9),
    (JUMP_IF_EQUAL, 3, 4, socket.IPPROTO_IGMP),
    (JUMP_IF_EQUAL, 0, 3, ETHER_TYPES[True]),
    (LOAD_BYTE, 0, 0, 6),
    (JUMP_IF_EQUAL, 0, 1, socket.IPPROTO_HOPOPTS),
    (RETURN, 0, 0, 0xFFFF),
    (RETURN, 0, 0, 0),
]
_ROUTER_ALERT = {  # RFC 2113 and RFC 2711
    False: (socket.IPPROTO_IP, socket.IP_OPTIONS, bytes((0x94, 4, 0, 0))),
    True: (socket.IPPROTO_IPV6, socket.IPV6_HOPOPTS, bytes((0, 0, 5, 2, 0, 0, 1, 0))),
}


def hear_all_groups(sock: socket.socket, index: int) -> None:
    """Open the interface's filter for as long as this packet socket lives."""
    request = struct.pack("iHH8x", index, PACKET_MR_ALLMULTI, 0)
    sock.setsockopt(SOL_PACKET, PACKET_ADD_MEMBERSHIP, request)


class Lan:
    """`changed` is called when `serves` or `groups` may be different."""

    def __init__(
        self,
        port: Port,
        families: set[bool],
        is_carried: Callable[[Address], bool],
        changed: Callable[[], None],
    ) -> None:
        self.port, self.serves = port, False
        self.groups: dict[Address, float] = {}  # each until when
        self._families, self._is_carried, self._changed = families, is_carried, changed
        self._loop = asyncio.get_running_loop()
        self._rival: tuple[tuple[bool, bool, Address], float] = ((False, False, 0), -inf)
        self._listens_until = self._loop.time() + LISTEN_S
        self._queries: dict[Address, list[float]] = {}  # by group, when each is due
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            attach_filter(self._socket, _REPORTS_AND_HELLOS)
            self._socket.bind((port.name, ETH_P_ALL))
            hear_all_groups(self._socket, port.ifindex)
        except OSError:
            self._socket.close()
            raise
        self._loop.add_reader(self._socket, self._read)

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def tick(self, address: Address, is_alone: bool) -> None:
        """Each second. A router with neighbours goes first, and then the one that serves now."""
        now, (rank, heard_at) = self._loop.time(), self._rival
        beaten = now < heard_at + HOLD_S and rank < (is_alone, not self.serves, address)
        served, self.serves = self.serves, now >= self._listens_until and not beaten
        if self.serves and not served:
            self._queries = {IPV6 * ipv6: [now, now + ANSWER_S] for ipv6 in self._families}
        with suppress(OSError):
            hello = HELLO.pack(HELLO_MAGIC, self.serves, is_alone, address)
            self._socket.sendto(hello, (self.port.name, HELLO_TYPE, 0, 0, b"\xff" * 6))
        self.groups = {group: until for group, until in self.groups.items() if now < until}
        for group, times in list(self._queries.items()) if self.serves else ():
            if times[0] <= now:
                self._ask(group)
                self._queries[group] = times[1:] or [now + QUERY_S] * (group in (0, IPV6))
        self._queries = {group: times for group, times in self._queries.items() if times}

    def _read(self) -> None:
        for _ in range(READ_BATCH):
            try:
                data, (_, protocol, kind, *_) = self._socket.recvfrom(0xFFFF)
            except OSError:  # nothing more, or the interface is down
                return
            if kind == socket.PACKET_OUTGOING:
                continue
            if protocol != HELLO_TYPE:
                for group, joins in reports.read_report(data):
                    self._note(group, joins)
            elif data.startswith(HELLO_MAGIC) and len(data) >= HELLO.size:
                self._note_rival(*HELLO.unpack_from(data)[1:])

    def _note_rival(self, serves: bool, is_alone: bool, address: Address) -> None:
        """Only the best is kept."""
        now, rank, (best, heard_at) = (
            self._loop.time(),
            (is_alone, not serves, address),
            self._rival,
        )
        if rank <= best or address == best[2] or now >= heard_at + HOLD_S:
            self._rival = (rank, now)

    def _note(self, group: Address, joins: bool) -> None:
        now, known = self._loop.time(), group in self.groups
        if joins and (known or (len(self.groups) < MAX_LAN_GROUPS and self._is_carried(group))):
            self.groups[group] = now + MEMBER_S
            if not known:
                self._changed()
        elif known and self.serves and group not in self._queries:  # another host may want it
            self.groups[group] = min(self.groups[group], now + 2 + 2 * LAST_ANSWER_S)
            self._queries[group] = [now, now + LAST_ANSWER_S]

    def _ask(self, group: Address) -> None:
        ipv6, general = group >= IPV6, group in (0, IPV6)
        protocol = socket.IPPROTO_ICMPV6 if ipv6 else socket.IPPROTO_IGMP
        message = reports.query(group, ANSWER_S if general else LAST_ANSWER_S, QUERY_S)
        # It goes to all hosts, which they must accept: a wider scope would get a global source.
        with (
            suppress(OSError),
            socket.socket(socket_family(ipv6), socket.SOCK_RAW, protocol) as raw,
        ):
            raw.setsockopt(*_ROUTER_ALERT[ipv6])
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.port.name.encode())
            raw.sendto(message, socket.MSG_DONTWAIT, (ALL_HOSTS[ipv6], 0))
