"""`etxd map --html`: a census and its links as one page, drawn as a capture's report is."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from etxd.capture.presentation import charts
from etxd.capture.presentation.report import LINK_STYLES, html_table, legend, note, page
from etxd.capture.presentation.wording import Table, counted
from etxd.protocol.addresses import parse_address
from etxd.protocol.numbers import UNIT

Report = dict[str, Any]

MAX_NODES_DRAWN = 400  # the layout's time grows with the square
FEW_NODES = 30  # with more, good links have no number, and long names are cut
SHORT_NAME = 10


def render(nodes: list[Report], links: list[Report]) -> str:
    down = sum(not node["reachable"] for node in nodes)
    facts = (
        f"{counted(len(nodes), 'node')}, {down or 'none'} down, and {counted(len(links), 'link')}"
    )
    link_rows = [
        [_end(each, "source"), _end(each, "target"), each["interface"], each["etx"], each["cost"]]
        + [f"{each[way]:.0%}" for way in ("forward_delivery", "reverse_delivery")]
        for each in links
    ]
    node_rows = [
        [each[key] for key in ("name", "address", "version", "hops", "cost")]
        + ["up" if each["reachable"] else "down"]
        for each in sorted(nodes, key=lambda node: node["reachable"])
    ]
    link_headings = ["From", "To", "Interface", "ETX", "Cost", "Forward", "Reverse"]
    sections = {
        "Map": _picture(nodes, links),
        "Links, the worst first": html_table(Table(link_headings, link_rows)),
        "Nodes": html_table(
            Table(["Name", "Address", "Version", "Hops", "Cost", "State"], node_rows)
        ),
    }
    here = next(node["name"] or node["address"] for node in nodes if node["hops"] == 0)
    header = note(f"{facts}, at {datetime.now(UTC):%Y-%m-%d %H:%M} UTC.")
    return page(f"The mesh, from {here}", "map", header, sections)


def _end(link: Report, key: str) -> str:
    return f"{link[key]} ({name})" if (name := link[f"{key}_name"]) else str(link[key])


def _picture(nodes: list[Report], links: list[Report]) -> Iterator[str]:
    if len(nodes) > MAX_NODES_DRAWN:
        yield note(f"{len(nodes)} nodes are too many to draw here; --netjson suits a viewer.")
        return
    by_address, few = {parse_address(n["address"]): n for n in nodes}, len(nodes) <= FEW_NODES
    names = {address: node["name"] for address, node in by_address.items()}
    short, every = charts.short_names(names), list(names.values())

    def label(address: int) -> str:
        name = names[address]
        if not name or every.count(name) > 1:
            return short(address)
        return str(name) if few or len(name) <= SHORT_NAME else f"{name[:4]}…{name[-5:]}"

    edges = []
    for each in reversed(links):
        ends = (parse_address(each["source"]), parse_address(each["target"]))
        style = charts.grade(each["etx"] * UNIT) if each["usable"] and each["etx"] else "dead"
        text = "dead" if style == "dead" else f"{each['etx']:.2f}"
        tip = f"{_end(each, 'source')} to {_end(each, 'target')}: {text}"
        if by_address.keys() >= set(ends):
            edges.append(charts.Edge(ends, style, text * (few or style != "good"), tip))
    up = {address for address, node in by_address.items() if node["reachable"]}
    yield f'<div class="scroll">{charts.graph(sorted(names), edges, label, up)}</div>'
    styles = {style: LINK_STYLES[style] for style in ("good", "fair", "poor")}
    yield legend({f"link {k}": v for k, v in (styles | {"dead": "dead or one-way"}).items()})
    yield note("Numbers are ETX. A dashed node is down.")
