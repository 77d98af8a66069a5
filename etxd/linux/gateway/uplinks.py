"""Whether a gateway can still reach the networks that it announces, and at what cost."""

import asyncio
import logging
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from math import inf

from etxd.linux.gateway.loopcheck import LoopCheck
from etxd.linux.gateway.pings import Pinger, PingTarget
from etxd.linux.gateway.record import UplinkRecord
from etxd.linux.host.attached import HostNetworks
from etxd.linux.host.devices import Host
from etxd.linux.host.layout import UP, HostLayout
from etxd.linux.routing.routes import KernelRoute, KernelWay, look_up
from etxd.linux.system import netlink
from etxd.linux.system.families import DEFAULT_ROUTES, PRIVATE, SHORTEST_NETWORK
from etxd.linux.system.marks import QUESTION_BIT
from etxd.protocol.addresses import IPV6, Address, Prefix, address_of, format_address

log = logging.getLogger("etxd")

PING_INTERVAL_S = 1.0
CHECK_EVERY = 5  # pings, for each loop check
#: Between the rounds of a gateway that stands by, for each packet in a round. With the answers,
#: ARP and Ethernet's padding that makes about 6 MB a month.
STANDBY_INTERVAL_S = 120.0
FIRST_ANSWER_S = 0.3
FIRST_REFUSAL_S = 0.05  # a node that refuses a loop check is on the uplink's own network
LOOPED = "the uplink leads back into the mesh"
#: Stand for the outside, in questions to the kernel only: no packet is sent to them. There is one
#: in each of the halves that VPN clients make of a default route.
SOMEWHERE = {
    False: (address_of("11.0.0.1"), address_of("129.0.0.1")),
    True: (address_of("2600::1"),),
}
EVERYWHERE6 = DEFAULT_ROUTES[True]
SOME_IPV6_CLIENT = address_of("fd00::1")


class Uplinks:
    """Calls `changed` when `faults` or `costs` would say something new."""

    def __init__(self, commands: netlink.Commands, changed: Callable[[], None]) -> None:
        self.ways: dict[Prefix, list[KernelWay]] = {}  # the host's own, to each announced network
        self._commands, self._changed = commands, changed
        self._loop = asyncio.get_running_loop()
        self._checks: dict[Prefix, list[PingTarget] | None] = {}  # None: there is no route
        self._pingers: dict[PingTarget, Pinger] = {}
        self._loop_checks: dict[tuple[int, bool], LoopCheck] = {}  # by interface and family
        self._records: dict[Prefix, UplinkRecord] = {}  # of the default routes
        self._timer: asyncio.TimerHandle | None = None
        self._answered = asyncio.Event()
        self._standby: Collection[bool] = ()
        self._ticks = 0
        self._last_round = {False: -inf, True: -inf}
        self._reported: object = None

    def faults(self) -> dict[Prefix, str | None]:
        """Why each announced network is out of reach, or None where it is not."""
        now, faults = self._loop.time(), {prefix: self._fault(prefix) for prefix in self._checks}
        for prefix, record in self._records.items():
            if record.looped and record.is_held_down(now):
                faults[prefix] = LOOPED
        return faults

    def costs(self) -> dict[Prefix, float]:
        """What loss and failures add to the cost of each default route."""
        return {prefix: each.cost(self._loop.time()) for prefix, each in self._records.items()}

    def stand_by(self, outdone: Collection[Prefix]) -> None:
        """A backup that nobody uses may be metered, so it sends seldom."""
        serving = {prefix.is_ipv6 for prefix in self._records if prefix not in outdone}
        self._standby = {prefix.is_ipv6 for prefix in self._records} - serving

    def _fault(self, prefix: Prefix) -> str | None:
        if (checks := self._checks[prefix]) is None:
            return "the host has no route to it through a working interface outside the mesh"
        loops = (self._loop_checks.get((way.device, prefix.is_ipv6)) for way in self.ways[prefix])
        if prefix.is_default and any(each and each.looped for each in loops):
            return LOOPED
        if not checks or any(self._pingers[check].alive for check in checks):
            return None
        return f"no answer to pings from {', '.join(format_address(c.address) for c in checks)}"

    async def reconcile(
        self,
        host: Host,
        layout: HostLayout,
        networks: HostNetworks,
        announce: Sequence[Prefix],
        probes: Sequence[Address],
    ) -> None:
        ask = partial(self._ask_kernel, layout)
        outside = host.links.keys() - {link.index for link in layout.links} - {layout.trap_index}
        self.ways = {prefix: _ways_to(prefix, networks, ask, outside) for prefix in announce}
        if EVERYWHERE6 in self.ways and (sourced := _delegated(networks)):
            self.ways = {p: w for p, w in self.ways.items() if w or p != EVERYWHERE6} | sourced
        self._checks = {
            prefix: _checks(
                host,
                found,
                [a for a in probes if prefix.is_default and (a >= IPV6) == prefix.is_ipv6],
                networks.address_in(prefix.source),
            )
            for prefix, found in self.ways.items()
        }
        self._records = {p: self._records.get(p, UplinkRecord()) for p in self.ways if p.is_default}
        wanted = {check for checks in self._checks.values() for check in checks or ()}
        for check in self._pingers.keys() - wanted:
            self._pingers.pop(check).close()
        for check in wanted - self._pingers.keys():
            self._pingers[check] = Pinger(check, self._revived)
            self._pingers[check].ping()
        if self._start_loop_checks(host):
            await asyncio.sleep(FIRST_REFUSAL_S)
        self._review()
        if (self._pingers or self._loop_checks) and self._timer is None:
            self._timer = self._loop.call_later(PING_INTERVAL_S, self._tick)

    def _start_loop_checks(self, host: Host) -> bool:
        wanted = {
            (way.device, prefix.is_ipv6)
            for prefix in self._records
            for way in self.ways[prefix]
            if host.has_carrier(way.device)
        }
        for key in self._loop_checks.keys() - wanted:
            self._loop_checks.pop(key).close()
        for index, ipv6 in (new := wanted - self._loop_checks.keys()):
            self._loop_checks[index, ipv6] = LoopCheck(index, ipv6, self._changed)
            self._loop_checks[index, ipv6].send()
        return bool(new)

    def _review(self) -> bool:
        """Bring the records up to date. True if there is news."""
        for prefix, record in self._records.items():
            pingers = [self._pingers[check] for check in self._checks[prefix] or ()]
            loss = min((each.loss for each in pingers if each.alive), default=0)
            fault = self._fault(prefix)
            now = self._loop.time()
            was_held = record.is_held_down(now)
            record.note(now, works=not fault, looped=fault == LOOPED, loss=loss)
            if record.is_held_down(now) and not was_held:
                log.warning(
                    "the uplink for %s is back, and held down for %d s", prefix, record.hold_s
                )
        before, self._reported = self._reported, (self.faults(), self.costs())
        return before != self._reported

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
                    while any(checks and self._fault(p) for p, checks in self._checks.items()):
                        self._answered.clear()
                        await self._answered.wait()

    def _revived(self) -> None:
        self._answered.set()
        self._changed()

    def _tick(self) -> None:
        self._ticks += 1
        for pinger in self._pingers.values():
            pinger.count()
        due = [ipv6 for ipv6 in self._last_round if self._starts_round(ipv6)]
        lans = {
            c for prefix, each in self._checks.items() if not prefix.is_default for c in each or ()
        }
        for target, pinger in self._pingers.items():
            if (target.address >= IPV6) in due or pinger.in_doubt or target in lans:
                pinger.ping()
        for (_, ipv6), check in self._loop_checks.items():
            if ipv6 in due and (ipv6 in self._standby or not self._ticks % CHECK_EVERY):
                check.send()
        if self._review():
            self._changed()
        busy = self._pingers or self._loop_checks
        self._timer = self._loop.call_later(PING_INTERVAL_S, self._tick) if busy else None

    def _starts_round(self, ipv6: bool) -> bool:
        now, packets = self._loop.time(), len(self._pingers) + len(self._loop_checks)
        if ipv6 in self._standby and now < self._last_round[ipv6] + packets * STANDBY_INTERVAL_S:
            return False
        self._last_round[ipv6] = now
        return True

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        for pinger in self._pingers.values():
            pinger.close()
        for check in self._loop_checks.values():
            check.close()


def _delegated(networks: HostNetworks) -> dict[Prefix, list[KernelWay]]:
    """The source-specific default routes, but for those that serve only an uplink's own link."""
    links = networks.on_link(way.device for ways in networks.sourced.values() for way in ways)
    return {
        prefix: ways
        for prefix, ways in networks.sourced.items()
        if ways and prefix.source and not any(link.covers(prefix.source) for link in links)
    }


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
    host: Host, ways: list[KernelWay], probes: Sequence[Address], source: Address
) -> list[PingTarget] | None:
    working = [way for way in ways if host.has_carrier(way.device)]
    if not working:
        return None
    if not probes and not all(way.gateway for way in working):
        return []  # attached directly: there is no router to ask
    targets = (
        PingTarget(
            host.links[way.device].name, way.device, address, bool(probes), source if probes else 0
        )
        for way in working
        for address in probes or [way.gateway]
    )
    return list(dict.fromkeys(targets))
