"""The parts of the layers below that announced networks are built on."""

from dataclasses import dataclass

from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.traffic import Traffic
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.probes import Hellos
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.networks.acceptance import Acceptance
from etxd.protocol.node import LocalNode
from etxd.protocol.table.adverts import Adverts
from etxd.protocol.table.offers import Offers
from etxd.protocol.table.routes import UNDATED_TRANSIT_S, RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.transport.outbox import Outbox


@dataclass(frozen=True, slots=True)
class Parts:
    node: LocalNode
    outbox: Outbox
    unicast: Unicast
    beacons: Hellos
    neighbours: Neighbours
    routes: RouteTable
    own: OwnSequence
    offers: Offers
    adverts: Adverts
    discoveries: Discoveries
    traffic: Traffic
    acceptance: Acceptance

    @property
    def hold_s(self) -> float:
        """By when a neighbour has heard this node's news, or has dropped its adverts and link."""
        return UNDATED_TRANSIT_S + self.beacons.patience_s
