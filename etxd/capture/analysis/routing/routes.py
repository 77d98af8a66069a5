"""Which route a discovery ended with."""

import itertools
from collections import defaultdict
from dataclasses import dataclass

from etxd.capture.analysis.links.table import Links
from etxd.capture.analysis.routing.discoveries import Discovery, Role, Step
from etxd.capture.reading.names import name
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import add_costs, lead

Nodes = tuple[Address | None, ...]  # None is a node that the capture does not show

_MAX_OFFERS = 20
_CLOCK_ERROR_S = 0.05  # between merged captures


@dataclass(frozen=True, slots=True)
class Route:
    nodes: Nodes
    whole: bool  # if not, the first None stands for any number of nodes
    etx: int | None
    ett: int | None
    replies: tuple[Step, ...]  # from the originator's end

    @property
    def cost(self) -> int | None:
        return self.etx if self.replies[0].ett is None else self.ett

    @property
    def hops(self) -> int | None:
        return len(self.nodes) - 1 if self.whole else None

    def differs_from(self, other: "Route") -> bool:
        """True only if what the capture shows of the two cannot be one path."""
        if self.nodes == other.nodes:
            return False
        if self.whole and other.whole and len(self.nodes) != len(other.nodes):
            return True
        pairs = zip(self.nodes[:0:-1], other.nodes[:0:-1], strict=False)
        return any(ours and theirs and ours != theirs for ours, theirs in pairs)


def format_path(nodes: Nodes) -> str:
    return " > ".join("?" if node is None else name(node) for node in nodes)


def choose(discovery: Discovery, links: Links) -> tuple[Route | None, Route | None]:
    """The route that won, and one that it beat."""
    if not discovery.replies:
        return None, None
    replies = _Replies(discovery, links)
    ends = replies.last_hops()
    if not ends:
        return None, None
    newest = max(ends, key=lambda step: lead(step.number, ends[0].number)).number
    # A neighbour's later offer replaces its earlier one.
    latest = {(step.sender, step.receiver): step for step in ends if step.number == newest}
    offers = list(latest.values())
    costs = [replies.cost(end) for end in offers] if offers[1:] else [0]
    if None in costs:  # of a first link, so only what the neighbours offer can be compared
        costs = [end.cost for end in offers]
    least = min(cost or 0 for cost in costs)
    cheapest = [end for end, cost in zip(offers, costs, strict=True) if (cost or 0) == least]
    routes = {end: replies.route(replies.chain(end)) for end in cheapest}
    winner = min(routes.values(), key=lambda route: len(route.nodes))
    offered = (routes.get(end) or replies.route(replies.chain(end)) for end in ends)
    rivals = itertools.chain([winner], offered if ends[1:] else ())
    winner = replies.shortened(winner)
    return winner, next((route for route in rivals if route.differs_from(winner)), None)


class _Replies:
    """Follows a discovery's replies back from node to node."""

    def __init__(self, discovery: Discovery, links: Links) -> None:
        self._discovery, self._links = discovery, links
        self._received: defaultdict[Address | None, list[Step]] = defaultdict(list)
        self._sent: defaultdict[Address, list[Step]] = defaultdict(list)
        for step in discovery.reply_steps:
            self._received[step.receiver].append(step)
            self._sent[step.sender].append(step)

    def last_hops(self) -> list[Step]:
        """The replies to the originator, or else those that were seen to get furthest."""
        if arrived := self._received.get(self._discovery.originator):
            return arrived[-_MAX_OFFERS:]
        every = [step for steps in self._received.values() for step in steps]
        furthest = [step for step in every if step.receiver not in self._sent] or every[-1:]
        return furthest[-_MAX_OFFERS:]

    def chain(self, end: Step) -> list[Step]:
        chain, passed = [end], {end.receiver}
        while (earlier := self._cause(chain[-1])) and earlier.sender not in passed:
            chain.append(earlier)
            passed.add(earlier.receiver)
        return chain

    def _cause(self, step: Step) -> Step | None:
        """A relay offers the best route that it has: the one it got just before first saying so."""
        received = self._received.get(step.sender)
        if not received:
            return None
        for first in self._sent[step.sender]:
            if first is step or _is_same_offer(first, step):
                break
        cause, since_s = None, first.time_s
        for other in received:
            if other.hop_count + 1 != step.hop_count or other.number != step.number:
                continue
            is_first = cause is None and other.time_s <= since_s + _CLOCK_ERROR_S
            if is_first or (other.time_s <= since_s and step.etx is not None):  # hops: ties keep it
                cause = other
        if cause and len(received) > 1:
            for other in reversed(received):
                if other.time_s <= step.time_s and _is_same_offer(other, cause):
                    return other
        return cause

    def shortened(self, route: Route) -> Route:
        """By hop count, a relay takes a later, shorter reply even if it tells nobody."""
        for index, step in enumerate(route.replies):
            for other in self._received[step.receiver] if step.etx is None else ():
                if other.number == step.number and other.hop_count < step.hop_count:
                    return self.route([*route.replies[:index], *self.chain(other)])
        return route

    def route(self, chain: list[Step]) -> Route:
        origin, end, last = self._discovery.originator, chain[0], chain[-1]
        tail: list[Address | None] = [end.receiver, *(step.sender for step in chain)]
        if last.hop_count:
            tail += [*[None] * (last.hop_count - 1), self._discovery.destination]
        etx, ett = self._costs(end)
        if end.receiver == origin:
            return Route(tuple(tail), True, etx, ett, tuple(chain))
        # The rest of the way was not captured, but the node's own request says how long it is.
        if request := self._request_from(end.receiver, end.time_s):
            head = [origin, *[None] * (request.hop_count - 1)]
            return Route((*head, *tail), True, etx, ett, tuple(chain))
        return Route((origin, None, *tail), False, etx, ett, tuple(chain))

    def cost(self, end: Step) -> int | None:
        return self._costs(end)[end.ett is not None]

    def _costs(self, end: Step) -> tuple[int | None, int | None]:
        """The ETX and ETT of the whole route whose last captured reply this is."""
        is_home = end.receiver == self._discovery.originator
        request = self._request_from(end.sender if is_home else end.receiver, end.time_s)
        if is_home and request and request.hop_count == 1:
            # A neighbour's own request holds the link's cost as the nodes reckon it.
            return _sum(end.etx, request.etx), _sum(end.ett, request.ett)
        etx = _sum(end.etx, self._links.etx(end.sender, end.receiver or 0, end.time_s))
        return etx if is_home else _sum(etx, request.etx if request else None), None

    def _request_from(self, node: Address | None, by_s: float) -> Step | None:
        for step in reversed(self._discovery.steps):
            if step.sender == node and step.time_s <= by_s and step.role is Role.REQUEST:
                return step
        return None


def _is_same_offer(step: Step, other: Step) -> bool:
    return step is other or (
        step.sender == other.sender
        and step.hop_count == other.hop_count
        and step.number == other.number
        and step.cost == other.cost
    )


def _sum(cost: int | None, other: int | None) -> int | None:
    return None if cost is None or other is None else add_costs(cost, other)
