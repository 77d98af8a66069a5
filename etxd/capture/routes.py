"""Which route a discovery ended with, and why that one."""

import heapq
from dataclasses import dataclass
from itertools import pairwise

from etxd.capture.discoveries import Discovery, Role, Step
from etxd.capture.links import Links
from etxd.capture.listing import format_etx
from etxd.protocol.addresses import Address
from etxd.protocol.addresses import format_address as name
from etxd.protocol.numbers import INFINITY, UNIT, add_costs, lead

Nodes = tuple[Address | None, ...]  # None is a node that the capture does not show

_CLEARLY_CHEAPER = 0.8  # ten-probe counts are too noisy to second-guess a smaller difference
_MAX_LINKS_SEARCHED = 2000


@dataclass(frozen=True, slots=True)
class Route:
    nodes: Nodes
    whole: bool  # if not, the first None stands for any number of nodes
    etx: int | None
    replies: tuple[Step, ...]  # from the originator's end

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


def choose(discovery: Discovery, links: Links) -> tuple[Route | None, str]:
    """The route that won, and the reason in words."""
    replies = [step for step in discovery.steps if step.role is Role.REPLY]
    if not replies:
        return None, ""
    ends = [step for step in replies if step.receiver == discovery.originator]
    if not ends:
        relays = {step.sender for step in replies}
        ends = [step for step in replies if step.receiver not in relays] or replies[-1:]
    newest = max(ends, key=lambda step: lead(step.number, ends[0].number)).number
    # A neighbour's later offer replaces its earlier one.
    latest = {(step.sender, step.receiver): step for step in ends if step.number == newest}
    routes = [_route(discovery, end, replies, links) for end in latest.values()]
    winner = min(routes, key=lambda route: (route.etx or 0, len(route.nodes)))
    rivals = (_route(discovery, end, replies, links) for end in ends[:20])
    rival = next((route for route in rivals if route.differs_from(winner)), None)
    reasons = [_against_rival(winner, rival), *_against_links(winner, links), _answerer(winner)]
    return winner, " ".join(filter(None, reasons))


def _route(discovery: Discovery, end: Step, replies: list[Step], links: Links) -> Route:
    chain = [end]
    while earlier := _reply_before(chain[-1], replies):
        chain.append(earlier)
    last = chain[-1]
    tail: list[Address | None] = [end.receiver, *(step.sender for step in chain)]
    if last.hop_count:
        tail += [*[None] * (last.hop_count - 1), discovery.destination]
    etx = end.etx
    if etx is not None:
        link = links.etx(end.sender, end.receiver or 0, end.time_s)
        etx = None if link is None else add_costs(etx, link)
    if end.receiver == discovery.originator:
        return Route(tuple(tail), True, etx, tuple(chain))
    # The rest of the way was not captured, but the node's own request says how long it is.
    for step in reversed(discovery.steps):
        if step.role is Role.REQUEST and step.sender == end.receiver and step.time_s <= end.time_s:
            head = [discovery.originator, *[None] * (step.hop_count - 1)]
            etx = None if etx is None or step.etx is None else add_costs(etx, step.etx)
            return Route((*head, *tail), True, etx, tuple(chain))
    return Route((discovery.originator, None, *tail), False, None, tuple(chain))


def _reply_before(step: Step, replies: list[Step]) -> Step | None:
    """The reply that `step` passes on: the latest to reach its sender with one hop fewer."""
    for other in reversed(replies):
        fits = other.receiver == step.sender and other.hop_count == step.hop_count - 1
        if fits and other.time_s <= step.time_s and other.number == step.number:
            return other
    return None


def _against_rival(winner: Route, rival: Route | None) -> str:
    if rival is None:
        return "No other route was offered in a captured reply."
    ours, theirs = winner.replies[0], rival.replies[0]
    other = f"{format_path(rival.nodes)} (frame {theirs.frame})"
    if ours.number != theirs.number:
        return f"Its sequence number, {ours.number}, is newer than {theirs.number} of {other}."
    if winner.etx is not None and rival.etx is not None and winner.etx < rival.etx:
        return f"Its ETX beats {format_etx(rival.etx)} of {other}."
    if len(winner.nodes) < len(rival.nodes) and winner.etx == rival.etx:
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


def _against_links(winner: Route, links: Links) -> list[str]:
    """Set the winner against the paths that the probes of the time allowed."""
    source, target = winner.nodes[0], winner.nodes[-1]
    if winner.replies[0].etx is None:
        return ["Hop count alone decides, whatever the links lose."]
    if winner.etx is None or source is None or target is None:
        return []
    time_s = winner.replies[0].time_s
    reasons = []
    shortest = _best_path(links, source, target, time_s, by_hops=True)
    if shortest and len(shortest[1]) < len(winner.nodes):
        cost, path = shortest
        worst, ends = max((links.etx(*pair, time_s) or 0, pair) for pair in pairwise(path))
        reasons.append(
            f"The shortest path, {format_path(path)}, costs {format_etx(cost)}, with "
            f"{format_etx(worst)} on the link {name(ends[0])} - {name(ends[1])}."
        )
    cheapest = _best_path(links, source, target, time_s, by_hops=False)
    if cheapest and cheapest[0] < winner.etx * _CLEARLY_CHEAPER and _is_other(cheapest[1], winner):
        reasons.append(
            f"By the last ten probes {format_path(cheapest[1])} was cheaper, at "
            f"{format_etx(cheapest[0])}: its request or reply was lost, or the nodes' longer "
            "averages differ."
        )
    elif cheapest and not _is_other(cheapest[1], winner):
        reasons.append("The captured probes show no cheaper path.")
    return reasons


def _is_other(path: Nodes, winner: Route) -> bool:
    return winner.differs_from(Route(path, True, None, ()))


def _best_path(
    links: Links, source: Address, target: Address, time_s: float, *, by_hops: bool
) -> tuple[int, tuple[Address, ...]] | None:
    """Dijkstra over the links that were known to work both ways. Returns the ETX and the path."""
    queue: list[tuple[int, int, tuple[Address, ...]]] = [(0, 0, (source,))]
    done = set()
    searched = 0
    while queue and searched < _MAX_LINKS_SEARCHED:
        rank, cost, path = heapq.heappop(queue)
        if path[-1] == target:
            return cost, path
        if path[-1] in done:
            continue
        done.add(path[-1])
        for neighbour, link in links.of(path[-1]).items():
            if neighbour not in done and (etx := link.at(time_s).etx or INFINITY) < INFINITY:
                searched += 1
                step = UNIT if by_hops else etx
                heapq.heappush(queue, (rank + step, cost + etx, (*path, neighbour)))
    return None
