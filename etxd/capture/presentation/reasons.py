"""Why a discovery's route won, in words."""

import heapq
import itertools
from collections.abc import Iterator, Mapping

from etxd.capture.analysis.links.table import Link, Links
from etxd.capture.analysis.routing.outcomes import Outcome
from etxd.capture.analysis.routing.routes import Nodes, Route, format_path
from etxd.capture.reading.bounded import Memo
from etxd.capture.reading.names import format_etx, name
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import INFINITY, UNIT

_Path = tuple[int, tuple[Address, ...]]  # with its ETX
_CLEARLY_CHEAPER = 0.8  # ten-probe counts are too noisy to second-guess a smaller difference
_MAX_LINKS_SEARCHED = 2000


def reasons(outcome: Outcome, links: Links) -> str:
    """Worked out only for those that are shown, since it searches the links of the time."""
    if (winner := outcome.route) is None:
        return outcome.why_no_reply
    sentences = [
        *_against_links(winner, links),
        _against_rival(winner, outcome.rival),
        _answerer(winner),
    ]
    return " ".join(filter(None, sentences))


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
    costs: Memo[Link, int] = Memo(lambda link: link.cost(end.time_s) or INFINITY)
    fewest_nodes = len(start[1]) + links.hops_to(target).get(start[1][-1], 0)
    may_be_longer = len(winner.nodes) > fewest_nodes
    shortest = _best_path(links, start, target, costs, by_hops=True) if may_be_longer else None
    cheapest = _best_path(links, start, target, costs, by_hops=False)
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
    links: Links, start: _Path, target: Address, costs: Mapping[Link, int], *, by_hops: bool
) -> _Path | None:
    """A* over the links that were known to work both ways. Each hop left costs at least 1."""
    hops_left = links.hops_to(target)
    if start[1][-1] not in hops_left:
        return None
    queue = [(0, start[0], start[1], 0)]
    done = set(start[1][:-1])
    searched = 0
    while queue and searched < _MAX_LINKS_SEARCHED:
        _, cost, path, rank = heapq.heappop(queue)
        if path[-1] == target:
            return cost, path
        if path[-1] in done:
            continue
        done.add(path[-1])
        for neighbour, link in links.of(path[-1]).items():
            if neighbour not in done and (etx := costs[link]) < INFINITY:
                searched += 1
                onward = rank + (UNIT if by_hops else etx)
                least = onward + UNIT * hops_left[neighbour]
                heapq.heappush(queue, (least, cost + etx, (*path, neighbour), onward))
    return None
