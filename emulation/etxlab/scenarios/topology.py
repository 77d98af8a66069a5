"""Read a mesh's nodes and links from a NetJSON NetworkGraph or from meshnet-lab's JSON."""

import math
from collections import defaultdict
from collections.abc import Callable
from statistics import fmean

from etxd.config.textfile import Table
from etxlab.scenarios.model import Link, Loss, Node, Scenario
from etxlab.scenarios.parse import DEFAULT_DURATION_S
from etxlab.scenarios.values import MAX_NODES, as_name, as_share

LOSSLESS_METRICS = ("", "hop", "hops", "hopcount", "hop_count", "static")


def parse_topology(document: Table, name: str) -> Scenario:
    """A scenario with no flows. Keys that the lab has no use for are passed over."""
    if "links" not in document:
        raise document.error("links", "is missing; give a NetworkGraph or a meshnet-lab file")
    is_netjson = "type" in document or any("cost" in link for link in document.tables("links"))
    loss_of = _netjson_reader(document) if is_netjson else _meshnet_loss
    names = dict.fromkeys(table.get("id", as_name) for table in document.tables("nodes"))
    # Both forms may list a link from each end, each with its own measurement.
    reports: dict[tuple[str, str], list[Loss]] = defaultdict(list)
    for table in document.tables("links"):
        a, b = table.get("source", as_name), table.get("target", as_name)
        names |= {a: None, b: None}
        there, back = loss_of(table)
        if (b, a) in reports:
            reports[b, a].append((back, there))
        elif a != b:
            reports[a, b].append((there, back))
    if not 0 < len(names) <= MAX_NODES:
        raise document.error("nodes", f"number {len(names)}; there must be 1 to {MAX_NODES}")
    links = tuple(Link(a, b, _mean(losses)) for (a, b), losses in reports.items())
    return Scenario(name, DEFAULT_DURATION_S, tuple(map(Node, names)), links)


def _mean(losses: list[Loss]) -> Loss:
    there, back = (round(fmean(way), 6) for way in zip(*losses, strict=True))
    return there, back


def _meshnet_loss(link: Table) -> Loss:
    return 1 - link.get("source_tq", as_share, 1.0), 1 - link.get("target_tq", as_share, 1.0)


def _netjson_reader(document: Table) -> Callable[[Table], Loss]:
    document.choice("type", ["networkgraph"])
    metric = document.get("metric", lambda value: str(value or "").strip().lower(), "")
    if metric in LOSSLESS_METRICS:
        return lambda _: (0.0, 0.0)
    if "etx" not in metric and metric != "ff_float":
        raise document.error(
            "metric", f"is {metric!r}; only ETX or hop costs say what a link loses"
        )
    return _etx_loss


def _etx_loss(link: Table) -> Loss:
    """An ETX does not say which way loses, so both ways are given the same loss."""
    if link.values.get("cost", 1) is None:  # etxd's own spelling of infinity
        return 1.0, 1.0
    loss = 1 - 1 / math.sqrt(link.number("cost", low=1))
    return loss, loss
