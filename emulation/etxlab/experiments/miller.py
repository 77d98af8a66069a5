"""Miller's analysis: what single packets between random pairs cost, as the nodes move about."""

import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean
from typing import Any

from etxd.protocol.wire.codec import decode
from etxd.protocol.wire.messages import RouteReply
from etxlab.experiments.model import Experiment, Plan, Report
from etxlab.harness import plots
from etxlab.harness.findings import Findings
from etxlab.harness.runs import Record, Run
from etxlab.harness.statistics import estimate
from etxlab.harness.tables import Table
from etxlab.media.sim.frames import Frame, Observation, Packet, PacketDelivered, Transmission
from etxlab.scenarios.model import Movement, Radio, Scenario
from etxlab.scenarios.movement import Mover
from etxlab.ui.guides import guides

PACKET_INTERVAL_S = 1.0
SETTLE_S = 20.0  # for probes to measure the links
DRAIN_S = 30.0  # longer than a search that fails
AREA_M = (740.0, 450.0)
RADIO = Radio(range_m=320.0, clear_m=220.0)
STEP = Movement("bounce", (40.0, 80.0))  # metres in one move
MOVEMENTS = {"still": 0, "every 50": 50, "every 10": 10}  # packets between moves
KINDS = ("RREQ", "RREP", "RERR", "data")
MAX_ROUTE_TIMEOUT_S = 3600
HISTOGRAM_TOP = 40  # the last bar takes all above it

LASTING = {"expanding_ring": False, "destination_only": False}
PROTOCOLS: dict[str, dict[str, Any]] = {
    "hops, lasting routes": {"metric": "hops", **LASTING},
    "etx, lasting routes": {"metric": "etx", **LASTING},
    "hops": {"metric": "hops"},
    "etx": {"metric": "etx"},
}
NOTES = (
    "Nine nodes; one packet a second between a random pair. At each move every node takes a step "
    "of 40 to 80 m in its own direction, and bounces off the edges. The paper gives no positions, "
    "range or steps, and its links lose nothing; here they lose more from 220 m, and all at 320 m.",
    "Miller's routes never expire, his floods have no rings, and his relays reply: `lasting "
    "routes` sets etxd likewise, with a route timeout as long as the run. The other rows are "
    "etxd's defaults.",
    "Messages are totals over the run; a broadcast counts once, and link-layer retries not at all. "
    "OTHER is HELLOs, probes and acknowledgements, which Miller does not model. Means over the "
    "runs, ± half the 95% interval.",
)


def runs(plan: Plan, seed: int) -> Iterator[Run]:
    nodes = guides()["discovery"].scenario().nodes
    scenario = Scenario("miller", plan.duration_s, nodes, radio=RADIO, area_m=AREA_M)
    for protocol, settings in PROTOCOLS.items():
        if "lasting" in protocol:
            settings = settings | {"route_timeout": min(plan.duration_s, MAX_ROUTE_TIMEOUT_S)}
        for movement in MOVEMENTS:
            labels = {"protocol": protocol, "movement": movement}
            yield Run(labels, scenario, plan.medium, seed, settings, measure)


class _Tally:
    def __init__(self) -> None:
        self.messages: Counter[str] = Counter()
        self.hops: Counter[int] = Counter()  # by packet number
        self.delivered: list[int] = []

    def __call__(self, seen: Observation) -> None:
        if isinstance(seen, PacketDelivered):
            self.delivered.append(seen.packet.number)
        elif isinstance(seen, Transmission) and seen.frame.tries == 1:
            self.messages[_kind(seen.frame)] += 1
            if isinstance(seen.frame.payload, Packet):
                self.hops[seen.frame.payload.number] += 1


def _kind(frame: Frame) -> str:
    if isinstance(frame.payload, Packet):
        return "data"
    message = decode(frame.payload.data)
    hello = isinstance(message, RouteReply) and message.is_hello
    return message.NAME if message.NAME in KINDS and not hello else "other"


def measure(run: Run) -> Record:
    """A seed gives every protocol the same pairs and the same tracks."""
    from etxlab.media.sim.network import Network

    network, tally = Network(run.scenario, run.options), _Tally()
    waits_s = [node.router.ready_in_s(0) for node in network.nodes.values() if node.router]
    network.run_until(max(waits_s) + SETTLE_S)
    network.observe(tally)
    rng = random.Random(f"miller {run.seed}")
    movers = {name: Mover(STEP, AREA_M, random.Random(rng.random())) for name in network.nodes}
    move_every = MOVEMENTS[str(run.labels["movement"])]
    totals: dict[str, list[int]] = {kind: [] for kind in (*KINDS, "other")}
    for sent in range(round(run.scenario.duration_s / PACKET_INTERVAL_S)):
        if move_every and sent and sent % move_every == 0:
            for name, mover in movers.items():
                network.move(name, mover.advance(network.world.positions[name], 1.0))
        source, destination = rng.sample(list(network.nodes), 2)
        network.send_packet(source, destination)
        network.run_until(network.now + PACKET_INTERVAL_S)
        for kind, series in totals.items():
            series.append(tally.messages[kind])
    network.run_until(network.now + DRAIN_S)
    return {"totals": totals, "hops": [tally.hops[number] for number in tally.delivered]}


def messages_per_packet(record: Record) -> list[int]:
    """Fig. 14's "hops": all that was sent from one packet to the next, floods included."""
    sums = [sum(row) for row in zip(*(record["totals"][kind] for kind in KINDS), strict=True)]
    return [after - before for before, after in zip([0, *sums], sums, strict=False)]


def report(plan: Plan, findings: Findings) -> Report:
    cases = {
        (protocol, movement): records
        for protocol in findings.values("protocol")
        for movement in findings.values("movement")
        if (records := findings.records(protocol=protocol, movement=movement))
    }
    rows: list[Sequence[object]] = [
        [
            *case,
            len(records),
            *(estimate(r["totals"][kind][-1] for r in records) for kind in (*KINDS, "other")),
            estimate(100 * len(r["hops"]) / len(r["totals"]["data"]) for r in records),
            estimate(fmean(r["hops"]) if r["hops"] else None for r in records),
        ]
        for case, records in cases.items()
    ]
    headings = ("PROTOCOL", "MOVEMENT", "RUNS", *map(str.upper, KINDS), "OTHER")
    title = f"Messages for {round(plan.duration_s / PACKET_INTERVAL_S)} packets"
    table = Table("messages", title, (*headings, "DELIVERY %", "HOPS"), rows)
    return Report([table], NOTES, {"messages": _plot_totals(cases), "hops": _plot_hops(cases)})


Cases = dict[tuple[str, str], list[Record]]


def _plot_totals(cases: Cases) -> Any:
    protocols = list(dict.fromkeys(protocol for protocol, _ in cases))
    title = "Messages against packets sent (Miller's Figs. 11–13)"
    figure, panels = plots.sheet(title, len(protocols), len(MOVEMENTS))
    for (protocol, movement), records in cases.items():
        row = panels[protocols.index(protocol)]
        panel = row[list(MOVEMENTS).index(movement)]
        for kind, style in zip(KINDS, ("-", "--", ":", "-."), strict=True):
            means = [fmean(at) for at in zip(*(r["totals"][kind] for r in records), strict=True)]
            panel.plot(range(1, len(means) + 1), means, style, label=kind)
        panel.set_title(f"{protocol}: {_moving(movement)}", fontsize=10)
        panel.set(xlabel="Packets sent", ylabel="Messages")
    for row in panels:
        top = max(panel.get_ylim()[1] for panel in row)
        for each in row:
            each.set_ylim(0, top)
    plots.legend(figure, panel)
    return figure


def _plot_hops(cases: Cases) -> Any:
    protocols = list(dict.fromkeys(protocol for protocol, _ in cases))
    figure, panels = plots.sheet("Hops for each packet (Miller's Fig. 14)", len(protocols), 2)
    measures: dict[str, Callable[[Record], list[int]]] = {
        f"Messages for one packet, floods included ({HISTOGRAM_TOP}: or more)": messages_per_packet,
        "Hops of a delivered packet": lambda record: record["hops"],
    }
    for (protocol, movement), records in cases.items():
        place = list(MOVEMENTS).index(movement)
        for panel, (label, of) in zip(
            panels[protocols.index(protocol)], measures.items(), strict=True
        ):
            counts = Counter(min(value, HISTOGRAM_TOP) for r in records for value in of(r))
            shares = [100 * count / counts.total() for count in counts.values()]
            places = [value + (place - 1) * 0.28 for value in counts]
            panel.bar(places, shares, 0.28, label=_moving(movement), color=f"C{place}")
            panel.set_title(protocol, fontsize=10)
            panel.set(xlabel=label, ylabel="% of packets")
            panel.locator_params(axis="x", integer=True)
    plots.legend(figure, panel)
    return figure


def _moving(movement: str) -> str:
    return f"moving {movement} packets" if MOVEMENTS[movement] else movement


EXPERIMENT = Experiment(
    summary="Miller: messages of each type against packets sent, for still and moving nodes",
    media=("sim",),
    seeds=5,
    duration_s=300,
    runs=runs,
    report=report,
)
