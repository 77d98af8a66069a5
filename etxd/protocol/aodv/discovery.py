"""Route discovery as its originator sees it (RFC 3561 §6.3, §6.4 and §6.12)."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from etxd.protocol.actions import Refuse, Release
from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.flooding import Flooding, renewal_to_beat
from etxd.protocol.aodv.rerr import RerrSender
from etxd.protocol.events import Purpose, SearchFailed, SearchStarted, SearchSucceeded
from etxd.protocol.limits import PerSecond
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import lead, successor
from etxd.protocol.policy import LOCAL_ADD_TTL, TTL_INCREMENT, TTL_START, TTL_THRESHOLD, Policy
from etxd.protocol.signals import Signal
from etxd.protocol.table.routes import Route, RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.extensions import Renewal
from etxd.protocol.wire.messages import RouteRequest

YOUTH_S = 10.0  # after a start the rest of the mesh may be starting too, so tries come sooner
YOUTH_WAIT_S = 0.4
GRACE_S = 1.5
QUICK_WAIT_S = 0.12  # plus half the node traversal time for each hop


class Attempt(NamedTuple):
    ttl: int
    wait_s: float


@dataclass(slots=True, eq=False)
class _Discovery:
    destination: Address
    source: Address
    purpose: Purpose
    plan: deque[Attempt]
    started_at: float
    give_up_at: float  # even if the rate limit has held tries back
    local: bool  # a repair near the break, on behalf of other nodes
    attempts: int = 0
    timer: Timer = IDLE


class Discoveries:
    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        routes: RouteTable,
        own: OwnSequence,
        rerr: RerrSender,
        flooding: Flooding,
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._routes = routes
        self._own = own
        self._rerr = rerr
        self._flooding = flooding
        self._running: dict[Address, _Discovery] = {}
        # For addresses never heard of and asked for once: what a scan makes. The oldest is first.
        self._doubtful: dict[Address, _Discovery] = {}
        self._unknown: set[Address] = set()
        self.ended: Signal[[Address]] = Signal()
        self.detour_missed: Signal[[Route]] = Signal()
        self._rate = PerSecond()
        self._request_id = node.random.getrandbits(31)  # not 0: neighbours recall the last run's
        self._first_request_id = self._request_id
        self.last_request_at = node.now

    def has_sent(self, request_id: int) -> bool:
        """However late its echo is, on an overloaded mesh."""
        return lead(request_id, self._first_request_id) > 0 >= lead(request_id, self._request_id)

    def __contains__(self, destination: Address) -> bool:
        return destination in self._running

    def start(self, destination: Address, purpose: Purpose, source: Address | None = None) -> None:
        """Search the whole mesh, for traffic that starts here."""
        node = self._node
        route = self._routes.get(destination)
        running = self._running.get(destination)
        if running and not running.local:
            if self._doubtful.pop(destination, None) and not running.attempts:
                self._try(running)
            return
        if running:
            self._end(running)
        elif not self._is_known(destination) and not self._make_room():
            self._refuse(destination)
            return
        plan = _plan(node.policy, route.hops if route else None)
        self._begin(destination, source, purpose, deque(plan), local=False)

    def repair(self, route: Route) -> None:
        """RFC 3561 §6.12: search near a break, for other nodes' traffic."""
        if route.destination not in self._running:
            route.repair_tried = True
            plan = deque(_repair_plan(self._node.policy, route.hops))
            self._begin(route.destination, None, Purpose.REPAIR, plan, local=True)

    def renew(self, route: Route, to_beat: int) -> bool:
        """Ask once for a better route than a working one. False if the rate limit forbids it."""
        node = self._node
        if node.address is None or self._wait_for_turn_s(urgent=False):
            return False
        ttl = node.policy.net_diameter
        node.emit(SearchStarted(route.destination, Purpose.RENEWAL, 1, ttl))
        self._request(route.destination, node.address, ttl, renewal_to_beat(to_beat))
        return True

    def found(self, route: Route) -> None:
        """Data goes on the first route; later replies move it to a better one."""
        if search := self._running.get(route.destination):
            node = self._node
            self._end(search)
            node.emit(Release(route.destination))
            duration_ms = 1000 * node.stretch * (node.now - search.started_at)
            node.emit(SearchSucceeded(route.destination, search.purpose, duration_ms))
            self.ended(route.destination)

    def retry_soon(self) -> None:
        """A new link may lead where the last try did not: add one, within the same patience."""
        node = self._node
        for search in self._running.values() if node.policy.quick_retries else ():
            left_s = search.timer.due - node.now
            if search.attempts and not search.local and left_s > 2 * YOUTH_WAIT_S:
                delay_s = YOUTH_WAIT_S / 2
                search.plan.appendleft(Attempt(node.policy.net_diameter, left_s - delay_s))
                self._try_in(search, delay_s)

    def _begin(
        self,
        destination: Address,
        source: Address | None,
        purpose: Purpose,
        plan: deque[Attempt],
        *,
        local: bool,
    ) -> None:
        node = self._node
        patience_s = node.ready_in_s + sum(attempt.wait_s for attempt in plan)
        give_up_at = node.now + patience_s + GRACE_S
        search = _Discovery(destination, source or 0, purpose, plan, node.now, give_up_at, local)
        self._running[destination] = search
        if not self._is_known(destination):
            self._doubtful[destination] = search
            self._unknown.add(destination)
        self._try(search)

    def _is_known(self, destination: Address) -> bool:
        node = self._node
        links = (Link(name, destination) for name in node.interfaces)
        return self._routes.get(destination) is not None or any(map(self._neighbours.get, links))

    def _make_room(self) -> bool:
        node = self._node
        if len(self._unknown) < node.policy.settings.max_searches:
            return True
        oldest = next(iter(self._doubtful.values()), None)
        if oldest is None or node.now < oldest.started_at + GRACE_S:
            return False
        self._fail(oldest)
        return True

    def _try(self, search: _Discovery) -> None:
        node, policy = self._node, self._node.policy
        source = search.source if search.source in node.addresses else node.address
        if not search.plan or source is None or node.now >= search.give_up_at:
            self._fail(search)
            return
        urgent = search.destination not in self._doubtful
        if delay_s := node.ready_in_s or self._wait_for_turn_s(urgent):
            self._try_in(search, max(delay_s, 0.001))
            return
        ttl, wait_s = search.plan.popleft()
        youth_wait_s = YOUTH_WAIT_S
        if policy.quick_retries and node.uptime_s < YOUTH_S and wait_s > 1.5 * youth_wait_s:
            search.plan.appendleft(Attempt(ttl, wait_s - youth_wait_s))
            wait_s = youth_wait_s
        search.attempts += 1
        node.emit(SearchStarted(search.destination, search.purpose, search.attempts, ttl))
        self._request(search.destination, source, ttl, renewal=None)
        self._try_in(search, wait_s)

    def _try_in(self, search: _Discovery, delay_s: float) -> None:
        search.timer.cancel()
        search.timer = self._node.after(delay_s, lambda: self._try(search))

    def _wait_for_turn_s(self, urgent: bool) -> float:
        """RREQ_RATELIMIT. A fifth is kept back, so that a scan starves no real search."""
        rate = self._node.policy.settings.request_rate
        return self._rate.take(self._node.now, rate if urgent else rate - rate // 5)

    def _request(
        self, destination: Address, source: Address, ttl: int, renewal: Renewal | None
    ) -> None:
        node = self._node
        self._own.advance()
        self._request_id = successor(self._request_id)
        self.last_request_at = node.now
        route = self._routes.get(destination)
        # A longer detour is not feasible at the stored number. Invalidation has added one already.
        wanted = 0 if route is None else successor(route.sequence, route.valid)
        request = RouteRequest(
            gratuitous=node.policy.settings.gratuitous_replies,
            destination_only=node.policy.destination_only,
            unknown_sequence=route is None,
            request_id=self._request_id,
            destination=destination,
            destination_sequence=wanted,
            originator=source,
            originator_sequence=self._own.sequence,
        )
        self._flooding.originate(request, ttl, renewal)

    def _fail(self, search: _Discovery) -> None:
        node = self._node
        self._end(search)
        route = self._routes.get(search.destination)
        if route and route.valid:  # its link is only suspect
            node.emit(Release(search.destination))
            self.ended(search.destination)
            self.detour_missed(route)
            return
        node.emit(SearchFailed(search.destination, search.purpose, search.attempts))
        if route:
            self._rerr.report([route])
        self._refuse(search.destination)

    def _refuse(self, destination: Address) -> None:
        self._node.emit(Refuse(destination, notify=True))
        self.ended(destination)

    def _end(self, search: _Discovery) -> None:
        search.timer.cancel()
        del self._running[search.destination]
        self._doubtful.pop(search.destination, None)
        self._unknown.discard(search.destination)


def _plan(policy: Policy, last_hops: int | None) -> Iterator[Attempt]:
    diameter, retries = policy.net_diameter, policy.settings.request_retries
    if policy.expanding_ring:
        first = TTL_START if last_hops is None else last_hops + TTL_INCREMENT
        for ttl in range(first, max(TTL_THRESHOLD, first) + 1, TTL_INCREMENT):
            if ttl < diameter:
                yield Attempt(ttl, policy.ring_traversal_s(ttl))
    if not policy.quick_retries:
        yield from (Attempt(diameter, policy.net_traversal_s * 2**n) for n in range(retries + 1))
        return
    # The RFC's first wait is for the worst case, but a lost flood is the common one.
    if last_hops is not None:
        yield Attempt(diameter, _quick_wait_s(policy, last_hops))
    for n in range(retries + 3):
        yield Attempt(diameter, policy.net_traversal_s * min(2**n / 8, 0.5))


def _repair_plan(policy: Policy, last_hops: int) -> Iterator[Attempt]:
    """The hops to the traffic's source are not known here, so only the RFC's lower bound is."""
    ttl = min(last_hops + LOCAL_ADD_TTL, policy.net_diameter)
    if policy.quick_retries:
        yield Attempt(ttl, _quick_wait_s(policy, ttl))
        yield Attempt(policy.net_diameter, _quick_wait_s(policy, 2 * ttl))
    else:
        yield Attempt(ttl, policy.ring_traversal_s(ttl))


def _quick_wait_s(policy: Policy, hops: int) -> float:
    return QUICK_WAIT_S + hops * policy.node_traversal_s / 2
