"""Which neighbours still need this node's copy of a RREQ. With none, it is not rebroadcast.

Probes tell who hears whom, and how well. A link between two neighbours is priced from their counts.
"""

from collections.abc import Iterator

from etxd.protocol.addresses import Address, Interface, Link
from etxd.protocol.aodv.entries import RreqEntry
from etxd.protocol.link.estimator import chance
from etxd.protocol.link.neighbour import LinkState, Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, PROBE_WINDOW, UNIT
from etxd.protocol.table.adverts import Advert
from etxd.protocol.transport.budget import Budget
from etxd.protocol.wire.extensions import Dearest, Extension

TENTH = UNIT // 10
LEAST_GAIN = 0.02  # a smaller improvement is not worth another broadcast; a busy channel's is more
BUSY_GAIN = 0.4
MISS_RISK = 0.12  # that a neighbour hears no copy
LOST_LINK_RISK = 0.2  # so that it takes two links to serve a neighbour


def to_beat(entry: RreqEntry) -> int:
    """A renewal wants no path that ranks this high."""
    return (entry.renewal and entry.renewal.to_beat * TENTH) or INFINITY


def may_have_missed(neighbour: Neighbour, copies: int) -> bool:
    return (1 - neighbour.estimate.forward) ** copies > MISS_RISK


def _rank(end: Neighbour, there: int, back: int, surcharge: float) -> float:
    """Of a link with these counts, as if it were the dearest that `end` has."""
    etx = PROBE_WINDOW**2 / (there * back)
    return UNIT * end.dearest * (etx + surcharge * (etx - 1))


class Pruning:
    def __init__(
        self, node: LocalNode, neighbours: Neighbours, metric: Metric, budget: Budget
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._metric = metric
        self._budget = budget
        self._scale = (-1.0, 0, float(UNIT), float(UNIT))

    def neighbour_count(self) -> int:
        return self._clean_costs()[0]

    def least_link_cost(self) -> float:
        return self._clean_costs()[1]

    def for_probe(self, interface: Interface, full: bool) -> Iterator[Extension]:
        """Counts alone do not show a link that is slow, far or given a `cost_factor`."""
        dearest = self._clean_costs()[2] / UNIT if full else 1.0
        if dearest > 1 + LEAST_GAIN:
            yield Dearest(min(round(100 * dearest), 0xFFFF))

    def still_waiting(self, entry: RreqEntry, own: Advert, copies_sent: int) -> list[Neighbour]:
        """Those who may have no better way back, and may have missed the copies so far."""
        request, metric, waiting = entry.request, self._metric, []
        # If a route was known or a flood has failed, a link that probes still list may have gone.
        was_known = entry.attempt and not request.unknown_sequence and not entry.is_advert
        least_risk = LOST_LINK_RISK if was_known or entry.is_retry else 0.0
        bound, least_rest = to_beat(entry), min(self.least_link_cost(), UNIT)
        for neighbour in self._neighbours:
            link = neighbour.link
            if neighbour.state is not LinkState.UP or link.address == request.originator:
                continue
            thorough = entry.is_thorough or neighbour.complains
            cost = metric.link_cost(neighbour, request.originator)
            rank = own.cost + own.surcharge + cost + metric.surcharge(link, cost)
            worth = rank / (1 - max(LEAST_GAIN, BUSY_GAIN * self._budget.load(link.interface)))
            is_end = link.address == request.destination or not self._node.in_mesh(
                request.destination
            )
            if (
                rank + (0 if is_end else least_rest) < bound
                and worth < entry.heard.get(link, INFINITY)
                and may_have_missed(neighbour, copies_sent)
                and (thorough or not self._is_served(neighbour, entry, worth, least_risk))
                and (thorough or entry.is_retry or not self._has_better_way(neighbour, cost))
            ):
                waiting.append(neighbour)
        return waiting

    def nearby_rank(self, destination: Address) -> float:
        """Of the best way there that probes show, in one hop or two."""
        best, metric = float(INFINITY), self._metric
        for each in self._neighbours:
            count = each.window.counts.get(destination, 0) * each.relays
            if count or each.link.address == destination:
                cost = metric.cost(each.link, destination)
                rest = count and _rank(
                    each, count, count, metric.surcharges[each.interface.retries]
                )
                best = min(best, cost + metric.surcharge(each.link, cost) + rest)
        return best

    def _has_better_way(self, neighbour: Neighbour, cost: int) -> bool:
        """Whether two hops from here reach it more cheaply."""
        link = neighbour.link
        for address in neighbour.window.counts if cost > 2 * self.least_link_cost() else ():
            relay = self._neighbours.get(Link(link.interface, address))
            if relay and relay.state is LinkState.UP and relay.relays:
                first = self._metric.link_cost(relay, link.address)
                if first + self._rank_between(relay, neighbour, 0.0) < cost:
                    return True
        return False

    def _is_served(
        self, neighbour: Neighbour, entry: RreqEntry, rank: float, least_risk: float
    ) -> bool:
        """Whether it has very likely heard as good a way back from others that this node heard."""
        name, missed = neighbour.link.interface, 1.0
        surcharge = self._metric.surcharges[neighbour.interface.retries]
        for other, other_rank in entry.heard.items():
            sender = self._neighbours.get(other) if other.interface == name else None
            if sender and other_rank + self._rank_between(sender, neighbour, surcharge) <= rank:
                heard = neighbour.window.counts[other.address] / PROBE_WINDOW
                missed *= max(1 - chance(heard, self._budget.load(name)), least_risk)
        return missed < MISS_RISK / 2

    def _rank_between(self, one: Neighbour, other: Neighbour, surcharge: float) -> float:
        there = other.window.counts.get(one.link.address)
        back = one.window.counts.get(other.link.address)
        return _rank(other, there, back, surcharge) if there and back else INFINITY

    def _clean_costs(self) -> tuple[int, float, float]:
        """How many links are up, and the least and the most that one costs for each unit of ETX."""
        if self._node.now > self._scale[0]:
            costs = [
                cost * each.estimate.probed or cost
                for each in self._neighbours
                if (cost := self._metric.cost(each.link, each.link.address)) < INFINITY
            ]
            extremes = min(costs, default=UNIT), max(costs, default=UNIT)
            self._scale = (self._node.now + 1, len(costs), *extremes)
        return self._scale[1:]
