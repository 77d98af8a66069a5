"""The report's pictures, as inline SVG."""

import cmath
import math
import random
from collections.abc import Callable, Container, Iterable, Iterator
from html import escape
from itertools import combinations, pairwise
from typing import NamedTuple

from etxd.capture.analysis.links.table import Link, Links, Sample
from etxd.capture.analysis.routing.discoveries import Role, Step
from etxd.capture.analysis.routing.outcomes import Outcome
from etxd.capture.presentation.summary import Summary
from etxd.capture.presentation.wording import is_down, percent
from etxd.capture.reading.names import format_etx
from etxd.protocol.addresses import Address, format_address
from etxd.protocol.numbers import INFINITY, PROBE_WINDOW, UNIT

Namer = Callable[[Address], str]

MAX_NODES_DRAWN = 200
MAX_STEPS_DRAWN = 150
_GOOD_ETX, _FAIR_ETX, _TOP_ETX = 1.3 * UNIT, 2.5 * UNIT, 16 * UNIT
_LAYOUT_ROUNDS, _LAYOUT_STARTS = 30, 4
_CHART_WIDTH, _CHART_LEFT = 350, 36
_LEAST_SCALE = 0.7  # a picture shrinks this far to fit the page, and then scrolls


def short_names(nodes: Iterable[Address]) -> Namer:
    """Drops the leading bytes that all the nodes share: 10.1.1.5 becomes .5."""
    every = set(nodes)
    shared = next(n for n in (3, 2, 1, 0) if len({node >> 32 - 8 * n for node in every}) <= 1)
    return lambda node: "." * bool(shared) + format_address(node).split(".", shared)[-1]


def _svg(width: float, height: float, label: str, parts: Iterable[str]) -> str:
    size = f'width="{width:.0f}" height="{height:.0f}" viewBox="0 0 {width:.0f} {height:.0f}"'
    style = f"min-width:{_LEAST_SCALE * width:.0f}px"
    return f'<svg {size} style="{style}" role="img" aria-label="{label}">{"".join(parts)}</svg>'


def _line(start: complex, end: complex, style: str) -> str:
    path = f"M{start.real:.0f} {start.imag:.0f}L{end.real:.0f} {end.imag:.0f}"
    return f'<path class="{style}" d="{path}"/>'


def _text(at: complex, text: str, style: str = "") -> str:
    return f'<text class="{style}" x="{at.real:.0f}" y="{at.imag:.0f}">{text}</text>'


def _box(centre: complex, width: int, height: int, style: str = "") -> str:
    corner = f'x="{centre.real - width / 2:.0f}" y="{centre.imag - height / 2:.0f}"'
    return f'<rect class="{style}" {corner} width="{width}" height="{height}" rx="{height // 2}"/>'


def _node_width(text: str) -> int:
    return max(32, 8 * len(text) + 10)


def _node(at: complex, node: Address, name: Namer, style: str = "") -> str:
    width = _node_width(name(node))
    return (
        f'<g class="node {style}"><title>{format_address(node)}</title>'
        f"{_box(at, width, 28)}{_text(at + 4j, escape(name(node)))}</g>"
    )


class Edge(NamedTuple):
    ends: tuple[Address, Address]
    style: str
    label: str  # "" for none
    tip: str


def grade(etx: float) -> str:
    return "good" if etx <= _GOOD_ETX else "fair" if etx <= _FAIR_ETX else "poor"


def quality(link: Link, summary: Summary) -> str:
    if is_down(link, summary):
        return "dead"
    return "unknown" if link.etx is None else grade(link.etx)


def topology(summary: Summary, nodes: list[Address], name: Namer) -> str:
    edges = []
    for link in summary.links:
        style = quality(link, summary)
        a, b = map(format_address, link.ends)
        there, back = (percent(way.delivery) or "?" for way in (link.forward, link.reverse))
        label = {"unknown": "", "dead": "dead"}.get(style, format_etx(link.etx or INFINITY))
        edges.append(Edge(link.ends, style, label, f"{a} to {b}: {there}; back: {back}"))
    return graph(nodes, edges, name, summary.analysis.overhead)


def graph(nodes: list[Address], edges: list[Edge], name: Namer, heard: Container[Address]) -> str:
    places = _spread(nodes, [edge.ends for edge in edges])
    spacing = max(60.0, min(150.0, 900 / (max(z.real for z in places.values()) or 1)))
    if len(nodes) > 12:
        spacing = min(spacing, 105.0)
    widest = max(_node_width(name(node)) for node in nodes)
    spacing, margin = max(spacing, widest + 10.0), max(70, widest / 2 + 5)
    places = {node: z * spacing + complex(margin, 30) for node, z in places.items()}
    lines, labels = [], []
    for edge in edges:
        start, end = (places[node] for node in edge.ends)
        tip = f"<title>{escape(edge.tip)}</title>"
        lines.append(f"<g>{tip}{_line(start, end, f'link {edge.style}')}</g>")
        if edge.label:
            middle = (start + end) / 2
            labels += [_box(middle, 34, 16, "label"), _text(middle + 4j, edge.label, "middle")]
    circles = (_node(z, n, name, "" if n in heard else "unheard") for n, z in places.items())
    width, height = max(z.real for z in places.values()), max(z.imag for z in places.values())
    return _svg(width + margin, height + 30, "Topology", [*lines, *labels, *circles])


def _spread(nodes: list[Address], edges: list[tuple[Address, Address]]) -> dict[Address, complex]:
    """Places in which distance follows hop count: stress layout by gradient descent, seeded."""
    hops = _hop_counts(nodes, edges)
    apart = max(hops.values(), default=0) // 2 + 1
    pairs = [(a, b, hops.get((a, b), apart)) for a, b in combinations(nodes, 2)]
    layouts = [_descend(nodes, pairs, random.Random(seed)) for seed in range(_LAYOUT_STARTS)]
    places = min(layouts, key=lambda z: sum((abs(z[a] - z[b]) / d - 1) ** 2 for a, b, d in pairs))
    # Turn it to be as low as it can be, which also squares a grid with the page.
    turns = (cmath.rect(1, math.radians(degrees)) for degrees in range(180))
    turned = ({node: z * turn for node, z in places.items()} for turn in turns)
    places = min(turned, key=lambda each: _extent([z.imag for z in each.values()]))
    first, last = places[nodes[0]], places[nodes[-1]]
    across, down = (
        1 if a <= b else -1 for a, b in ((first.real, last.real), (first.imag, last.imag))
    )
    places = {node: complex(z.real * across, z.imag * down) for node, z in places.items()}
    corner = complex(min(z.real for z in places.values()), min(z.imag for z in places.values()))
    return {node: z - corner for node, z in places.items()}


def _extent(values: list[float]) -> float:
    return max(values) - min(values)


def _hop_counts(
    nodes: list[Address], edges: list[tuple[Address, Address]]
) -> dict[tuple[Address, Address], int]:
    neighbours: dict[Address, set[Address]] = {node: set() for node in nodes}
    for a, b in edges:
        neighbours[a].add(b)
        neighbours[b].add(a)
    hops = {}
    for source in nodes:
        seen, ring, distance = {source}, {source}, 0
        while ring := set().union(*(neighbours[node] for node in ring)) - seen:
            distance += 1
            seen |= ring
            hops.update({(source, node): distance for node in ring})
    return hops


def _descend(
    nodes: list[Address], pairs: list[tuple[Address, Address, int]], dice: random.Random
) -> dict[Address, complex]:
    places = {node: complex(dice.random(), dice.random()) for node in nodes}
    widest = max((distance for _, _, distance in pairs), default=1) ** 2
    for round_ in range(_LAYOUT_ROUNDS):
        rate = widest * (0.02 / widest) ** (round_ / (_LAYOUT_ROUNDS - 1))
        dice.shuffle(pairs)
        for a, b, distance in pairs:
            gap = places[a] - places[b] or 1e-6
            move = gap * (1 - distance / abs(gap)) * min(1.0, rate / distance**2) / 2
            places[a] -= move
            places[b] += move
    return places


def history(link: Link, summary: Summary) -> str:
    """ETX on a logarithmic scale, above each direction's delivery."""
    start_s, end_s = summary.analysis.start_s, summary.analysis.end_s
    right = _CHART_WIDTH - 12

    def x(time_s: float) -> float:
        return _CHART_LEFT + (right - _CHART_LEFT) * (time_s - start_s) / (summary.duration_s or 1)

    def etx_y(etx: int | None) -> float | None:
        if etx is None or etx == INFINITY:
            return None
        return 80 - 68 * math.log(min(etx, _TOP_ETX) / UNIT, _TOP_ETX / UNIT)

    def delivery_y(count: int | None) -> float | None:
        return None if count is None else 134 - 36 * count / PROBE_WINDOW

    # The last sample in each column of pixels is all that can be seen.
    columns = {round(x(sample.time_s)): sample for sample in link.samples()}
    columns[round(x(min(end_s, link.reported_until_s))) + 1] = Sample(end_s, None, None)
    spans = [(left, until, sample) for (left, sample), (until, _) in pairwise(columns.items())]
    parts = [
        f'<rect class="outage" x="{left}" y="12" width="{until - left}" height="68"/>'
        for left, until, sample in spans
        if sample.etx == INFINITY
    ]
    levels = [(etx_y(n * UNIT), str(n)) for n in (1, 2, 4, 8)] + [(12.0, "16+")]
    for y, label in [*levels, (delivery_y(PROBE_WINDOW), "100%"), (delivery_y(0), "0")]:
        at = complex(_CHART_LEFT, y or 0)
        parts += [_line(at, complex(right, at.imag), "grid"), _text(at - 4 + 3j, label, "tick end")]
    for time_s in _ticks(start_s, end_s):
        parts.append(_text(complex(x(time_s), 149), f"{time_s:g} s", "tick middle"))
    parts += [
        _steps("etx", ((a, b, etx_y(s.etx)) for a, b, s in spans)),
        _steps("forward", ((a, b, delivery_y(s.forward)) for a, b, s in spans)),
        _steps("reverse", ((a, b, delivery_y(s.reverse)) for a, b, s in spans)),
    ]
    return _svg(_CHART_WIDTH, 154, "ETX and delivery over time", parts)


def _ticks(start_s: float, end_s: float) -> list[float]:
    if end_s <= start_s:
        return []
    rough = (end_s - start_s) / 6
    step = next(s for n in (1, 2, 5, 10) if (s := n * 10 ** math.floor(math.log10(rough))) >= rough)
    return [n * step for n in range(math.ceil(start_s / step), math.floor(end_s / step) + 1)]


def _steps(style: str, spans: Iterable[tuple[int, int, float | None]]) -> str:
    path, drawing = [], False
    for left, right, y in spans:
        if y is not None:
            path.append(f"V{y:.0f}H{right}" if drawing else f"M{left} {y:.0f}H{right}")
        drawing = y is not None
    return f'<path class="series {style}" d="{"".join(path)}"/>'


def steps_to_draw(outcome: Outcome) -> list[Step]:
    """If there are too many, the earliest requests give way: the last try decided the route."""
    steps = outcome.discovery.steps
    requests = [step for step in steps if step.role is Role.REQUEST]
    dropped = set(requests[1 : 1 + max(0, len(steps) - MAX_STEPS_DRAWN)])
    return [step for step in steps if step not in dropped][:MAX_STEPS_DRAWN]


def sequence(outcome: Outcome, steps: list[Step], links: Links, name: Namer) -> str:
    """Time runs down, with a line for each node and a row for each message, as in Fig. 4."""
    nodes = _lifelines(outcome, steps)
    narrowest = 8 * max(len(name(node)) for node in nodes) + 14
    spacing = max(38, narrowest, min(130, 640 // len(nodes)))
    xs = {node: 160 + spacing * index + narrowest / 2 for index, node in enumerate(nodes)}
    right, bottom = max(xs.values()) + narrowest / 2 + 14, 44 + 22 * len(steps)
    parts = [_text(50 + 22j, "frame", "tick end"), _text(130 + 22j, "ms", "tick end")]
    winning = set(outcome.route.replies) if outcome.route else set()
    tries = list(outcome.discovery.attempts)
    rows = []
    for index, step in enumerate(steps):
        y = 52j + 22j * index
        if step in winning:
            parts.append(f'<rect class="won" y="{y.imag - 11:.0f}" width="100%" height="22"/>')
        elapsed_ms = (step.time_s - outcome.discovery.start_s) * 1000
        rows += [
            _text(50 + y + 4j, str(step.frame), "tick end"),
            _text(130 + y + 4j, f"{elapsed_ms:.1f}", "tick end"),
            *_arrows(step, y, xs, links),
            _text(right + y + 4j, _caption(step, tries)),
        ]
    for node, x in xs.items():
        parts += [_line(x + 30j, complex(x, bottom), "life"), _node(x + 18j, node, name)]
    return _svg(right + 310, bottom + 4, "Sequence chart", [*parts, *rows])


def _lifelines(outcome: Outcome, steps: list[Step]) -> list[Address]:
    """From the originator to the destination, by how far a request had come to reach each."""
    origin, target = outcome.discovery.originator, outcome.discovery.destination
    ranks: dict[Address, float] = {}
    for step in steps:
        if step.role is Role.REQUEST:
            ranks[step.sender] = step.hop_count
    for step in steps:
        for node in (step.sender, step.receiver):
            if node is not None and node not in ranks:
                ranks[node] = 512 - step.hop_count - (node == step.receiver)
    between = sorted(ranks.keys() - {origin, target}, key=lambda node: (ranks[node], node))
    return list(dict.fromkeys([origin, *between, target]))


def _arrows(step: Step, y: complex, xs: dict[Address, float], links: Links) -> Iterator[str]:
    style = "request" if step.role is Role.REQUEST else "reply"
    receivers = [step.receiver] if step.receiver is not None else []
    if not receivers:
        style += " broadcast"
        near = links.of(step.sender).keys() & xs.keys()
        receivers = [n for n in sorted(near) if links.etx(step.sender, n, step.time_s) != INFINITY]
    start = xs[step.sender]
    ends = [xs[node] for node in receivers] or [start - 18, start + 18]
    yield _line(min(start, *ends) + y, max(start, *ends) + y, f"message {style}")
    for end in ends:
        back = -8 if end > start else 8
        yield f'<path class="head {style}" d="M{end:.0f} {y.imag:.0f}l{back} -4v8z"/>'
    yield f'<circle class="head {style}" cx="{start:.0f}" cy="{y.imag:.0f}" r="4"/>'


def _caption(step: Step, tries: list[int]) -> str:
    kind = {
        Role.REQUEST: "RREQ",
        Role.REPLY: "RREP",
        Role.GRATUITOUS: "Gratuitous RREP",
    }[step.role]
    if step.role is Role.REQUEST and len(tries) > 1:
        kind += f", try {tries.index(step.number) + 1}"
    etx = "" if step.etx is None else f", ETX {format_etx(step.etx)}"
    if step.ett is not None:
        etx = f", ETT {format_etx(step.ett)} ms"
    return f"{kind}: hops {step.hop_count}{etx}, TTL {step.ttl}"
