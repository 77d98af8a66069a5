"""The policy rules that the kernel should have. Nothing here touches the kernel.

The early rules match only what belongs to the mesh, so they can go ahead of another program's
without taking its traffic. The late ones offer the host a default route, after its own.
"""

import socket
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from etxd.linux.gateway import loopcheck
from etxd.linux.host.tunnels import Underlay
from etxd.linux.netfilter.ruleset import precedence
from etxd.linux.routing.routes import MAIN_TABLE
from etxd.linux.routing.rules import (
    FR_ACT_GOTO,
    FR_ACT_NOP,
    FR_ACT_TO_TBL,
    FR_ACT_UNREACHABLE,
    Mark,
    Rule,
)
from etxd.linux.system.families import DEFAULT_ROUTES, SHORTEST_NETWORK
from etxd.linux.system.marks import QUESTION_BIT, Marks, choose_marks
from etxd.protocol.addresses import IPV6, Address, Flow, Prefix

# Priorities. The kernel's own rules are local at 0, main at 32766 and default at 32767.
RELEASED = 649
RESERVED_FLOW = 650  # to 653, by precedence
MESH = 654
BOUND_SOCKET = 655
NETWORKS = 656
TUNNEL_EXIT = 657
TRANSIT = 658
UNDERLAY = 32760  # and the next
HOST_TRAFFIC = 32762
PREFERRED_DEFAULT = 32765
LEARNED_DEFAULT = 32768

RELEASE_TABLE = 654000
EXPORT_TABLE = 653999  # no rule leads to it: it is for another daemon to read
LOCAL_TABLE = 255
NO_SOURCE_YET = Prefix(0, 32)
LINK_LOCAL = Prefix.parse("fe80::/10")
UDP = socket.IPPROTO_UDP


def takes_mesh_traffic(rule: Rule, mesh: Iterable[Prefix]) -> bool:
    """Whether another program's rule would sweep up the mesh's packets along with the rest.

    A rule that picks out a mark or a destination, or that forbids, is somebody's intention.
    """
    if rule.inverted:
        return True
    if rule.action != FR_ACT_TO_TBL or rule.table in (0, LOCAL_TABLE):  # 0: a VRF's
        return False
    if rule.bound_to or (rule.mark and rule.mark.value):
        return False
    wide = rule.destination
    return not wide or wide.length < SHORTEST_NETWORK or any(wide.covers(each) for each in mesh)


def lead_over(foreign: Iterable[Rule], mesh: Collection[Prefix]) -> int:
    """How far the early rules must move up. `ip rule add` puts a new rule ahead of all others."""
    takers = (rule.priority for rule in foreign if takes_mesh_traffic(rule, mesh))
    first = min(takers, default=LEARNED_DEFAULT)
    return min(max(TRANSIT + 1 - first, 0), RELEASED - 1)


def free_marks(foreign: Iterable[Rule]) -> Marks:
    """Marks that every other program's rule treats as it treats no mark."""
    tests = {rule.mark for rule in foreign if rule.mark}
    return choose_marks(lambda mark: any(test.matches(mark) != test.matches(0) for test in tests))


@dataclass(frozen=True)
class RulePlan:
    """What the rules depend on in the host."""

    table: int
    mesh: tuple[Prefix, ...] = ()
    interfaces: tuple[str, ...] = ()
    leads: Mapping[bool, int] = field(default_factory=dict)  # for each family in use
    announces: bool = False
    #: The host's default routes that a learned one replaces: the shared ones, and a rival daemon's.
    yielding: frozenset[Prefix] = frozenset()
    uplink_addresses: frozenset[Address] = frozenset()
    underlays: frozenset[Underlay] = frozenset()
    marks: Marks = field(default_factory=Marks)
    has_lans: bool = False  # another gateway's uplink might be plugged into one
    diverted_by: str | None = None  # the interface that routes to the trap name: see `diversion`

    def rules(
        self,
        networks: Collection[bool],
        defaults: Collection[Prefix],
        flows: Iterable[tuple[Flow, int, bool]],
    ) -> set[Rule]:
        """Give the families that have learned networks, and the learned default routes.

        Each flow comes with its table, and whether it starts at this node.
        """
        rules = set()
        for ipv6, lead in self.leads.items():
            early = [Rule(RELEASED, RELEASE_TABLE, mark=Mark(self.marks.released))]
            if tunnels := list(self._tunnel_packets(ipv6)):
                landing = TUNNEL_EXIT - lead  # from there on, no early rule is for them
                early += [replace(each, action=FR_ACT_GOTO, goto=landing) for each in tunnels]
                # With a protocol in such a rule, the kernel reads the ports of what arrives too.
                # Otherwise rp_filter would look for the way back to the far end in the mesh.
                early.append(Rule(TUNNEL_EXIT, 0, action=FR_ACT_NOP, ip_protocol=UDP))
            if self.has_lans:  # so that it reaches the guard, where it has no other route
                check = Prefix.host(loopcheck.DESTINATIONS[ipv6])
                rules.add(Rule(LEARNED_DEFAULT, RELEASE_TABLE, ipv6, destination=check))
            if not ipv6:
                early += [rule for prefix in self.mesh for rule in self._mesh_rules(prefix)]
                early += [rule for flow in flows for rule in _flow_rules(*flow)]
            if ipv6 in networks or (self.diverted_by and not ipv6):
                early.append(replace(self._learned(NETWORKS), shortest=1))
            if any(each.is_ipv6 == ipv6 for each in defaults):
                early += self._transit_rules(ipv6)
                rules |= {replace(rule, ipv6=ipv6) for rule in self._default_rules(ipv6)}
            rules |= {replace(rule, ipv6=ipv6, priority=rule.priority - lead) for rule in early}
        # One for a source is more specific than the host's own default route.
        sources = filter(None, (each.source for each in defaults if True in self.leads))
        return rules | {Rule(PREFERRED_DEFAULT, self.table, True, source=s) for s in sources}

    def _mesh_rules(self, prefix: Prefix) -> list[Rule]:
        """A socket that is bound to the interface, as a DHCP server's is, passes the trap by.

        The kernel sees to that by itself, unless the route to the trap names that very interface.
        """
        rule = Rule(MESH, self.table, destination=prefix)
        if not self.diverted_by:
            return [rule]
        direct = Rule(BOUND_SOCKET, MAIN_TABLE, destination=prefix, bound_to=self.diverted_by)
        return [replace(rule, shortest=prefix.length + 1), direct]

    def _learned(self, priority: int) -> Rule:
        """A gateway asks the kernel for its own way out, and that question must pass these by."""
        return Rule(priority, self.table, mark=Mark(0, QUESTION_BIT) if self.announces else None)

    def _transit_rules(self, ipv6: bool) -> Iterable[Rule]:
        """What a relay passes on is meant for the gateway, not for the relay's own default route.

        So is an ICMP error about a packet from the mesh, which inherits that packet's mark.
        """
        icmp = socket.IPPROTO_ICMPV6 if ipv6 else socket.IPPROTO_ICMP
        rule = self._learned(TRANSIT)
        yield from (replace(rule, arrived_on=name) for name in self.interfaces)
        yield replace(rule, arrived_on="lo", mark=Mark(self.marks.relayed), ip_protocol=icmp)

    def _default_rules(self, ipv6: bool) -> Iterable[Rule]:
        yield Rule(LEARNED_DEFAULT, self.table)
        for rule in self._tunnel_packets(ipv6):
            yield replace(rule, priority=UNDERLAY, table=MAIN_TABLE)
            yield replace(rule, priority=UNDERLAY + 1, action=FR_ACT_UNREACHABLE)
        # A gateway learns a default route only while its own uplink is dead or dearer.
        if DEFAULT_ROUTES[ipv6] in self.yielding:
            for on_link in (LINK_LOCAL,) if ipv6 else self.mesh:  # for sockets bound to the mesh
                yield Rule(HOST_TRAFFIC, MAIN_TABLE, destination=on_link)
            yield self._learned(PREFERRED_DEFAULT)
            for source in map(Prefix.host, self.uplink_addresses):  # its pings, and its answers
                if source.is_ipv6 == ipv6:
                    yield Rule(HOST_TRAFFIC, MAIN_TABLE, source=source, arrived_on="lo")

    def _tunnel_packets(self, ipv6: bool) -> Iterator[Rule]:
        """Rules that match them, and have no action yet."""
        own = Rule(RELEASED, 0, arrived_on="lo")
        for endpoint, port in self.underlays:
            if port:
                yield replace(own, ip_protocol=UDP, source_port=port)
            elif bool(endpoint & IPV6) == ipv6:
                yield replace(own, destination=Prefix.host(endpoint))


def _flow_rules(flow: Flow, table: int, starts_here: bool) -> list[Rule]:
    rule = Rule(
        RESERVED_FLOW + precedence(flow),
        table,
        destination=Prefix.host(flow.destination),
        source=Prefix.host(flow.source),
        ip_protocol=flow.protocol,
        source_port=flow.source_port or None,
        destination_port=flow.destination_port or None,
    )
    # An unbound UDP socket's packet is routed once, before it has a source address.
    return [rule, replace(rule, source=NO_SOURCE_YET)] if starts_here else [rule]
