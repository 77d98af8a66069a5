"""Whether a gateway can still reach the networks that it announces."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from etxd.linux.gateway.pings import Pinger, PingTarget
from etxd.linux.host.attached import HostNetworks
from etxd.linux.host.devices import Host
from etxd.linux.host.layout import UP, HostLayout
from etxd.linux.routing.routes import KernelRoute, KernelWay, look_up
from etxd.linux.system import netlink
from etxd.linux.system.families import SHORTEST_NETWORK
from etxd.linux.system.marks import QUESTION_BIT
from etxd.protocol.addresses import IPV6, Address, Prefix, address_of, format_address

PING_INTERVAL_S = 1.0
FIRST_ANSWER_S = 0.3
PRIVATE = tuple(map(Prefix.parse, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7")))
#: Stand for the outside, in questions to the kernel only: no packet is sent to them. There is one
#: in each of the halves that VPN clients make of a default route.
SOMEWHERE = {
    False: (address_of("11.0.0.1"), address_of("129.0.0.1")),
    True: (address_of("2600::1"),),
}
SOME_IPV6_CLIENT = address_of("fd00::1")


class Uplinks:
    def __init__(self, commands: netlink.Commands, changed: Callable[[], None]) -> None:
        self._commands, self._changed = commands, changed
        self._checks: dict[Prefix, list[PingTarget] | None] = {}  # None: there is no route
        self._pingers: dict[PingTarget, Pinger] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._answered = asyncio.Event()
        self.indexes: set[int] = set()  # of the interfaces that lead to announced IPv4 networks

    def faults(self) -> dict[Prefix, str | None]:
        """Why each announced network is out of reach, or None where it is not."""
        return {prefix: self._fault(checks) for prefix, checks in self._checks.items()}

    def _fault(self, checks: list[PingTarget] | None) -> str | None:
        if checks is None:
            return "the host has no route to it through a working interface outside the mesh"
        if not checks or any(self._pingers[check].alive for check in checks):
            return None
        return f"no answer to pings from {', '.join(format_address(c.address) for c in checks)}"

    def reconcile(
        self,
        host: Host,
        layout: HostLayout,
        networks: HostNetworks,
        announce: Sequence[Prefix],
        probes: Sequence[Address],
    ) -> None:
        ask = partial(self._ask_kernel, layout)
        outside = host.links.keys() - {link.index for link in layout.links} - {layout.trap_index}
        ways = {prefix: _ways_to(prefix, networks, ask, outside) for prefix in announce}
        self.indexes = {way.device for p, found in ways.items() if not p.is_ipv6 for way in found}
        self._checks = {
            prefix: _checks(
                host, found, [a for a in probes if not prefix.length and prefix.holds(a)]
            )
            for prefix, found in ways.items()
        }
        wanted = {check for checks in self._checks.values() for check in checks or ()}
        for check in self._pingers.keys() - wanted:
            self._pingers.pop(check).close()
        for check in wanted - self._pingers.keys():
            self._pingers[check] = Pinger(check, self._revived)
            self._pingers[check].ping()
        self._schedule()

    def _ask_kernel(self, layout: HostLayout, destination: Address) -> KernelRoute | None:
        """Where a packet from the mesh would go; while there is no mesh, one of the host's own."""
        source = arrived_on = 0
        for each in reversed(layout.interfaces.values()):
            if each.state == UP and each.link and each.address:
                mesh = next(prefix for prefix in layout.prefixes if each.address in prefix)
                other = next(address for address in mesh.hosts() if address != each.address)
                source = SOME_IPV6_CLIENT if destination >= IPV6 else int(other)
                arrived_on = each.link.index
        return look_up(self._commands, destination, source, arrived_on, QUESTION_BIT)

    async def first_answers(self) -> None:
        """Wait a moment, or a gateway that restarts would withdraw its route for no reason."""
        if not all(pinger.alive for pinger in self._pingers.values()):
            with suppress(TimeoutError):
                async with asyncio.timeout(FIRST_ANSWER_S):
                    while any(checks and self._fault(checks) for checks in self._checks.values()):
                        self._answered.clear()
                        await self._answered.wait()

    def _revived(self) -> None:
        self._answered.set()
        self._changed()

    def _schedule(self) -> None:
        if self._pingers and self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(PING_INTERVAL_S, self._ping)

    def _ping(self) -> None:
        self._timer = None
        before = [pinger.alive for pinger in self._pingers.values()]
        for pinger in self._pingers.values():
            pinger.ping()
        if before != [pinger.alive for pinger in self._pingers.values()]:
            self._changed()
        self._schedule()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        for pinger in self._pingers.values():
            pinger.close()


def _ways_to(
    prefix: Prefix,
    networks: HostNetworks,
    ask: Callable[[Address], KernelRoute | None],
    outside: set[int],
) -> list[KernelWay]:
    """The host's own ways into a network."""
    if prefix.length and (ways := networks.ways_into(prefix)):
        return ways
    # A LAN that has gone is not behind the default route; a public network may well be.
    shortest = SHORTEST_NETWORK if any(each.covers(prefix) for each in PRIVATE) else 0
    samples = (prefix.address or 1,) if prefix.length else SOMEWHERE[prefix.is_ipv6]
    ways = []
    for route in map(ask, samples):
        if route is None or route.target.prefix.length < shortest:
            return []
        if not (found := [way for way in route.ways if way.device in outside]):
            return []
        ways += found
    return ways


def _checks(
    host: Host, ways: list[KernelWay], probes: Sequence[Address]
) -> list[PingTarget] | None:
    working = [way for way in ways if host.has_carrier(way.device)]
    if not working:
        return None
    if not probes and not all(way.gateway for way in working):
        return []  # attached directly: there is no router to ask
    targets = (
        PingTarget(host.links[way.device].name, way.device, address, chosen=bool(probes))
        for way in working
        for address in probes or [way.gateway]
    )
    return list(dict.fromkeys(targets))
