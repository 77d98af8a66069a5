"""Sending and passing on RREQs: when, how often, and to whom (RFC 3561 §6.5)."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.audience import Audience, may_have_missed
from etxd.protocol.aodv.entries import MAX_PASSES, RreqEntry
from etxd.protocol.limits import Recent
from etxd.protocol.link.features import MeshFeatures
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.link.watch import Watch
from etxd.protocol.node import LEAST_LAG_S, LocalNode
from etxd.protocol.numbers import INFINITY, UNIT, newest, successor
from etxd.protocol.policy import AGE_TOLERANCE_S, REPAIR_GRACE_S
from etxd.protocol.table.adverts import Advert, Adverts
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.timers import Timer
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import Extension, Renewal, Target
from etxd.protocol.wire.messages import RouteRequest

MAX_ENTRIES = 4096
PLAIN_JITTER_S = 0.010  # neighbours that rebroadcast together would collide
JITTER_PER_NEIGHBOUR_S = 0.00075
# For each expected retransmission, so that the best copy comes first.
DELAY_PER_RETRY_S, MOST_DELAY_S = 0.006, 0.1
# On overloaded processors copies come in any order. A better one waits for those still to come.
PASS_LAGS = 10
MAX_COPIES = 3  # of one broadcast, which no link layer repeats
MAX_LOCAL_PASSES = 2
# A flood's age counts its hold, and a queued copy's does not count the queue. After a longer hold
# the flood would seem to be from before a restart, and be refused.
MOST_HOLD_S = 0.6 * AGE_TOLERANCE_S
SINGLE_COPY_TRIES = 2
COPY_GAP_S = 0.025
ASKERS = 2  # a destination that so many ask for advertises itself, which answers all the rest
SHARING_S = 0.5
RETRIES_KEPT, RETRY_KEPT_S = 4, 10.5
NEW_LINK_WAIT_S = 0.15  # for the link to come up at its other end too


class Flooding:
    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        neighbours: Neighbours,
        features: MeshFeatures,
        unicast: Unicast,
        watch: Watch,
        routes: RouteTable,
        adverts: Adverts,
        audience: Audience,
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._features = features
        self._unicast = unicast
        self._watch = watch
        self._routes = routes
        self._adverts = adverts
        self._audience = audience
        self._entries: Recent[tuple[Address, int], RreqEntry] = Recent(MAX_ENTRIES)
        self._askers: Recent[Address, set[Address]] = Recent(MAX_ENTRIES)
        self._retries: deque[tuple[float, RreqEntry]] = deque(maxlen=RETRIES_KEPT)

    def get(self, request: RouteRequest) -> RreqEntry | None:
        return self._entries.get((request.originator, request.request_id), self._node.now)

    def open(self, request: RouteRequest) -> RreqEntry:
        node, entry = self._node, RreqEntry.of(request)
        key = (request.originator, request.request_id)
        self._entries.put(key, entry, node.now, node.policy.path_discovery_s)
        if entry.suggests_partition and not entry.targets:
            self._retries.append((node.now + RETRY_KEPT_S, entry))
        return entry

    def originate(self, request: RouteRequest, ttl: int) -> None:
        entry = self.open(request)
        entry.ttl, entry.on_path = ttl, entry.renewal is not None
        if not self._admit_asker(entry):
            return
        self._send_along_routes(entry)
        if entry.renewal and (lag_s := self._neighbours.queueing_s):
            # Or the flood would overtake the copy that waits behind the flow's own packets.
            hold_s = min(lag_s, MOST_HOLD_S)
            entry.timer = self._node.after(hold_s, lambda: self._broadcast(entry, copy=0))
        else:
            self._broadcast(entry, copy=0)

    def rebroadcast(self, entry: RreqEntry, link: Link, *, at_once: bool) -> None:
        """`at_once`: the copies that follow routes in use must stay ahead of the flood."""
        if not self._admit_asker(entry):
            return
        if at_once:
            self._send_along_routes(entry)
        if entry.passes < MAX_PASSES:
            delay_s = self.delay_s(entry, link) + bool(entry.passes) * PASS_LAGS * self._node.lag_s
            entry.timer = self.defer(entry.timer, delay_s, lambda: self._broadcast(entry, copy=0))

    def follow_routes(self, entry: RreqEntry, came_by: Link) -> bool:
        """Unicast a local RREQ along the routes in use to its destinations, if there are any."""
        node, request = self._node, entry.request
        destinations = (request.destination, *(target.address for target in entry.targets))
        links = {
            route.link
            for route in filter(None, map(self._routes.valid, destinations))
            if node.now < route.used_until + REPAIR_GRACE_S and self._routes.cost(route) < INFINITY
        }
        onward = sorted(k for k in links if k != came_by and k.address != request.originator)
        advert = self._adverts.advertise(request.originator) if onward else None
        if advert and entry.passes < MAX_LOCAL_PASSES and advert.hops < node.policy.net_diameter:
            entry.passes += 1
            for link in onward:
                self._unicast.send(self._copy(entry, advert, on_path=False), link)
        return bool(onward)

    def link_came_up(self, link: Link) -> None:
        """A new link may lead where unanswered RREQs did not, so their retries can be seldom."""
        latest = {
            each.request.destination: each
            for until, each in self._retries
            if self._node.now < until
        }
        for destination, entry in latest.items():
            if entry.ttl > 0 and self._routes.valid(destination) is None:
                self._node.after(NEW_LINK_WAIT_S, partial(self._send_copy, entry, link))

    def delay_s(self, entry: RreqEntry, link: Link) -> float:
        """How long a copy that came over `link` waits here."""
        node, neighbour = self._node, self._neighbours.get(link)
        if not node.policy.uses.ordered_floods or neighbour is None:
            return node.random.uniform(0, PLAIN_JITTER_S)
        delay_s = min(DELAY_PER_RETRY_S * (neighbour.etx / UNIT - 1), MOST_DELAY_S)
        jitter_s = JITTER_PER_NEIGHBOUR_S * max(len(neighbour.measure.counts), 4)
        return delay_s + node.random.uniform(0, jitter_s)

    def defer(self, timer: Timer, delay_s: float, action: Callable[[], object]) -> Timer:
        """Replace what a timer is waiting to do, but never put it off."""
        due = (
            min(self._node.now + delay_s, timer.due) if timer.pending else self._node.now + delay_s
        )
        timer.cancel()
        return self._node.timers.at(due, action)

    def _admit_asker(self, entry: RreqEntry) -> bool:
        """False if others have just asked: a thousand nodes may want one gateway at once."""
        node, request = self._node, entry.request
        shareable = entry.attempt and entry.attempt.number and not entry.attempt.ipv6
        if not shareable or entry.targets or self._features.older_node:
            return True
        askers = self._askers.get(request.destination, node.now)
        if askers is None:
            askers = set()
            self._askers.put(request.destination, askers, node.now, SHARING_S)
        if len(askers) < ASKERS or entry.is_advert:
            askers.add(request.originator)
        return request.originator in askers or not node.policy.uses.self_adverts

    def _send_along_routes(self, entry: RreqEntry) -> None:
        """Unicast where traffic flows, or one lost broadcast would displace a good route."""
        request = entry.request
        if not self._node.policy.uses.ordered_floods:
            return
        onward = self._routes.valid(request.destination) if entry.on_path else None
        reverse = self._routes.valid(request.originator)
        entry.routed_cost = self._routes.cost(reverse) if reverse else 0
        links = self._watch.users()
        if reverse:
            links = sorted(reverse.precursors.intersection(links))
        if onward and onward.link not in links:
            links.append(onward.link)
        for link in links:
            if reverse is None or link != reverse.link:
                self._send_copy(entry, link, on_path=onward is not None and link == onward.link)

    def _send_copy(self, entry: RreqEntry, link: Link, *, on_path: bool = False) -> None:
        if advert := self._adverts.advertise(entry.request.originator):
            self._unicast.send(self._copy(entry, advert, on_path=on_path), link, entry.ttl)

    def _broadcast(self, entry: RreqEntry, copy: int) -> None:
        advert = self._adverts.advertise(entry.request.originator)
        if advert is None:
            return
        names = None
        if self._node.policy.uses.ordered_floods:
            if advert.cost < entry.routed_cost * (1 - self._audience.least_gain):
                self._send_along_routes(entry)
            audience = self._audience.of(entry, advert, copy)
            if not audience:
                return
            wanted = {neighbour.link.interface for neighbour in audience}
            names = [name for name in self._node.interfaces if name in wanted]
            self._plan_next_copy(entry, audience, copy + 1)
        entry.passes += copy == 0
        self._outbox.broadcast(self._copy(entry, advert, on_path=False), names, entry.ttl)

    def _plan_next_copy(self, entry: RreqEntry, audience: list[Neighbour], copy: int) -> None:
        node, doubtful = self._node, [each for each in audience if may_have_missed(each, copy)]
        # On a shared radio the copies collide. Another try may pass where this did not, so there
        # only a discovery that keeps failing has copies.
        if not entry.attempt or entry.attempt.number <= SINGLE_COPY_TRIES:
            doubtful = [each for each in doubtful if not self._neighbours.is_retried(each)]
        if not doubtful or self._neighbours.queueing_s or node.lag_s > LEAST_LAG_S / 2:
            return
        if copy < MAX_COPIES:
            delay_s = COPY_GAP_S * node.random.uniform(0.8, 1.2)
            entry.timer = node.after(delay_s, lambda: self._broadcast(entry, copy))

    def _copy(self, entry: RreqEntry, advert: Advert, *, on_path: bool) -> RouteRequest:
        node, request = self._node, entry.request
        asked = None if request.unknown_sequence else request.destination_sequence
        wanted = self._number_to_ask(request.destination, asked)
        extensions: list[Extension] = list(advert.extensions)
        if entry.renewal:
            extensions.append(Renewal(on_path, entry.renewal.to_beat))
        if entry.attempt and node.policy.uses.gathering:
            extensions.append(entry.attempt)
            for target in entry.targets:
                number = self._number_to_ask(target.address, target.sequence or None)
                extensions.append(Target(target.address, number or 0))
        # A node that has just started takes only a fresh number, which only the destination issues.
        starting = node.policy.probes and node.uptime_s < node.policy.delete_period_s
        return replace(
            request,
            destination_only=request.destination_only or starting,
            unknown_sequence=wanted is None,
            destination_sequence=wanted or 0,
            originator_sequence=advert.sequence,
            hop_count=advert.hops,
            etx=advert.etx,
            extensions=tuple(extensions),
        )

    def _number_to_ask(self, destination: Address, asked: int | None) -> int | None:
        """RFC 3561 §6.5: the greater of the RREQ's number and the one stored here."""
        route = self._routes.get(destination)
        if route is None:
            return asked
        # A RREP at the stored number would get no further than a route too old to pass on.
        too_old = route.valid and not self._adverts.is_fresh_enough_to_advertise(route.issued_at)
        needed = successor(route.sequence) if too_old else route.sequence
        return needed if asked is None else newest(asked, needed)
