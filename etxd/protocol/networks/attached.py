"""This node's own networks: which there is room to announce, and the number in their adverts."""

from collections.abc import Collection, Mapping

from etxd.protocol.addresses import Link, Prefix
from etxd.protocol.events import NetworksRefused
from etxd.protocol.networks.parts import Parts
from etxd.protocol.networks.prefixes import PrefixMap, is_network
from etxd.protocol.numbers import UNIT, successor
from etxd.protocol.settings import MAX_NETWORKS
from etxd.protocol.signals import Signal
from etxd.protocol.table.adverts import Advert
from etxd.protocol.table.offers import Offer
from etxd.protocol.table.routes import Route

REISSUE_S = 60.0  # a node with no entry takes only a young number
NOWHERE = Link("", 0)


class Attached:
    """Without a directory, they all go in gateway adverts."""

    def __init__(self, parts: Parts) -> None:
        self._node, self._routes, self._sequence = parts.node, parts.routes, parts.own
        self._wanted: dict[Prefix, float] = {}  # with the cost of each
        self._is_short = False  # of room
        self.own: PrefixMap[None] = PrefixMap()
        self.advertised: dict[Prefix, int] = {}  # those that go in adverts, with their costs
        self.issued: Advert | None = None  # None: their next advert needs a new number
        self.changed: Signal[[Collection[Prefix]]] = Signal()

    def is_advertised(self, prefix: Prefix) -> bool:
        return True

    def announce(self, prefixes: Mapping[Prefix, float] | None = None) -> None:
        """None: the same as before, after a change of settings, addresses or room."""
        if prefixes is not None:
            self._wanted = {each: prefixes[each] for each in sorted(prefixes) if is_network(each)}
        before, wanted = set(self.own), list(filter(self._can_announce, self._wanted))
        # What is announced stays, and a default route takes no room.
        lans = sorted((p for p in wanted if not p.is_default), key=lambda p: p not in before)
        room = self._room()
        if refused := lans[room:]:
            self._node.warn_once(NetworksRefused(refused[0], len(refused), room))
        own = {*lans[:room], *(each for each in wanted if each.is_default)}
        self.own, self._is_short = PrefixMap((each, None) for each in sorted(own)), bool(refused)
        self._publish()
        costs = {p: round(UNIT * self._wanted[p]) for p in self.own if self.is_advertised(p)}
        old, self.advertised = self.advertised, costs
        self._remember(old.keys() - costs.keys())
        if costs.keys() - old.keys():
            self.issued = None
        self.changed(sorted(own ^ before | {p for p, _ in costs.items() ^ old.items()}))

    def keep_fresh(self) -> None:
        if self.issued is None or self._node.now > self.issued.issued_at + REISSUE_S:
            self.issue(0)

    def issue(self, least: int) -> None:
        """One new number for all the networks that this node serves itself."""
        node, own = self._node, self._sequence
        serving = [prefix for prefix in self.advertised if self._routes.valid(prefix) is None]
        if node.ready_in_s or node.address is None or not serving:
            return
        for route in filter(None, map(self._routes.get, serving)):
            own.raise_to(route.sequence)
        own.raise_to(least or own.sequence)
        own.advance()
        self.issued = Advert(node.address, own.sequence, node.now, 0.0)
        self._remember(serving)

    def _remember(self, prefixes: Collection[Prefix]) -> None:
        """The table must know this node's advert, lest it take back a route made from it."""
        node, sequence, now = self._node, self._sequence.sequence, self._node.now
        until = now + max(node.policy.delete_period_s, 2 * REISSUE_S)
        for prefix in prefixes:
            if self._routes.valid(prefix) is None:
                offer = Offer(prefix, node.address or 0, NOWHERE, sequence, 0, 0, 0, now, now)
                route = Route(offer, successor(sequence), heard_at=now, lost_at=now)
                route.expires_at = until
                self._routes.put(route)

    def _can_announce(self, prefix: Prefix) -> bool:
        return not prefix.is_ipv6

    def _room(self) -> int:
        return MAX_NETWORKS

    def _publish(self) -> None:
        pass
