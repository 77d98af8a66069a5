"""Keeps the kernel's multicast state equal to what the core, the settings and the host call for."""

import asyncio
import logging
import re
import socket
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Protocol

from etxd.errors import UserError
from etxd.linux.edges import Edges
from etxd.linux.holding import packets
from etxd.linux.host.devices import Device, read_host
from etxd.linux.host.ipv6 import MIN_MTU
from etxd.linux.host.layout import UP, HostLayout
from etxd.linux.multicast import local
from etxd.linux.multicast.lan import ETHER_TYPES, Lan, hear_all_groups
from etxd.linux.multicast.loader import Loader
from etxd.linux.multicast.table import CARRIED, LIMITED, SEEN_MS, Entry, GroupTable, Hop, Port
from etxd.linux.problems import Problems
from etxd.linux.routing.routes import KernelWay
from etxd.linux.system import neighbours, netlink
from etxd.linux.system.families import outermost
from etxd.protocol.actions import InstallGroup, RemoveGroup
from etxd.protocol.addresses import Address, Link, Prefix, format_address, is_unicast
from etxd.protocol.multicast.membership import carried_ranges, is_carried
from etxd.protocol.settings import Settings

log = logging.getLogger("etxd")

TICK_S = 0.5  # programs' joins are found by looking
TICKS_A_REPORT, TICKS_AN_AUDIT = 2, 10
HOLD_S = 0.66 * SEEN_MS / 1000  # a later packet might be one that its members have forgotten
MOST_HELD, MOST_HELD_IN_ALL = 256, 1024
WARNING_GAP_S = 600.0


class GroupListener(Protocol):
    def groups_joined(self, groups: frozenset[Address]) -> None: ...

    def groups_used(self, packets: Counter[Address]) -> None: ...

    def group_needed(self, group: Address) -> None: ...

    def has_neighbours(self) -> bool: ...

    def failed(self, error: BaseException) -> None: ...


class Carrier:
    """With no `multicast` setting, it only removes what a killed daemon left."""

    def __init__(self, listener: GroupListener) -> None:
        self.problems = Problems()
        self.counters = Counter[str]()
        self._listener, self._loop = listener, asyncio.get_running_loop()
        self._loader, self._programs = Loader(), local.Programs()
        self._settings, self._layout, self._edges = Settings(), HostLayout(), Edges()
        self._ranges: tuple[Prefix, ...] = ()
        self._mesh: dict[str, Port] = {}
        self._lans: dict[int, Lan] = {}
        self._entries: dict[Address, InstallGroup] = {}
        self._hardware: dict[tuple[int, Address], bytes] = {}
        self._held: dict[Address, deque[tuple[float, bytes]]] = {}
        self._socket: socket.socket | None = None
        self._dirty, self._host_changed = asyncio.Event(), True
        self._task: asyncio.Task[None] | None = None
        self._joined: frozenset[Address] | None = None  # as the core was last told
        self._ticks, self._tick_at, self._warned_at = 0, 0.0, -WARNING_GAP_S

    def set_host(self, settings: Settings, layout: HostLayout, edges: Edges) -> None:
        if self._ranges or carried_ranges(settings) or self._task is None:
            self._settings, self._layout, self._edges = settings, layout, edges
            self._host_changed = True
            self._dirty.set()
        self._task = self._task or self._loop.create_task(self._run())

    def apply(self, action: InstallGroup | RemoveGroup) -> None:
        if isinstance(action, InstallGroup):
            self._entries[action.group] = action
        else:
            self._entries.pop(action.group, None)
        self._dirty.set()

    def take(self, packet: bytes) -> bool:
        """A packet from the trap. False if it is not for this part."""
        _, group = packets.addresses(packet)
        if group not in self._entries:
            return not is_unicast(group) and (bool(self._ranges) or packets.is_ipv6(packet))
        if group not in self._held:
            self._listener.group_needed(group)
        held = self._held.setdefault(group, deque())
        if len(held) < MOST_HELD and sum(map(len, self._held.values())) < MOST_HELD_IN_ALL:
            held.append((self._loop.time(), packet))
        else:
            self.counters["multicast_packets_dropped"] += 1
        self._release()
        return True

    def lans_of(self, group: Address) -> list[str]:
        return [lan.port.name for lan in self._lans.values() if lan.serves and group in lan.groups]

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
            self._settings, self._host_changed = Settings(), True
            while self._host_changed:
                await self._reconcile()
        self._loader.close()

    async def _run(self) -> None:
        try:
            while True:
                self._dirty.clear()
                await self._reconcile()
                with suppress(TimeoutError):
                    busy = self._ranges or self.problems.texts
                    async with asyncio.timeout_at(self._tick_at if busy else None):
                        await self._dirty.wait()
        except Exception as error:
            self._listener.failed(error)

    async def _reconcile(self) -> None:
        if ticks := self._loop.time() >= self._tick_at:
            self._ticks, self._tick_at = self._ticks + 1, self._loop.time() + TICK_S
        audits = ticks and self._ticks % TICKS_AN_AUDIT == 0
        if self.problems.texts and self._ranges and not audits and not self._host_changed:
            return
        try:
            if self._host_changed or self.problems.texts:
                self._host_changed = False
                await self._adopt_host()
            if self._ranges and ticks and self._ticks % TICKS_A_REPORT == 0:
                self._report()
            self._find_members()
            await self._loader.load(self._table(audits) if self._ranges else None, check=audits)
            self._release()
        except netlink.DumpInterrupted:
            self._host_changed = True
        except (UserError, OSError) as error:
            self.problems.add("carry multicast", error)
        self.problems.end_pass(strict=False)

    async def _adopt_host(self) -> None:
        ranges, layout = carried_ranges(self._settings), self._layout
        if ranges != self._ranges:
            self._set_lans([])
        self._ranges, self._joined = ranges, None  # the core may only now have started
        working = [each for each in layout.interfaces.values() if each.state == UP and ranges]
        self._mesh = {each.name: _port(each.link) for each in working if each.link}
        self._set_lans(list(self._find_lans((await read_host()).links)) if ranges else [])
        self._set_socket()
        ways = {}
        if working and (first := working[0]).link and first.address:
            ways[False] = KernelWay(first.link.index, 0, int(first.address), layout.mtu)
            if first.link.mtu >= MIN_MTU:
                ways[True] = KernelWay(first.link.index, mtu=max(layout.mtu, MIN_MTU))
        await local.set_routes({p: ways[p.is_ipv6] for p in ranges if p.is_ipv6 in ways})

    def _set_socket(self) -> None:
        """It receives nothing. It stays open because closing one blocks for a while."""
        if self._socket and not self._ranges:
            self._socket.close()
            self._socket = None
        elif self._ranges:
            kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
            self._socket = self._socket or socket.socket(socket.AF_PACKET, kind)
            for port in self._mesh.values() if self._settings.multicast_flood else ():
                hear_all_groups(self._socket, port.ifindex)

    def _find_lans(self, links: dict[int, Device]) -> Iterator[Port]:
        """The Ethernet interfaces that lead to announced networks, and are no uplinks."""
        edges, networks = self._edges, dict[int, list[Prefix]]()
        for prefix, indexes in edges.exits.items():
            for index in indexes if prefix.length and edges.offers.get(prefix, "") is None else ():
                networks.setdefault(index, []).append(prefix)
        barred = (
            {link.index for link in self._layout.links} | edges.uplinks(False) | edges.uplinks(True)
        )
        for index in sorted(networks.keys() - barred):
            if index in links and links[index].ethernet and links[index].carrier:
                yield _port(links[index])._replace(networks=outermost(networks[index]))

    def _set_lans(self, ports: list[Port]) -> None:
        wanted = {port.ifindex: port for port in ports}
        for index, lan in list(self._lans.items()):
            if index in wanted and wanted[index].name == lan.port.name:
                lan.port = wanted[index]
            else:
                self._lans.pop(index).close()
        families = {each.is_ipv6 for each in self._ranges}
        for index in wanted.keys() - self._lans.keys():
            self._lans[index] = Lan(wanted[index], families, self._is_carried, self._dirty.set)

    def _is_carried(self, group: Address) -> bool:
        return is_carried(group, self._ranges)

    def _report(self) -> None:
        addresses = (each.address for each in self._layout.interfaces.values())
        address = int(next(filter(None, addresses), 0))
        for lan in self._lans.values():
            lan.tick(address, not self._listener.has_neighbours())
        if not self._entries:
            return
        carried = self._loader.read_counts(CARRIED)
        limited = self._loader.read_counts(LIMITED) if carried else Counter()
        self.counters["multicast_packets"] += carried.total()
        self.counters["multicast_packets_limited"] += limited.total()
        if limited and self._loop.time() >= self._warned_at + WARNING_GAP_S:
            self._warned_at, group = self._loop.time(), format_address(min(limited))
            log.warning("drops packets for %s, which come faster than `multicast_rate`", group)
        self._listener.groups_used(carried)

    def _find_members(self) -> None:
        lans = [lan for lan in self._lans.values() if lan.serves]
        indexes = {port.ifindex for port in self._mesh.values()} | self._lans.keys()
        own = self._programs.joined(indexes) if self._ranges else set()
        own = {each for each in own if self._is_carried(each[1])}
        groups = {group for _, group in own}
        arrivals = {
            (port.ifindex, group)
            for group in groups & self._entries.keys()
            for port in (*(hop.port for hop in self._hops(group)), *(lan.port for lan in lans))
        }
        self._programs.join(arrivals - own)
        joined = frozenset(groups.union(*(lan.groups for lan in lans)))
        if joined != self._joined:
            self._joined = joined
            self._listener.groups_joined(joined)

    def _hop(self, link: Link | None) -> Hop | None:
        port = self._mesh.get(link.interface) if link else None
        return Hop(port, link.address) if link and port else None

    def _hops(self, group: Address) -> list[Hop]:
        return list(filter(None, map(self._hop, self._entries[group].links)))

    def _table(self, audits: bool) -> GroupTable:
        trap, entries = Port(self._layout.trap_index), []
        lans = [lan for lan in self._lans.values() if lan.serves]
        for group, entry in sorted(self._entries.items()):
            hops = self._hops(group) + [Hop(lan.port) for lan in lans if group in lan.groups]
            entries.append(Entry(group, (*hops, *[Hop(trap)] * entry.holds)))
        neighbours = {
            (hop.port.ifindex, hop.address): hop
            for entry in entries
            for hop in entry.hops
            if hop.port.framed and hop != Hop(hop.port)
        }
        if neighbours and (audits or neighbours.keys() - self._hardware.keys()):
            known = self._hardware | dict(_read_hardware())
            self._hardware = {key: known[key] for key in neighbours.keys() & known.keys()}
        return GroupTable(
            self._ranges,
            self._settings.multicast_rate,
            tuple(self._mesh.values()),
            tuple(lan.port for lan in lans),
            tuple(lan.port for lan in self._lans.values() if not lan.serves),
            trap,
            tuple(entries),
            {hop: self._hardware[key] for key, hop in neighbours.items() if key in self._hardware},
            self._settings.multicast_flood,
            self._edges.addresses,
        )

    def _release(self) -> None:
        """Towards the leader only: the other links have had their copies."""
        table, oldest = self._loader.loaded, self._loop.time() - HOLD_S
        for group, held in list(self._held.items()):
            while held and held[0][0] < oldest:
                held.popleft()
                self.counters["multicast_packets_dropped"] += 1
            hop = self._hop(self._entries[group].parent) if group in self._entries else None
            if hop and table and hop in table.marks and self._socket:
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, table.marks[hop])
                while held:
                    packet = held.popleft()[1]
                    to = (hop.port.name, ETHER_TYPES[packets.is_ipv6(packet)], 0, 0, bytes(6))
                    with suppress(OSError):  # a full queue, or too large a packet
                        self._socket.sendto(packet, to)
            if not held:
                del self._held[group]


def _port(link: Device) -> Port:
    """Its name goes into the table's text, so it must be a plain one."""
    if not re.fullmatch(r"[\w.+@-]+", link.name, re.ASCII):
        raise UserError(
            f"cannot carry multicast on {link.name!r}; give the interface a plainer name"
        )
    return Port(link.index, link.name, bool(link.ethernet))


def _read_hardware() -> Iterator[tuple[tuple[int, Address], bytes]]:
    """The neighbours' hardware addresses, by which a packet shows where it came from."""
    for entry in neighbours.entries():
        if len(entry.hardware) == 6:
            yield (entry.interface, entry.address), entry.hardware
