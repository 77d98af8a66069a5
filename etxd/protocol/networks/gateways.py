"""Routes by adverts: for default routes, prefixes with several owners, and older nodes.

These are not found on demand: every node adds its route for each prefix to its probes, and the
neighbours choose as in Babel (RFC 8966). All gateways of a prefix count as one destination with one
feasibility distance, so a change of gateway cannot make even a passing loop. Their sequence numbers
are unrelated, and a newer one gives no advantage; a node that wants a route which is not feasible
asks that route's gateway to move its number ahead.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from etxd.protocol.addresses import Link, Prefix
from etxd.protocol.events import Fault, Forgotten, GatewayChosen, GatewayLost
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.link.probes import Probes
from etxd.protocol.link.state import LinkState
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.link.watch import Watch
from etxd.protocol.metric.base import Metric
from etxd.protocol.networks.acceptance import Acceptance
from etxd.protocol.networks.prefixes import is_network
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, add_costs, lead, newest, successor
from etxd.protocol.policy import IN_USE_S
from etxd.protocol.settings import MAX_NETWORKS
from etxd.protocol.signals import Signal
from etxd.protocol.table import feasibility
from etxd.protocol.table.offers import MAX_HOPS
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import Extension, Network, NetworkWanted, from_wire, to_wire
from etxd.protocol.wire.messages import Message, Notice

# An advert lasts this many of its sender's probe intervals. The first outlasts a pause of ten
# seconds; the second is for senders that tell no features, and that count on it after a restart.
OFFER_PROBES, PLAIN_OFFER_PROBES = 11.5, 7.5
SUSPECT_FACTOR = 100  # on a suspect link's cost: it is kept only while there is no other way
NOTICE_DELAY_S = (0.02, 0.06)
NOTICE_RATE = 5.0
WANTED_RATE = 2.0
# Another gateway breaks every NAT session, so it must save this much more than another next hop.
GATEWAY_MARGIN_LINKS = 0.5
GATEWAY_MARGIN_FACTOR = 2.0
GATEWAY_PATIENCE_S = 10.0
FAR_BETTER = 2.5


class Candidate(NamedTuple):
    cost: int
    etx: int
    link: Link
    advert: Network


@dataclass(slots=True, eq=False)
class Entry:
    prefix: Prefix
    sequence: int | None = None  # None until this node has had a route
    feasibility_distance: int = INFINITY
    offers: dict[Link, tuple[Network, float]] = field(default_factory=dict)  # with expiry times
    own: bool = False
    selected: Candidate | None = None
    refused_until: float = -inf
    used_until: float = -inf
    outdone_at: float = inf  # since when another gateway has been clearly better
    lapse: Timer = IDLE


class Gateways:
    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        neighbours: Neighbours,
        unicast: Unicast,
        watch: Watch,
        probes: Probes,
        metric: Metric,
        routes: RouteTable,
        own: OwnSequence,
        acceptance: Acceptance,
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._unicast = unicast
        self._watch = watch
        self._probes = probes
        self._metric = metric
        self._routes = routes
        self._own = own
        self._entries: dict[Prefix, Entry] = {}
        self._acceptance = acceptance
        self._announced: set[Prefix] = set()
        self.changed: Signal[[Iterable[Prefix]]] = Signal()
        self._notice = IDLE

    def __iter__(self) -> Iterator[Entry]:
        return iter(list(self._entries.values()))

    def get(self, prefix: Prefix) -> Entry | None:
        return self._entries.get(prefix)

    def is_own(self, prefix: Prefix) -> bool:
        entry = self._entries.get(prefix)
        return entry is not None and entry.own

    def set_own(self, prefixes: Iterable[Prefix], if_room: Iterable[Prefix] = ()) -> None:
        self._announced = set(prefixes)
        for prefix in sorted(self._announced):
            self._entries.setdefault(prefix, Entry(prefix))
        for prefix in if_room:
            if prefix in self._entries or self._has_room(prefix):
                self._announced.add(prefix)
                self._entries.setdefault(prefix, Entry(prefix))
        self.review_all()

    def restore(self, entry: Entry, link: Link | None) -> None:
        """An entry from the run before, and its next hop."""
        self._entries[entry.prefix] = entry
        entry.selected = next((each for each in self._candidates(entry) if each.link == link), None)
        if entry.own:
            self._announced.add(entry.prefix)
        self._review(entry)

    def may_be_routed_here(self, entry: Entry, *, listed: bool) -> bool:
        """Whether a neighbour may follow an old advert of this node's. Then packets are refused,
        or a shorter prefix, or the route to an owner that is `listed`, might lead them back."""
        starting = feasibility.may_still_be_used(self._node.uptime_s, self._hold_s())
        return self._node.now < entry.refused_until or (listed and starting)

    def note_use(self, prefix: Prefix) -> None:
        self._entries[prefix].used_until = self._node.now + IN_USE_S

    def carries_traffic(self) -> bool:
        return any(self._node.now < entry.used_until for entry in self)

    def receive(self, message: Message, neighbour: Neighbour) -> None:
        for extension in map(from_wire, message.extensions):
            if isinstance(extension, Network):
                self._receive_advert(extension, neighbour)
            elif isinstance(extension, NetworkWanted):
                self._receive_wanted(extension, neighbour.link)

    def link_changed(self, link: Link) -> None:
        for entry in self:
            if entry.selected and entry.selected.link == link:
                self._review(entry)
                self._give_notice()

    def link_went_down(self, link: Link) -> None:
        for entry in self:
            if entry.offers.pop(link, None):
                self._review(entry)

    def review_all(self) -> None:
        # A lost prefix must be refused before a shorter one can take its packets.
        for entry in sorted(self, key=lambda entry: -entry.prefix.length):
            self._review(entry)

    def adverts(self) -> tuple[Extension, ...]:
        """Only the gateway in use is advertised, and a lost route is retracted."""
        node, adverts = self._node, []
        for entry in sorted(self, key=lambda entry: entry.prefix.length > 0):
            if entry.own and node.address is not None:
                gateway, cost, etx, hops = node.address, 0, 0, 0
            elif chosen := entry.selected:
                gateway, hops = chosen.advert.gateway, chosen.advert.hop_count + 1
                cost, etx = chosen.cost, chosen.etx
            elif node.now < entry.refused_until:
                gateway, cost, etx, hops = 0, INFINITY, INFINITY, 0
            else:
                continue
            entry.feasibility_distance = min(entry.feasibility_distance, cost)
            adverts.append(Network(*entry.prefix, gateway, entry.sequence or 0, cost, etx, hops))
        return tuple(map(to_wire, adverts))

    def _has_room(self, prefix: Prefix) -> bool:
        held = sum(each.length > 0 and each.is_ipv6 == prefix.is_ipv6 for each in self._entries)
        return not prefix.length or held < MAX_NETWORKS

    def _receive_advert(self, advert: Network, neighbour: Neighbour) -> None:
        node, prefix = self._node, Prefix(advert.prefix, advert.length)
        if not is_network(prefix) or (advert.cost != INFINITY and not node.in_mesh(advert.gateway)):
            node.drop(neighbour.link.address, Fault.BAD_ADDRESS, "an announced network")
            return
        entry = self._entries.get(prefix)
        if entry is None and advert.cost != INFINITY and self._acceptance.allows(prefix):
            if not self._has_room(prefix):
                node.drop(neighbour.link.address, Fault.TABLE_FULL, "announced networks")
                return
            entry = self._entries[prefix] = Entry(prefix)
        if entry is not None:
            expires_at = node.now - node.waited_s + self._lifetime_s(neighbour)
            entry.offers[neighbour.link] = (advert, expires_at)
            self._review(entry)

    def _receive_wanted(self, wanted: NetworkWanted, link: Link) -> None:
        entry = self._entries.get(Prefix(wanted.prefix, wanted.length))
        if entry is None or entry.sequence is None:
            return
        if entry.own:
            self._set_sequence(entry, newest(entry.sequence, wanted.sequence))
        if lead(entry.sequence, wanted.sequence) >= 0:
            self._give_notice()
        elif entry.selected and entry.selected.link != link and wanted.hops_left > 1:
            self._ask(entry, entry.selected.link, wanted.sequence, wanted.hops_left - 1)

    def _review(self, entry: Entry) -> None:
        """Derive the route from the offers and the settings, and act on a change."""
        node = self._node
        entry.offers = {link: kept for link, kept in entry.offers.items() if kept[1] > node.now}
        before, was_own = entry.selected, entry.own
        entry.own = entry.prefix in self._announced
        entry.selected = None if entry.own else self._select(entry)
        if entry.own and entry.sequence is None:
            entry.sequence = self._own.sequence
        if entry.selected:
            self._set_sequence(entry, entry.selected.advert.sequence)
        if entry.own or entry.selected or was_own or before:
            entry.refused_until = node.now + self._hold_s()
        old, new = (
            chosen.advert.gateway if chosen else None for chosen in (before, entry.selected)
        )
        if new != old and not entry.own:
            node.emit(GatewayChosen(entry.prefix, new) if new else GatewayLost(entry.prefix))
        if new != old or entry.own != was_own:
            self._give_notice()
        if entry.selected:
            self._keep_alive(entry, entry.selected)
        self._await_lapse(entry)
        # By now no neighbour routes through this node, so a number that bars every offer may go.
        if node.now >= entry.refused_until and (not entry.offers or entry.sequence is not None):
            del self._entries[entry.prefix]
            if entry.sequence is not None:
                node.emit(Forgotten(entry.prefix))
        self.changed((entry.prefix,))

    def _keep_alive(self, entry: Entry, selected: Candidate) -> None:
        """A run of lost probes must not cost the gateway: ask for the advert before it expires."""
        node, link = self._node, selected.link
        if node.now < entry.used_until:
            self._watch.use(link)
        neighbour = self._neighbours.get(link)
        left_s = entry.offers[link][1] - node.now
        if neighbour and left_s < self._lifetime_s(neighbour) / 2:
            self._ask(entry, link, selected.advert.sequence, hops_left=1)

    def _await_lapse(self, entry: Entry) -> None:
        """The next hop counts on this route being gone when its advert ends, and no later."""
        if entry.selected is None:
            entry.lapse.cancel()
            return
        expires_at = entry.offers[entry.selected.link][1]
        if not entry.lapse.pending or expires_at < entry.lapse.due:
            entry.lapse.cancel()
            entry.lapse = self._node.timers.at(expires_at, lambda: self._review(entry))

    def _select(self, entry: Entry) -> Candidate | None:
        node = self._node
        # Until then a neighbour may still use a route that this node gave it before a restart.
        if feasibility.may_still_be_used(node.uptime_s, self._hold_s()) or node.waiting:
            return None
        candidates = (
            sorted(self._candidates(entry)) if self._acceptance.allows(entry.prefix) else []
        )
        link = entry.selected.link if entry.selected else None
        current = next((c for c in candidates if c.link == link and self._keeps(entry, c)), None)
        if current:
            candidates = self._rivals(entry, candidates, current)
        asked = False
        for candidate in candidates:
            if self._is_feasible(entry, candidate.advert):
                return candidate
            if not asked and entry.sequence is not None:
                self._ask(
                    entry, candidate.link, successor(entry.sequence), node.policy.net_diameter
                )
                asked = True
        return current

    def _rivals(
        self, entry: Entry, candidates: list[Candidate], current: Candidate
    ) -> list[Candidate]:
        """Those worth a move. Another gateway must stay better for a while, or be far better."""
        node, gateway = self._node, current.advert.gateway
        rivals = [each for each in candidates if self._clearly_beats(each, current)]
        outdone = any(each.advert.gateway != gateway for each in rivals)
        entry.outdone_at = min(entry.outdone_at, node.now) if outdone else inf
        if node.now >= entry.outdone_at + GATEWAY_PATIENCE_S:
            return rivals
        return [
            each
            for each in rivals
            if each.advert.gateway == gateway or FAR_BETTER * each.cost <= current.cost
        ]

    def _candidates(self, entry: Entry) -> Iterator[Candidate]:
        node = self._node
        for link, (advert, _) in entry.offers.items():
            neighbour = self._neighbours.get(link)
            if neighbour and neighbour.up and advert.gateway not in node.addresses:
                factor = SUSPECT_FACTOR if neighbour.state is LinkState.SUSPECT else 1
                link_cost = factor * self._metric.link_cost(neighbour, advert.gateway)
                cost = add_costs(advert.cost, link_cost)
                if cost != INFINITY and advert.hop_count + 1 < MAX_HOPS:
                    yield Candidate(cost, add_costs(advert.etx, neighbour.etx), link, advert)

    def _keeps(self, entry: Entry, candidate: Candidate) -> bool:
        """The next hop in use stays safe whatever its cost, unless it has lost its number."""
        return not feasibility.is_stale(candidate.advert.sequence, entry.sequence or 0)

    def _is_feasible(self, entry: Entry, advert: Network) -> bool:
        if entry.sequence is None:
            return True
        if advert.sequence == entry.sequence:
            return feasibility.is_feasible(advert.cost, entry.feasibility_distance)
        return not feasibility.is_stale(advert.sequence, entry.sequence)

    def _clearly_beats(self, candidate: Candidate, current: Candidate) -> bool:
        hops = current.advert.hop_count + 1
        margin = self._routes.margin(current.cost, current.etx, hops)
        if candidate.advert.gateway != current.advert.gateway:
            margin = GATEWAY_MARGIN_FACTOR * margin + GATEWAY_MARGIN_LINKS * current.cost / hops
        return candidate.cost + margin < current.cost

    def _set_sequence(self, entry: Entry, sequence: int) -> None:
        if sequence != entry.sequence:
            entry.sequence, entry.feasibility_distance = sequence, INFINITY
            self._give_notice()

    def _lifetime_s(self, sender: Neighbour) -> float:
        patient = sender.features and self._node.policy.uses.directory
        return (OFFER_PROBES if patient else PLAIN_OFFER_PROBES) * sender.measure.interval_s

    def _hold_s(self) -> float:
        """By when every neighbour has dropped this node's last advert, even one that came late."""
        node = self._node
        intervals_s = map(self._probes.interval_s, node.interfaces.values())
        probes = OFFER_PROBES if node.policy.uses.directory else PLAIN_OFFER_PROBES
        lifetime_s = probes * max(intervals_s, default=1.0)
        return node.policy.transit_allowance_s + lifetime_s

    def _ask(self, entry: Entry, link: Link, sequence: int, hops_left: int) -> None:
        node = self._node
        if node.buckets.allow(("wanted", entry.prefix), node.now, WANTED_RATE, 1.0):
            wanted = NetworkWanted(*entry.prefix, sequence, hops_left)
            self._unicast.send(Notice(extensions=(to_wire(wanted),)), link)

    def _give_notice(self) -> None:
        node = self._node
        if not self._notice.pending:
            delay_s = node.random.uniform(*NOTICE_DELAY_S)
            self._notice = node.after(delay_s, self._send_notice)

    def _send_notice(self) -> None:
        node = self._node
        if node.waiting or not node.buckets.allow("notice", node.now, NOTICE_RATE):
            return  # the next probe carries the news
        if adverts := self.adverts():
            self._outbox.broadcast(Notice(extensions=adverts))
