"""The analysis narrowed to what the user asked for."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from etxd.capture.analysis.analyser import Analysis, Start
from etxd.capture.analysis.data.flows import Flow, Hop
from etxd.capture.analysis.data.legs import Station
from etxd.capture.analysis.findings import Finding
from etxd.capture.analysis.links.table import Link
from etxd.capture.analysis.places.series import Overhead
from etxd.capture.analysis.routing.breaks import Break
from etxd.capture.analysis.routing.outcomes import Outcome
from etxd.capture.reading.reader import Capture
from etxd.protocol.addresses import Address, format_address


@dataclass(frozen=True)
class Summary:
    capture: Capture
    analysis: Analysis
    findings: list[Finding]
    observations: list[Finding]
    links: list[Link]
    outcomes: list[Outcome]
    breaks: list[Break]
    restarts: list[Start]
    flows: list[Flow]
    overhead: dict[Address, Overhead]
    limits: list[str]

    @property
    def duration_s(self) -> float:
        return self.analysis.end_s - self.analysis.start_s

    @property
    def messages(self) -> int:
        return sum(each.messages.total() for each in self.analysis.overhead.values())

    def station(self, station: Station) -> str | None:
        """An IP address if one is known, else the link-layer address, if captured."""
        if isinstance(station, bytes):
            host = self.analysis.vantages.addresses.claims.get(station)
            return format_address(host) if host else station.hex(":")
        return None if station is None else format_address(station)

    def taken_at(self, file: int) -> list[Address]:
        vantages = self.analysis.vantages.all()
        return sorted({v.owner for v in vantages if v.place.file == file and v.owner is not None})


def summarise(capture: Capture, analysis: Analysis, nodes: frozenset[Address]) -> Summary:
    """The whole capture is analysed and only then narrowed, since silence is evidence too."""

    def wanted(involved: Iterable[Address | None]) -> bool:
        return not nodes or not nodes.isdisjoint(involved)

    def is_about_them(finding: Finding) -> bool:
        return wanted(chain(finding.nodes, *finding.at, *finding.flows))

    def in_discovery(outcome: Outcome) -> tuple[Address | None, ...]:
        ends = outcome.discovery.originator, outcome.discovery.destination
        return outcome.route.nodes if outcome.route else ends

    def in_flow(flow: Flow) -> Iterator[Address | None]:
        yield from (flow.source, flow.destination)
        yield from (end for ends in flow.hops for end in ends if isinstance(end, int))

    flows = sorted(analysis.traffic.flows.values(), key=lambda flow: -flow.packets)
    return Summary(
        capture,
        analysis,
        list(filter(is_about_them, analysis.findings)),
        list(filter(is_about_them, analysis.observations)),
        [link for link in analysis.links if wanted(link.ends)],
        [outcome for outcome in analysis.outcomes.kept if wanted(in_discovery(outcome))],
        [b for b in analysis.breaks if wanted((b.destination, b.reporter, b.silent))],
        [start for start in analysis.restarts if wanted([start.node])],
        [flow for flow in flows if wanted(in_flow(flow))],
        {node: sent for node, sent in sorted(analysis.overhead.items()) if wanted([node])},
        list(_limits(capture, analysis)),
    )


def _limits(capture: Capture, analysis: Analysis) -> Iterator[str]:
    """What this capture cannot show."""
    if capture.unaligned:
        names = [source.name for source in capture.unaligned.values()]
        yield (
            f"No packet of {', '.join(names[:4])} is in the files named before, so their clocks "
            "could not be compared, and are taken as they are."
        )
    if any(not analysis.vantages.of(node) for node in analysis.overhead):
        yield (
            "A capture from one place shows only what was sent or heard there. Replies, route "
            "errors and data go to one neighbour and may pass unseen, so a missing frame does not "
            "prove a lost one, and overhead is a lower bound."
        )
    yield (
        "Routing tables are not on the wire. A winning route is inferred from the replies, and a "
        "later request from the destination can move it without one."
    )
    named = sorted({end for link in analysis.links for end in link.ends} - analysis.overhead.keys())
    if named:
        listed = ", ".join(map(format_address, named[:8])) + ", ..." * (len(named) > 8)
        yield (
            f"Nothing was captured from {listed}, which others name as a neighbour. What arrives "
            "there is not known, so neither is the ETX of those links."
        )
    if analysis.has_plain_aodv:
        yield "Plain RFC 3561 nodes do not report what they hear: their links' quality is unknown."
    if analysis.has_unverified:
        yield "Messages are signed, and were not verified: give --key-file."
    if missing := analysis.outcomes.total - len(analysis.outcomes.kept):
        yield f"{missing} later discoveries are left out: choose a part with --since and --until."
    if analysis.overflowed:
        yield "Some tables filled up and are incomplete: choose a part with --since and --until."


def in_path_order(flow: Flow) -> list[Hop]:
    return sorted(flow.hops.values(), key=lambda hop: (-hop.ttl, hop.first_s))


def nodes_in_order(flow: Flow) -> list[Address]:
    ends = (end for hop in in_path_order(flow) for end in (hop.transmitter, hop.receiver))
    return [end for end in dict.fromkeys(ends) if isinstance(end, int)]
