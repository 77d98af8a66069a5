"""Which route a discovery ended with, and why that one."""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

from etxd.capture.analysis.discoveries import Discovery, Role, Step
from etxd.capture.analysis.links import Links
from etxd.capture.reading.names import format_etx, name
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import INFINITY, UNIT, add_costs, lead

Nodes = tuple[Address | None, ...]  # None is a node that the capture does not show
_Path = tuple[int, tuple[Address, ...]]  # with its ETX

_MAX_OFFERS = 20
_CLOCK_ERROR_S = 0.05  # between merged captures
_CLEARLY_CHEAPER = 0.8  # ten-probe counts are too noisy to second-guess a smaller difference
_MAX_LINKS_SEARCHED = 2000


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
        if self.whole and other.whole and self.hops != other.hops:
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
    routes = {end: replies.route(replies.chain(end)) for end in latest.values()}
    all_costed = all(route.cost is not None for route in routes.values())

    def rank(route: Route) -> tuple[int, int]:
        """If a first link's cost is not known, only what the neighbours offer can be compared."""
        return (route.cost if all_costed else route.replies[0].cost) or 0, len(route.nodes)

    winner = min(routes.values(), key=rank)
    offered = (routes.get(end) or replies.route(replies.chain(end)) for end in ends)
    rivals = itertools.chain([winner], offered if ends[1:] else ())
    winner = replies.shortened(winner)
    return winner, next((route for route in rivals if route.differs_from(winner)), None)


def reasons(winner: Route, rival: Route | None, links: Links) -> str:
    """Why that route won, in words."""
    sentences = [*_against_links(winner, links), _against_rival(winner, rival), _answerer(winner)]
    return " ".join(filter(None, sentences))


class _Replies:
    """Follows a discovery's replies back from node to node."""

    def __init__(self, discovery: Discovery, links: Links) -> None:
        self._discovery, self._links = discovery, links
        self._received: defaultdict[Address | None, list[Step]] = defaultdict(list)
        self._first_sent_s: dict[tuple[Address, int, int, int | None], float] = {}
        reply = Role.REPLY
        for step in [step for step in discovery.steps if step.role is reply]:
            self._received[step.receiver].append(step)
            self._first_sent_s.setdefault(_offer(step), step.time_s)

    def last_hops(self) -> list[Step]:
        """The replies to the originator, or else those that were seen to get furthest."""
        every = [step for steps in self._received.values() for step in steps]
        relays = {step.sender for step in every}
        furthest = [step for step in every if step.receiver not in relays] or every[-1:]
        return (self._received.get(self._discovery.originator) or furthest)[-_MAX_OFFERS:]

    def chain(self, end: Step) -> list[Step]:
        chain = [end]
        while (earlier := self._cause(chain[-1])) and all(
            earlier.sender != step.receiver for step in chain
        ):
            chain.append(earlier)
        return chain

    def _cause(self, step: Step) -> Step | None:
        """A relay offers the best route that it has: the one it got just before first saying so."""
        received = self._received.get(step.sender)
        if not received:
            return None
        since_s = self._first_sent_s[_offer(step)]
        fitting = [
            other
            for other in received
            if (other.number, other.hop_count + 1) == (step.number, step.hop_count)
            and other.time_s <= since_s + _CLOCK_ERROR_S
        ]
        if not fitting:
            return None
        if len(received) == 1:
            return fitting[0]
        before = [other for other in fitting if other.time_s <= since_s]
        cause = before[-1] if before and step.etx is not None else fitting[0]  # ties keep the first
        repeats = [s for s in received if _offer(s) == _offer(cause) and s.time_s <= step.time_s]
        return repeats[-1] if repeats else cause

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
        link = self._links.etx(end.sender, end.receiver or 0, end.time_s)
        if end.receiver == origin:
            # A neighbour's own request holds the link's cost as the nodes reckon it.
            request = self._request_from(end.sender, end.time_s)
            etx, ett = (
                (request.etx, request.ett) if request and request.hop_count == 1 else (link, None)
            )
            return Route(tuple(tail), True, _sum(end.etx, etx), _sum(end.ett, ett), tuple(chain))
        # The rest of the way was not captured, but the node's own request says how long it is.
        if request := self._request_from(end.receiver, end.time_s):
            head = [origin, *[None] * (request.hop_count - 1)]
            etx = _sum(end.etx, link, request.etx)
            return Route((*head, *tail), True, etx, None, tuple(chain))
        return Route((origin, None, *tail), False, None, None, tuple(chain))

    def _request_from(self, node: Address | None, by_s: float) -> Step | None:
        for step in reversed(self._discovery.steps):
            if step.sender == node and step.time_s <= by_s and step.role is Role.REQUEST:
                return step
        return None


def _offer(step: Step) -> tuple[Address, int, int, int | None]:
    return step.sender, step.number, step.hop_count, step.etx if step.ett is None else step.ett


def _sum(*costs: int | None) -> int | None:
    return None if None in costs else reduce(add_costs, filter(None, costs), 0)


def _against_rival(winner: Route, rival: Route | None) -> str:
    if rival is None:
        return "No other route was offered in a captured reply."
    ours, theirs = winner.replies[0], rival.replies[0]
    other = f"{format_path(rival.nodes)} (frame {theirs.frame})"
    if ours.number != theirs.number:
        return f"Its sequence number, {ours.number}, is newer than {theirs.number} of {other}."
    if winner.cost is not None and rival.cost is not None and winner.cost < rival.cost:
        metric, unit = ("ETX", "") if ours.ett is None else ("ETT", " ms")
        return f"Its {metric} beats {format_etx(rival.cost)}{unit} of {other}."
    if len(winner.nodes) < len(rival.nodes) and winner.cost == rival.cost:
        return f"It has fewer hops than {other}."
    if ours.time_s > theirs.time_s:
        return f"It was offered later, in place of {other}."
    return f"It was offered first, and {other} is no better."


def _answerer(winner: Route) -> str:
    first = winner.replies[-1]
    if not first.hop_count:
        return ""
    return (
        f"The replies begin at {name(first.sender)}: it knew a route, or the reply to it was "
        "not captured."
    )


def _against_links(winner: Route, links: Links) -> Iterator[str]:
    """Set the winner against the paths that the probes of the time allowed."""
    end, target = winner.replies[0], winner.nodes[-1]
    if end.etx is None:
        yield "Hop count alone decides, whatever the links lose."
        return
    if end.ett is not None:
        yield "ETT decides, so the links' capacity and load count as well as their loss."
        return
    if winner.etx is None or winner.nodes[0] is None or target is None:
        return
    start: _Path = 0, (winner.nodes[0],)
    if end.receiver == winner.nodes[0] and links.etx(end.receiver, end.sender, end.time_s) is None:
        start = winner.etx - end.etx, (end.receiver, end.sender)  # the originator is out of earshot
    for neighbour, link in links.of(winner.nodes[0]).items():
        if (silence := link.silence_at(end.time_s)) and neighbour != winner.nodes[1]:
            yield (
                f"The link to {name(neighbour)} had stopped answering checks "
                f"(frame {silence.frame})."
            )
    shortest = _best_path(links, start, target, end.time_s, by_hops=True)
    cheapest = _best_path(links, start, target, end.time_s, by_hops=False)
    if shortest and len(shortest[1]) < len(winner.nodes) and shortest[0] > winner.etx:
        cost, path = shortest
        worst, ends = max(
            (links.etx(*pair, end.time_s) or 0, pair) for pair in itertools.pairwise(path)
        )
        yield (
            f"The shortest path, {format_path(path)}, costs {format_etx(cost)}, with "
            f"{format_etx(worst)} on the link {name(ends[0])} - {name(ends[1])}."
        )
    if cheapest and cheapest[0] < winner.etx * _CLEARLY_CHEAPER and _is_other(cheapest[1], winner):
        yield (
            f"By the last ten probes {format_path(cheapest[1])} was cheaper, at "
            f"{format_etx(cheapest[0])}: its request or reply was lost, or the nodes' longer "
            "averages differ."
        )
    elif cheapest:
        cheaper = "clearly cheaper" if _is_other(cheapest[1], winner) else "cheaper"
        yield f"The captured probes show no {cheaper} path."


def _is_other(path: Nodes, winner: Route) -> bool:
    return winner.differs_from(Route(path, True, None, None, ()))


def _best_path(
    links: Links, start: _Path, target: Address, time_s: float, *, by_hops: bool
) -> _Path | None:
    """Dijkstra over the links that were known to work both ways."""
    queue = [(0, *start)]
    done = set(start[1][:-1])
    searched = 0
    while queue and searched < _MAX_LINKS_SEARCHED:
        rank, cost, path = heapq.heappop(queue)
        if path[-1] == target:
            return cost, path
        if path[-1] in done:
            continue
        done.add(path[-1])
        for neighbour, link in links.of(path[-1]).items():
            if neighbour not in done and (etx := link.cost(time_s) or INFINITY) < INFINITY:
                searched += 1
                step = UNIT if by_hops else etx
                heapq.heappush(queue, (rank + step, cost + etx, (*path, neighbour)))
    return None
