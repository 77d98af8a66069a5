"""Where a flow's sender and receivers run."""

from dataclasses import dataclass
from ipaddress import ip_address
from typing import Self

from etxlab.live.lans import Lans
from etxlab.live.network import Namespace
from etxlab.scenarios.model import Flow, IpAddress, Scenario


@dataclass(frozen=True)
class Ends:
    sender: Namespace
    receivers: tuple[Namespace, ...]  # one for each gateway that the flow may end at
    address: IpAddress  # where its packets are sent
    bound_address: str  # where receivers listen. Empty for a node, whose address goes when it stops

    @classmethod
    def of(cls, flow: Flow, scenario: Scenario, lans: Lans) -> Self:
        source = ip_address(flow.source_address or scenario.addresses[flow.source])
        address = scenario.flow_address(flow)
        return cls(
            sender=lans.host(flow.source, source),
            receivers=tuple(lans.host(name, address) for name in scenario.flow_ends(flow)),
            address=address,
            bound_address="" if address in scenario.names else str(address),
        )
