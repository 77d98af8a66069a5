"""Multicast in the simulator: a box copies packets as the nftables table does."""

import math
from collections import Counter
from collections.abc import Callable

from etxd.linux.multicast.carrier import HOLD_S, MOST_HELD
from etxd.linux.multicast.table import MOST_SEEN, SEEN_MS, SMALL_PACKET_BYTES
from etxd.protocol.actions import InstallGroup, RemoveGroup
from etxd.protocol.addresses import BROADCAST, Address, Link
from etxd.protocol.limits import Buckets, Recent
from etxd.protocol.multicast.records import MAX_GROUPS
from etxlab.groups import GroupTally
from etxlab.media.sim.clock import Clock
from etxlab.media.sim.frames import UDP, Frame, Packet
from etxlab.media.sim.traffic import Traffic
from etxlab.packets import NodePath


class GroupKernel:
    """`name_of` names a neighbour, `send` puts a frame on the air, and `need` asks the daemon."""

    def __init__(
        self,
        name: str,
        rate_bps: int,
        clock: Clock,
        name_of: Callable[[Address], str],
        send: Callable[[Frame], None],
        need: Callable[[Address], None],
    ) -> None:
        self.joined = Counter[Address]()  # by so many sockets, which a restart opens again
        self.booted_s = 0.0  # what was sent earlier was for the programs of the life before
        self._name, self._rate_bps, self._clock = name, rate_bps, clock
        self._name_of, self._send, self._need = name_of, send, need
        self.clear()

    def clear(self) -> None:
        self.entries: dict[Address, InstallGroup] = {}
        self.counts = Counter[Address]()
        self._seen: Recent[tuple[Address, int, int], bool] = Recent(MOST_SEEN)
        self._held: dict[Address, list[tuple[float, Packet, NodePath]]] = {}
        self._rates = Buckets(MAX_GROUPS)

    def apply(self, action: InstallGroup | RemoveGroup) -> None:
        if isinstance(action, RemoveGroup):
            del self.entries[action.group]
            return
        self.entries[action.group] = action
        for at_s, packet, path in self._held.pop(action.group, ()) if action.parent else ():
            if action.parent and self._clock.now <= at_s + HOLD_S:
                self._copy(packet, path, action.parent)

    def forward(self, packet: Packet, path: NodePath) -> None:
        """`path` ends with this node."""
        now, group = self._clock.now, packet.destination
        identity = (packet.source, packet.port, packet.number)
        per_s = self._rate_bps / 8 / max(packet.size, SMALL_PACKET_BYTES)
        is_over = len(path) == 1 and not self._rates.allow(group, now, per_s, burst_s=1)
        if is_over or self._seen.get(identity, now):
            return
        self._seen.put(identity, True, now, SEEN_MS / 1000)
        if entry := self.entries.get(group):
            self.counts[group] += 1
            for link in entry.links:
                if path[-2:-1] != (self._name_of(link.address),):
                    self._copy(packet, path, link)
            if entry.holds:
                held = [each for each in self._held.get(group, ()) if now <= each[0] + HOLD_S]
                self._held[group] = [*held, (now, packet, path)][:MOST_HELD]
                if not held:
                    self._need(group)
        if self.joined[group] and packet.on_arrival and packet.sent_s >= self.booted_s:
            packet.on_arrival(packet, self._name)

    def _copy(self, packet: Packet, path: NodePath, link: Link) -> None:
        receiver = None if link.address == BROADCAST else self._name_of(link.address)
        self._send(Frame(self._name, receiver, packet, packet.size, path))


class GroupTraffic(Traffic):
    protocol = UDP

    def plan_joins(self, join: Callable[[str, Address, int], None]) -> None:
        """`join` adds so many sockets for the group at a node."""
        for member in self.flow.members:
            self._clock.at(member.join_s, join, member.node, self.destination, 1)
            if member.leave_s < math.inf:
                self._clock.at(member.leave_s, join, member.node, self.destination, -1)

    def _set_up(self) -> None:
        self._tally = GroupTally(self.flow, self.samples)

    def _transmit(self) -> None:
        if self._clock.now < self.stop_s:
            self._send(self.flow.source, self.packet(self._tally.send(self._clock.now)))
            self._clock.after(self.flow.interval_s, self._transmit)

    def _arrive(self, packet: Packet, node: str) -> None:
        self._tally.arrive(node, packet.number, self._clock.now)
