"""Route discovery as its originator sees it (RFC 3561 §6.3, §6.4 and §6.12): tries and waits."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from etxd.protocol.actions import Refuse, Release
from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.queue import RreqQueue, Wanted
from etxd.protocol.events import Purpose, SearchFailed, SearchStarted, SearchSucceeded
from etxd.protocol.limits import Recent
from etxd.protocol.link.features import MeshFeatures
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import LOCAL_ADD_TTL, TTL_INCREMENT, TTL_START, TTL_THRESHOLD, Policy
from etxd.protocol.signals import Signal
from etxd.protocol.table.routes import Route, RouteTable
from etxd.protocol.timers import IDLE, Timer

# After a start the rest of the mesh may be starting too, and refuse RREQs, so tries come sooner.
START_UP_S, START_UP_WAIT_S = 10.0, 0.4
GRACE_S = 1.5  # for tries that the rate limit holds back
QUICK_WAIT_S = 0.12  # plus half the node traversal time for each hop
LOCAL_TTL, DENSE_NEIGHBOURS = 2, 5  # with fewer, a way round one link often takes three hops
REPAIR_FLOODS = 3
PATH_LAGS = 20  # the hops of a RREQ and its RREP
MAX_FAILURES = 1024
FAILURE_MEMORY_S = 30.0
REPAIR_BACKOFF_S = (1.0, 8.0)  # it doubles with each failure


class Try(NamedTuple):
    ttl: int
    wait_s: float


class _Failures(NamedTuple):
    times: int
    last_at: float


@dataclass(slots=True, eq=False)
class Discovery:
    wanted: Wanted
    purpose: Purpose
    plan: list[Try]
    started_at: float
    give_up_at: float
    local: bool  # a repair near the break, on behalf of other nodes
    sent_at: float = -inf
    timer: Timer = IDLE


class Discoveries:
    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        features: MeshFeatures,
        routes: RouteTable,
        queue: RreqQueue,
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._features = features
        self._routes = routes
        self._queue = queue
        self._running: dict[Address, Discovery] = {}
        self._unknown: dict[Address, Discovery] = {}  # never heard of; the oldest is first
        self._failures: Recent[Address, _Failures] = Recent(MAX_FAILURES)
        self._lull = IDLE
        self.ended: Signal[[Address]] = Signal()
        self.failed: Signal[[Address, bool]] = Signal()  # and whether it was a local repair
        queue.sent.connect(self._await_reply)

    def __contains__(self, destination: Address) -> bool:
        return destination in self._running

    def start(
        self, destination: Address, purpose: Purpose, source: Address = 0, *, ipv6: bool = False
    ) -> None:
        """Search the whole mesh, for traffic that starts here."""
        running = self._running.get(destination)
        if running and not running.local:
            running.wanted.ipv6 |= ipv6
            running.wanted.packets += 1
            return
        if running:
            self._end(running)
        self._begin(Wanted(destination, source, ipv6=ipv6), purpose, local=False)

    def repair(self, destination: Address, *, ipv6: bool = False) -> None:
        """RFC 3561 §6.12: search from the break, for other nodes' traffic."""
        self._begin(Wanted(destination, ipv6=ipv6), Purpose.REPAIR, local=True)

    def local_try(self, route: Route | None) -> list[Try]:
        """A RREQ need only reach the rest of a route in use. An older node would not pass it on."""
        node = self._node
        usable = node.policy.uses.local_requests and not self._features.older_node
        if not usable or route is None or node.now >= route.used_until:
            return []
        dense = sum(each.up for each in self._neighbours) >= DENSE_NEIGHBOURS
        ttl = min(LOCAL_TTL if dense else LOCAL_TTL + 1, node.policy.net_diameter)
        return [Try(ttl, _quick_wait_s(node.policy, route.hops + LOCAL_ADD_TTL))]

    def has_lately_failed(self, destination: Address) -> bool:
        now, (least_s, most_s) = self._node.now, REPAIR_BACKOFF_S
        failures = self._failures.get(destination, now)
        if failures is None:
            return False
        return now < failures.last_at + min(least_s * 2 ** min(failures.times - 1, 8), most_s)

    def found(self, route: Route) -> None:
        """Data goes on the first route; later RREPs move it to a better one."""
        discovery = self._running.get(route.destination)
        if discovery and (route.carries_ipv6 or not discovery.wanted.ipv6):
            node = self._node
            self._end(discovery)
            self._failures.discard(route.destination)
            node.emit(Release(route.destination))
            duration_ms = 1000 * node.stretch * (node.now - discovery.started_at)
            node.emit(SearchSucceeded(route.destination, discovery.purpose, duration_ms))
            self.ended(route.destination)
            self._lull.cancel()
            self._lull = node.after(QUICK_WAIT_S, lambda: self._retry_rest(discovery.sent_at))

    def _begin(self, wanted: Wanted, purpose: Purpose, *, local: bool) -> None:
        node, destination = self._node, wanted.destination
        wanted.known = self._is_known(destination)
        if not wanted.known and not self._make_room():
            node.emit(Refuse(destination, notify=True))
            self.ended(destination)
            return
        hopeless = not wanted.known and self._failures.get(destination, node.now) is not None
        wanted.tries = wanted.floods = int(hopeless)
        route = self._routes.get(destination)
        plan = self.local_try(route)
        if not node.policy.uses.quick_retries:
            plan += (_rfc_repair_plan if local else _rfc_plan)(node.policy, route)
        else:
            plan += _quick_plan(node.policy, route, self._waits(local, hopeless))
        give_up_at = node.now + node.ready_in_s + sum(each.wait_s for each in plan) + GRACE_S
        discovery = Discovery(wanted, purpose, plan, node.now, give_up_at, local)
        self._running[destination] = discovery
        if not wanted.known:
            self._unknown[destination] = discovery
        self._try(discovery)

    def _waits(self, local: bool, hopeless: bool) -> list[float]:
        """After each flood, as shares of NET_TRAVERSAL_TIME: a lost flood is the common case."""
        floods = self._node.policy.settings.request_retries + 3
        waits = [1.0, 1.0] if hopeless else [min(2**n / 8, 0.5) for n in range(floods)]
        if self._neighbours.moving:  # a partition may soon end, so wait as long as the RFC would
            return [*waits, 2.0]
        return [1 / 8] * REPAIR_FLOODS if local else waits  # the source should soon be told

    def _is_known(self, destination: Address) -> bool:
        links = (Link(name, destination) for name in self._node.interfaces)
        return self._routes.get(destination) is not None or any(map(self._neighbours.get, links))

    def _make_room(self) -> bool:
        """At the cost of what a scan makes: an unknown address that was asked for only once."""
        if len(self._unknown) < self._node.policy.settings.max_searches:
            return True
        for discovery in self._unknown.values():
            if self._node.now < discovery.started_at + GRACE_S:
                break
            if discovery.wanted.packets == 1:
                self._fail(discovery)
                return True
        return False

    def _try(self, discovery: Discovery) -> None:
        node = self._node
        if node.now < discovery.sent_at + min(PATH_LAGS * node.lag_s, node.policy.net_traversal_s):
            self._try_in(discovery, QUICK_WAIT_S)  # on overloaded processors a retry only adds load
            return
        if not discovery.plan or node.address is None or node.now >= discovery.give_up_at:
            self._fail(discovery)
            return
        discovery.wanted.ttl = discovery.plan[0].ttl
        self._try_in(discovery, discovery.give_up_at - node.now)
        self._queue.add(discovery.wanted)

    def _retry_rest(self, sent_at: float) -> None:
        """That RREQ got through and its RREPs have stopped coming, so the missing ones are lost."""
        for discovery in list(self._running.values()):
            if discovery.sent_at == sent_at and discovery.wanted.known and discovery.plan:
                self._try(discovery)

    def _await_reply(self, wanted: Wanted) -> None:
        node, discovery = self._node, self._running.get(wanted.destination)
        if discovery is None or discovery.wanted is not wanted:
            return
        ttl, wait_s = discovery.plan.pop(0)
        starting = node.policy.uses.quick_retries and node.uptime_s < START_UP_S
        if starting and wait_s > 1.5 * START_UP_WAIT_S:
            discovery.plan.insert(0, Try(ttl, wait_s - START_UP_WAIT_S))
            wait_s = START_UP_WAIT_S
        discovery.sent_at = node.now
        node.emit(SearchStarted(wanted.destination, discovery.purpose, wanted.tries, ttl))
        self._try_in(discovery, min(wait_s, max(discovery.give_up_at - node.now, QUICK_WAIT_S)))

    def _try_in(self, discovery: Discovery, delay_s: float) -> None:
        discovery.timer.cancel()
        discovery.timer = self._node.after(delay_s, lambda: self._try(discovery))

    def _fail(self, discovery: Discovery) -> None:
        node, destination = self._node, discovery.wanted.destination
        self._end(discovery)
        earlier = self._failures.get(destination, node.now)
        failures = _Failures(earlier.times + 1 if earlier else 1, node.now)
        self._failures.put(destination, failures, node.now, FAILURE_MEMORY_S)
        route = self._routes.get(destination)
        if route is None or not route.valid:
            node.emit(SearchFailed(destination, discovery.purpose, discovery.wanted.tries))
        self.failed(destination, discovery.local)
        node.emit(Release(destination) if route and route.valid else Refuse(destination, True))
        self.ended(destination)

    def _end(self, discovery: Discovery) -> None:
        discovery.timer.cancel()
        self._queue.remove(discovery.wanted)
        del self._running[discovery.wanted.destination]
        self._unknown.pop(discovery.wanted.destination, None)


def _rfc_plan(policy: Policy, last: Route | None) -> Iterator[Try]:
    """RFC 3561 §6.3."""
    yield from _rings(policy, last)
    for n in range(policy.settings.request_retries + 1):
        yield Try(policy.net_diameter, policy.net_traversal_s * 2**n)


def _rfc_repair_plan(policy: Policy, last: Route | None) -> Iterator[Try]:
    """§6.12. The hops to the traffic's source are not known here, so only the lower bound is."""
    diameter = policy.net_diameter
    ttl = min(last.hops + LOCAL_ADD_TTL, diameter) if last else diameter
    yield Try(ttl, policy.ring_traversal_s(ttl))


def _quick_plan(policy: Policy, last: Route | None, waits: list[float]) -> Iterator[Try]:
    yield from _rings(policy, last)
    if last:
        yield Try(policy.net_diameter, _quick_wait_s(policy, last.hops))
    yield from (Try(policy.net_diameter, share * policy.net_traversal_s) for share in waits)


def _rings(policy: Policy, last: Route | None) -> Iterator[Try]:
    """RFC 3561 §6.4."""
    first = last.hops + TTL_INCREMENT if last else TTL_START
    for ttl in range(first, max(TTL_THRESHOLD, first) + 1, TTL_INCREMENT):
        if policy.expanding_ring and ttl < policy.net_diameter:
            yield Try(ttl, policy.ring_traversal_s(ttl))


def _quick_wait_s(policy: Policy, hops: int) -> float:
    return QUICK_WAIT_S + hops * policy.node_traversal_s / 2
