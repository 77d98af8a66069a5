"""The policy rules that the kernel should have. Nothing here touches the kernel.

The early rules match only what belongs to the mesh, so they can go ahead of another program's
without taking its traffic. The late ones offer the host a default route, after its own.
"""

import socket
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from etxd.linux.netfilter.ruleset import precedence
from etxd.linux.routing.routes import MAIN_TABLE
from etxd.linux.routing.rules import FR_ACT_TO_TBL, Mark, Rule
from etxd.linux.system.families import DEFAULT_ROUTES, SHORTEST_NETWORK
from etxd.linux.system.marks import QUESTION_BIT, RELAYED_MARK, RELEASED_MARK
from etxd.protocol.addresses import Address, Flow, Prefix

# Priorities. The kernel's own rules are local at 0, main at 32766 and default at 32767.
RELEASED = 649
RESERVED_FLOW = 650  # to 653, by precedence
MESH = 654
BOUND_SOCKET = 655
NETWORKS = 656
TRANSIT_TO_HOST = 657
TRANSIT = 658
UPLINK_PROBE = 32760
HOST_NETWORKS = 32762
DEAD_DEFAULT = 32765
LEARNED_DEFAULT = 32768

RELEASE_TABLE = 654000
LOCAL_TABLE = 255
NO_SOURCE_YET = Prefix(0, 32)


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


@dataclass(frozen=True)
class RulePlan:
    """What the rules depend on in the host."""

    table: int
    mesh: tuple[Prefix, ...] = ()
    interfaces: tuple[str, ...] = ()
    leads: Mapping[bool, int] = field(default_factory=dict)  # for each family in use
    announces: bool = False
    dead_defaults: frozenset[Prefix] = frozenset()
    probes: Sequence[Address] = ()
    diverted_by: str | None = None  # the interface that routes to the trap name: see `diversion`

    def rules(
        self,
        networks: Collection[bool],
        defaults: Collection[bool],
        flows: Iterable[tuple[Flow, int, bool]],
    ) -> set[Rule]:
        """Give the families that have learned networks, and those with a learned default route.

        Each flow comes with its table, and whether it starts at this node.
        """
        rules = set()
        for ipv6, lead in self.leads.items():
            early = [Rule(RELEASED, RELEASE_TABLE, mark=Mark(RELEASED_MARK))]
            if not ipv6:
                early += [rule for prefix in self.mesh for rule in self._mesh_rules(prefix)]
                early += [rule for flow in flows for rule in _flow_rules(*flow)]
            if ipv6 in networks or (self.diverted_by and not ipv6):
                early.append(replace(self._learned(NETWORKS), shortest=1))
            if ipv6 in defaults:
                early += self._transit_rules(ipv6)
                rules |= {replace(rule, ipv6=ipv6) for rule in self._default_rules(ipv6)}
            rules |= {replace(rule, ipv6=ipv6, priority=rule.priority - lead) for rule in early}
        return rules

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
        to_host = Rule(TRANSIT_TO_HOST, MAIN_TABLE, shortest=SHORTEST_NETWORK)
        icmp = socket.IPPROTO_ICMPV6 if ipv6 else socket.IPPROTO_ICMP
        for rule in (to_host, self._learned(TRANSIT)):
            yield from (replace(rule, arrived_on=name) for name in self.interfaces)
            yield replace(rule, arrived_on="lo", mark=Mark(RELAYED_MARK), ip_protocol=icmp)

    def _default_rules(self, ipv6: bool) -> Iterable[Rule]:
        yield Rule(LEARNED_DEFAULT, self.table)
        # A gateway whose uplink has died still has its route there, and must prefer the mesh.
        if DEFAULT_ROUTES[ipv6] in self.dead_defaults:
            yield Rule(HOST_NETWORKS, MAIN_TABLE, shortest=SHORTEST_NETWORK)
            yield self._learned(DEAD_DEFAULT)
            for probe in map(Prefix.host, self.probes):
                if probe.is_ipv6 == ipv6:
                    yield Rule(UPLINK_PROBE, MAIN_TABLE, destination=probe)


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
