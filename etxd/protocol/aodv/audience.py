"""Which neighbours still need this node's copy of a RREQ. With none, it is not rebroadcast."""

from etxd.protocol.addresses import Link
from etxd.protocol.aodv.entries import TENTH, RreqEntry
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.link.state import LinkState
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, PROBE_WINDOW, UNIT
from etxd.protocol.table.adverts import Advert
from etxd.protocol.wire.extensions import Renewal

LEAST_GAIN = 0.02  # a smaller improvement is not worth another broadcast
MOVING_GAIN = 0.4  # costs that change by the second are not known so well
MISS_RISK = 0.12  # that a neighbour hears no copy
LOST_LINK_RISK = 0.2  # so that it takes two links to serve a neighbour


def renewal_to_beat(cost: int) -> Renewal:
    tenths = -(-cost // TENTH)
    return Renewal(on_path=False, to_beat=tenths if tenths <= 0xFFFF else 0)


def may_have_missed(neighbour: Neighbour, copies: int) -> bool:
    return (1 - neighbour.measure.forward.ratio) ** copies > MISS_RISK


def _etx_of_counts(there: int, back: int) -> float:
    """Of a link between two neighbours, from the probes that each reports of the other."""
    return UNIT * PROBE_WINDOW**2 / (there * back)


class Audience:
    def __init__(self, node: LocalNode, neighbours: Neighbours, metric: Metric) -> None:
        self._node = node
        self._neighbours = neighbours
        self._metric = metric

    @property
    def least_gain(self) -> float:
        return MOVING_GAIN if self._neighbours.moving else LEAST_GAIN

    def of(self, entry: RreqEntry, own: Advert, copies_sent: int) -> list[Neighbour]:
        """Those who may have no better way back, and may have missed the copies so far."""
        request, metric, waiting = entry.request, self._metric, []
        to_beat = entry.to_beat
        # Counts of probes tell a third link's cost only with ETX.
        prunes = self._node.policy.uses.pruning and metric.LEAST_LINK_COST
        # If a route was known or a flood has failed, a link that probes still list may have gone.
        was_known = entry.attempt and not request.unknown_sequence and not entry.is_advert
        least_risk = LOST_LINK_RISK if was_known or entry.is_retry else 0.0
        gain = self.least_gain
        for neighbour in self._neighbours:
            link = neighbour.link
            if neighbour.state is not LinkState.UP or link.address == request.originator:
                continue
            cost = own.cost + metric.link_cost(neighbour, request.originator)
            rank = metric.rank(cost, own.hops + 1)
            least_rest = 0 if link.address == request.destination else metric.LEAST_LINK_COST
            if (
                cost + least_rest <= to_beat
                and rank < entry.heard.get(link, INFINITY) * (1 - gain)
                and may_have_missed(neighbour, copies_sent)
                and not (
                    prunes and self._is_served(neighbour, entry, rank / (1 - gain), least_risk)
                )
                and not (prunes and not entry.is_retry and self._has_better_way(neighbour))
            ):
                waiting.append(neighbour)
        return waiting

    def _has_better_way(self, neighbour: Neighbour) -> bool:
        """Whether two hops from here reach it with less ETX. They then rank better too."""
        link, most_etx = neighbour.link, neighbour.etx
        for address, there in neighbour.measure.counts.items() if most_etx > 2 * UNIT else ():
            relay = self._neighbours.get(Link(link.interface, address))
            back = relay.measure.counts.get(link.address) if relay else None
            if (
                relay
                and there
                and back
                and relay.state is LinkState.UP
                and relay.etx + _etx_of_counts(there, back) < most_etx
            ):
                return True
        return False

    def _is_served(
        self, neighbour: Neighbour, entry: RreqEntry, rank: float, least_risk: float
    ) -> bool:
        """Whether it has very likely heard as good a way back from others that this node heard."""
        heard_by_it, link, missed = neighbour.measure.counts, neighbour.link, 1.0
        for other, other_rank in entry.heard.items():
            there = heard_by_it.get(other.address)
            sender = self._neighbours.get(other) if there else None
            back = sender.measure.counts.get(link.address) if sender else None
            if there and back and other.interface == link.interface:
                etx = round(_etx_of_counts(there, back))
                if other_rank + self._metric.rank(etx, 1) <= rank:
                    missed *= max(1 - there / PROBE_WINDOW, least_risk)
        return missed < MISS_RISK / 2
