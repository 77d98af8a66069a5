"""This node's own networks: those that it is asked to announce, as far as there is room."""

from collections.abc import Iterable, Mapping

from etxd.protocol.addresses import Prefix
from etxd.protocol.events import NetworksRefused
from etxd.protocol.networks.gateways import Gateways
from etxd.protocol.networks.prefixes import PrefixMap, is_network
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import UNIT
from etxd.protocol.settings import MAX_NETWORKS
from etxd.protocol.signals import Signal


class Attached:
    """Without a directory, they all go in gateway adverts."""

    def __init__(self, node: LocalNode, gateways: Gateways) -> None:
        self._node = node
        self._gateways = gateways
        self.own: PrefixMap[None] = PrefixMap()
        self.has_sourced = False  # whether it has a default route that holds only for one source
        self._wanted: dict[Prefix, float] = {}  # with the cost of each
        self._is_short = False
        self.changed: Signal[[Iterable[Prefix]]] = Signal()

    def announce(self, prefixes: Mapping[Prefix, float] | None = None) -> None:
        """None: the same as before, after a change of settings, addresses or room."""
        if prefixes is not None:
            self._wanted = {each: prefixes[each] for each in sorted(prefixes) if is_network(each)}
        before, wanted = set(self.own), list(filter(self._can_announce, self._wanted))
        # What is announced stays, and a default route takes no room.
        lans = sorted(
            (each for each in wanted if not each.is_default), key=lambda p: p not in before
        )
        room = self._room()
        if refused := lans[room:]:
            self._node.warn_once(NetworksRefused(refused[0], len(refused), room))
        own = {*lans[:room], *(each for each in wanted if each.is_default)}
        self.own, self._is_short = PrefixMap((each, None) for each in sorted(own)), bool(refused)
        self.has_sourced = any(each.source for each in own)
        self._publish()
        advertised = filter(self._gateways.is_advertised, self.own)
        self._gateways.set_own({each: round(UNIT * self._wanted[each]) for each in advertised})
        self.changed(sorted(own ^ before))

    def _can_announce(self, prefix: Prefix) -> bool:
        return not prefix.is_ipv6

    def _room(self) -> int:
        return MAX_NETWORKS

    def _publish(self) -> None:
        pass
