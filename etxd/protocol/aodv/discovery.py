"""Route discovery as its originator sees it (RFC 3561 §6.3, §6.4 and §6.12): tries and waits."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.aodv.queue import RreqQueue, Wanted
from etxd.protocol.events import Purpose, SearchFailed, SearchStarted, SearchSucceeded
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import LOCAL_ADD_TTL, TTL_INCREMENT, TTL_START, TTL_THRESHOLD
from etxd.protocol.signals import Signal
from etxd.protocol.table.routes import Route, RouteTable
from etxd.protocol.timers import IDLE, Timer

GRACE_S = 1.5  # for tries that the rate limit holds back
MAX_FAILURES = 1024
FAILURE_MEMORY_S = 30.0
REPAIR_BACKOFF_S = (1.0, 8.0)  # it doubles with each failure


class Try(NamedTuple):
    ttl: int
    wait_s: float


class RetryPlan:
    """RFC 3561's; the default's is in `extras/retries.py`. `last` is the destination's entry."""

    def __init__(self, node: LocalNode) -> None:
        self._node = node

    def for_source(self, last: Route | None, failed_before: bool) -> Iterator[Try]:
        """§6.3: binary exponential backoff."""
        policy = self._node.policy
        yield from self._rings(last)
        for n in range(policy.settings.request_retries + 1):
            yield Try(policy.net_diameter, policy.net_traversal_s * 2**n)

    def for_relay(self, last: Route | None) -> Iterator[Try]:
        """§6.12. The hops to the traffic's source are unknown here, so only the lower bound is."""
        policy = self._node.policy
        if last and last.hops <= policy.max_repair_ttl and self._node.now < last.repairable_until:
            ttl = min(last.hops + LOCAL_ADD_TTL, policy.net_diameter)
            yield Try(ttl, policy.ring_traversal_s(ttl))

    def _rings(self, last: Route | None) -> Iterator[Try]:
        """§6.4."""
        policy = self._node.policy
        first = last.hops + TTL_INCREMENT if last else TTL_START
        for ttl in range(first, max(TTL_THRESHOLD, first) + 1, TTL_INCREMENT):
            if policy.expanding_ring and ttl < policy.net_diameter:
                yield Try(ttl, policy.ring_traversal_s(ttl))


class _Failures(NamedTuple):
    times: int
    last_at: float


@dataclass(slots=True, eq=False)
class Discovery:
    wanted: Wanted
    purpose: Purpose
    tries: list[Try]
    started_at: float
    give_up_at: float
    local: bool  # a repair near the break, on behalf of other nodes
    timer: Timer = IDLE


class Discoveries:
    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        routes: RouteTable,
        queue: RreqQueue,
        plan: RetryPlan,
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._routes = routes
        self._queue = queue
        self._plan = plan
        self._running: dict[Address, Discovery] = {}
        self._unknown: dict[Address, Discovery] = {}  # never heard of; the oldest is first
        self._failures: Recent[Address, _Failures] = Recent(MAX_FAILURES)
        self.ended: Signal[[Address]] = Signal()
        self.failed: Signal[[Address, bool]] = Signal()  # and whether it was a local repair
        queue.sent.connect(self._await_reply)

    def __contains__(self, destination: Address) -> bool:
        return destination in self._running

    def start(
        self,
        destination: Address,
        purpose: Purpose,
        source: Address = 0,
        carry: Prefix | None = None,
    ) -> None:
        """Search the whole mesh, for traffic that starts here."""
        running = self._running.get(destination)
        if running and not running.local:
            running.wanted.packets += 1
            return
        if running:
            self._end(running)
        failed = self._failures.get(destination, self._node.now) is not None
        made = int(failed)  # after a failure, the first flood is a retry
        wanted = Wanted(destination, source, carry=carry, tries=made, floods=made)
        tries = list(self._plan.for_source(self._routes.get(destination), failed))
        self._begin(wanted, purpose, tries, local=False)

    def repair(self, destination: Address, carry: Prefix | None = None) -> None:
        """RFC 3561 §6.12: search from the break, for other nodes' traffic, if the plan allows."""
        now, (least_s, most_s) = self._node.now, REPAIR_BACKOFF_S
        failures = self._failures.get(destination, now)
        backoff_s = min(least_s * 2 ** min(failures.times - 1, 8), most_s) if failures else 0
        if destination in self._running or (failures and now < failures.last_at + backoff_s):
            return
        if tries := list(self._plan.for_relay(self._routes.get(destination))):
            self._begin(Wanted(destination, carry=carry), Purpose.REPAIR, tries, local=True)

    def found(self, route: Route) -> None:
        """Data goes on the first route; later RREPs move it to a better one."""
        node, key = self._node, route.offer.key
        if not isinstance(key, Prefix) and (discovery := self._running.get(key)):
            self._end(discovery)
            self._failures.discard(key)
            self.ended(key)
            duration_ms = 1000 * node.stretch * (node.now - discovery.started_at)
            node.emit(SearchSucceeded(key, discovery.purpose, duration_ms))

    def _begin(self, wanted: Wanted, purpose: Purpose, tries: list[Try], *, local: bool) -> None:
        node, destination = self._node, wanted.destination
        links = (Link(name, destination) for name in node.interfaces)
        wanted.known = bool(self._routes.get(destination) or any(map(self._neighbours.get, links)))
        if not wanted.known and not self._make_room():
            return
        give_up_at = node.now + node.ready_in_s + sum(each.wait_s for each in tries) + GRACE_S
        discovery = Discovery(wanted, purpose, tries, node.now, give_up_at, local)
        self._running[destination] = discovery
        if not wanted.known:
            self._unknown[destination] = discovery
        self._try(discovery)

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
        if not discovery.tries or node.address is None or node.now >= discovery.give_up_at:
            self._fail(discovery)
            return
        discovery.wanted.ttl = discovery.tries[0].ttl
        self._try_at(discovery, discovery.give_up_at)
        self._queue.add(discovery.wanted)

    def _await_reply(self, wanted: Wanted) -> None:
        node, discovery = self._node, self._running.get(wanted.destination)
        if discovery and discovery.wanted is wanted:
            ttl, wait_s = discovery.tries.pop(0)
            node.emit(SearchStarted(wanted.destination, discovery.purpose, wanted.tries, ttl))
            latest = max(discovery.give_up_at, node.now + node.policy.ring_traversal_s(0))
            self._try_at(discovery, min(node.now + wait_s, latest))

    def _try_at(self, discovery: Discovery, due: float) -> None:
        discovery.timer.cancel()
        discovery.timer = self._node.timers.at(due, lambda: self._try(discovery))

    def _fail(self, discovery: Discovery) -> None:
        node, destination = self._node, discovery.wanted.destination
        self._end(discovery)
        earlier = self._failures.get(destination, node.now)
        failures = _Failures(earlier.times + 1 if earlier else 1, node.now)
        self._failures.put(destination, failures, node.now, FAILURE_MEMORY_S)
        if self._routes.valid(destination) is None:
            node.emit(SearchFailed(destination, discovery.purpose, discovery.wanted.tries))
        self.failed(destination, discovery.local)
        self.ended(destination)

    def _end(self, discovery: Discovery) -> None:
        discovery.timer.cancel()
        self._queue.remove(discovery.wanted)
        del self._running[discovery.wanted.destination]
        self._unknown.pop(discovery.wanted.destination, None)
