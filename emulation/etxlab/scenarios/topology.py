"""Read a mesh's nodes and links from the JSON that community networks publish."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import fmean, median
from typing import Any

from etxd.config.textfile import Table, as_number, parse_json
from etxlab.scenarios.model import Link, Loss, Node, Scenario
from etxlab.scenarios.parse import DEFAULT_DURATION_S
from etxlab.scenarios.values import MAX_NODES, as_name, as_share, check_count

LOSSLESS_METRICS = ("", "hop", "hops", "hopcount", "hop_count", "static")
AIRTIME_METRIC = "ff_dat_metric"  # olsrd2's, which mixes loss with bit rate
MAX_NESTING = 8
OLSRD_UNIT, OLSRD_BROKEN_ETX = 1024, 4096  # its raw cost of a perfect link, and its "infinite"
IMPLAUSIBLE_ETX = 90  # no mesh works with most links worse; Babel's perfect link costs 96 or 256
CLEAN: Loss = (0.0, 0.0)
# What `nc` or `curl -i` keeps of a server's answer.
_HTTP_HEAD = re.compile(r"\s*HTTP/\d.*?\n\n", re.DOTALL)
_FORMS = "NetJSON, meshviewer.json, olsrd's jsoninfo or a meshnet-lab file"


def is_json(text: str) -> bool:
    return text.lstrip().startswith(("{", "HTTP/"))


def parse_topology(text: str, source: str, name: str) -> Scenario:
    """A scenario with no flows. Keys that the lab has no use for are passed over."""
    head = _HTTP_HEAD.match(text)
    document = parse_json(text[head.end() :] if head else text, source)
    check_count(document, "nodes", MAX_NODES)
    if _kind(document) == "networkcollection":
        mesh = _collection(document)
    elif "topology" in document or _any_has(document, "links", "localIP"):
        mesh = _olsrd(document)
    elif "links" not in document:
        raise document.error("links", f"is missing; give {_FORMS}")
    elif "type" in document or _any_has(document, "links", "cost"):
        mesh = _netjson(document)
    elif _any_has(document, "nodes", "node_id"):
        mesh = _meshviewer(document)
    else:
        mesh = _meshnet(document)
    if not 0 < len(mesh.nodes) <= MAX_NODES:
        raise document.error("nodes", f"number {len(mesh.nodes)}; there must be 1 to {MAX_NODES}")
    return replace(mesh, name=name)


def _kind(document: Table) -> str:
    return str(document.values.get("type", "")).strip().lower()


def _any_has(document: Table, key: str, field: str) -> bool:
    return any(field in table for table in document.tables(key))


def _mesh(
    names: Iterable[str], reports: Iterable[Link], aliases: Mapping[str, str] | None = None
) -> Scenario:
    """A link may be reported from each end, each with its own measurement.

    `aliases` gives the node to which each further address belongs.
    """
    nodes, owner = dict.fromkeys(names), (aliases or {}).get
    losses: dict[tuple[str, str], list[Loss]] = defaultdict(list)
    for link in reports:
        nodes |= {link.a: None, link.b: None}
        if (link.b, link.a) in losses:
            losses[link.b, link.a].append((link.loss[1], link.loss[0]))
        else:
            losses[link.a, link.b].append(link.loss)
    links = (Link(owner(a, a), owner(b, b), _mean(each)) for (a, b), each in losses.items())
    best = tuple(_best_of_each_pair(link for link in links if link.a != link.b))
    routers = dict.fromkeys(owner(name, name) for name in nodes)
    return Scenario("", DEFAULT_DURATION_S, tuple(map(Node, routers)), best)


def _mean(losses: list[Loss]) -> Loss:
    there, back = (round(fmean(way), 6) for way in zip(*losses, strict=True))
    return there, back


def _link(table: Table, loss: Loss, a: str = "source", b: str = "target") -> Link:
    return Link(table.get(a, as_name), table.get(b, as_name), loss)


def _best_of_each_pair(links: Iterable[Link]) -> Iterable[Link]:
    """Two routers may be joined by several radios and a tunnel. A lab's node has one interface."""
    best: dict[frozenset[str], Link] = {}
    for link in links:
        pair = frozenset((link.a, link.b))
        best[pair] = max(best.get(pair, link), link, key=_delivery)
    return best.values()


def _delivery(link: Link) -> float:
    return (1 - link.loss[0]) * (1 - link.loss[1])


def _meshnet(document: Table) -> Scenario:
    def loss(link: Table) -> Loss:
        return 1 - link.get("source_tq", as_share, 1.0), 1 - link.get("target_tq", as_share, 1.0)

    names = [node.get("id", as_name) for node in document.tables("nodes")]
    return _mesh(names, (_link(link, loss(link)) for link in document.tables("links")))


def _meshviewer(document: Table) -> Scenario:
    """A map also lists the routers that are offline or alone. They are left out."""
    links = []
    for link in document.tables("links"):
        there, back = (link.get(key, _as_quality, 0.0) for key in ("source_tq", "target_tq"))
        if there or back:  # 0 stands for an end that reported nothing, as gateways often do
            links.append(_link(link, (1 - (there or back), 1 - (back or there))))
    return _mesh((), _best_of_each_pair(links))


def _as_quality(value: object) -> float:
    return 0.0 if value is None else as_share(value)


def _olsrd(document: Table) -> Scenario:
    """LQ is the share that the reporting node hears, and NLQ the share that its neighbour hears."""

    def read(entry: Table, *ends: str) -> Link:
        there, back = (entry.get(key, as_share) for key in ("neighborLinkQuality", "linkQuality"))
        return _link(entry, (1 - there, 1 - back), *ends)

    aliases = {
        alias.get("ipAddress", as_name): main.get("ipAddress", as_name)
        for entry in document.tables("mid")
        for main in [entry.table("main") if "main" in entry else entry]
        for alias in entry.tables("aliases")
    }
    if edges := document.tables("topology"):
        return _mesh((), (read(edge, "lastHopIP", "destinationIP") for edge in edges), aliases)
    links = [read(link, "localIP", "remoteIP") for link in document.tables("links")]
    mesh = _mesh((), links, aliases | {link.a: links[0].a for link in links})
    note = f"{document.source} has one router's own links; ask jsoninfo for /topology to get all"
    return replace(mesh, notes=(note,))


def _collection(document: Table) -> Scenario:
    """Its largest graph. olsrd2 lists the same routers again for each address family and metric."""
    graphs = list(_graphs(document, MAX_NESTING))
    if not graphs:
        raise document.error("collection", "holds no NetworkGraph")
    largest = max(graphs, key=lambda graph: len(graph.tables("links")))
    mesh = _netjson(largest)
    if len(graphs) == 1:
        return mesh
    note = f"{document.source} has {len(graphs)} graphs; the largest, {largest.path}, is used"
    return replace(mesh, notes=(note, *mesh.notes))


def _graphs(collection: Table, depth: int) -> Iterator[Table]:
    for member in collection.tables("collection"):
        if _kind(member) == "networkgraph":
            yield member
        elif _kind(member) == "networkcollection" and depth:
            yield from _graphs(member, depth - 1)


def _netjson(graph: Table) -> Scenario:
    graph.choice("type", ["networkgraph", "networkcollection"])
    metric = graph.get("metric", lambda value: str(value or "").strip().lower(), "")
    is_etx = "etx" in metric or metric == "ff_float"
    if not is_etx and metric not in (*LOSSLESS_METRICS, AIRTIME_METRIC):
        raise graph.error("metric", f"is {metric!r}; only ETX or hop costs say what a link loses")
    check_count(graph, "nodes", MAX_NODES)
    routers = [node for node in graph.tables("nodes") if not _is_network(node)]
    networks = {str(node.values.get("id")) for node in graph.tables("nodes") if _is_network(node)}
    links = [
        link
        for link in graph.tables("links")
        if networks.isdisjoint(str(link.values.get(end)) for end in ("source", "target"))
    ]
    names = [node.get("id", as_name) for node in routers]
    losses, notes = _etx_losses(graph, links) if is_etx else ([CLEAN] * len(links), [])
    mesh = _mesh(names, map(_link, links, losses), _aliases(routers, set(names)))
    if metric == AIRTIME_METRIC:
        notes.append(
            f"gives costs in {metric}, which hide the losses; its links are taken as clean"
        )
    if names and (strangers := mesh.addresses.keys() - names):
        notes.append(
            f"has links to {len(strangers)} names that it lists as no node's `id` or "
            f"`local_addresses`, such as {min(strangers)!r}; each is taken as another node"
        )
    return replace(mesh, notes=tuple(f"{graph.source} {note}" for note in notes))


def _aliases(routers: Sequence[Table], ids: set[str]) -> dict[str, str]:
    """An address that several routers have, as a LAN's often is, names none of them."""
    owners: dict[str, set[str]] = defaultdict(set)
    for node in routers:
        for address in node.each("local_addresses", lambda value: str(value or "").strip(), []):
            owners[address].add(node.get("id", as_name))
    return {a: min(own) for a, own in owners.items() if len(own) == 1 and a not in ids}


def _is_network(node: Table) -> bool:
    """olsrd2 draws the networks that a router announces as nodes."""
    properties = node.values.get("properties")
    return isinstance(properties, dict) and properties.get("type") in ("lan", "attached")


def _etx_losses(graph: Table, links: Sequence[Table]) -> tuple[list[Loss], list[str]]:
    """An ETX does not say which way loses, so both ways are given the same loss."""
    is_olsrd = "olsr" in str(graph.values.get("protocol")).lower()
    least = 0 if is_olsrd else 1  # olsrd's etx_ffeth gives a cable 0.1
    costs = [link.get("cost", lambda value: _as_cost(value, least)) for link in links]
    usual, notes = median([cost for cost in costs if cost < math.inf] or [1]), []
    if usual >= IMPLAUSIBLE_ETX:
        if not is_olsrd:
            raise graph.error(
                "links",
                f"mostly cost about {usual:g}, which is no plain ETX; divide each `cost` by that "
                "of a perfect link, such as 1024 for olsrd or 256 for Babel",
            )
        costs = [cost / OLSRD_UNIT for cost in costs]
        notes.append(f"has olsrd's raw costs, so {OLSRD_UNIT} is read as an ETX of 1")
    losses = (1.0 if cost >= OLSRD_BROKEN_ETX else 1 - max(cost, 1) ** -0.5 for cost in costs)
    return [(loss, loss) for loss in losses], notes


def _as_cost(cost: Any, least: float) -> float:
    """etxd spells infinity as null."""
    return math.inf if cost is None or cost == math.inf else as_number(cost, low=least)
