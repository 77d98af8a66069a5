"""Jevtic and Malnar's Table 2, and their Figs. 6 and 7: hop count against ETX on a 5×5 grid."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from statistics import median
from typing import Any, NamedTuple

from etxlab.experiments.model import Experiment, Plan, Report
from etxlab.experiments.protocols import (
    CONTROL,
    CONTROL_NOTE,
    HOPS,
    LEAD_IN_S,
    PROTOCOLS,
    control_runs,
)
from etxlab.harness import plots
from etxlab.harness.findings import Findings
from etxlab.harness.runs import Record, Run
from etxlab.harness.statistics import Estimate, estimate
from etxlab.harness.tables import Table
from etxlab.report import format_path
from etxlab.scenarios.generate import weakened
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.model import Channel, Scenario

# Of the 32 lossy links. The paper gives no figure, but its authors' code sets an attenuation.
SIGNAL = "signal"
LOSSES: tuple[float | str, ...] = (SIGNAL, 0.1, 0.3, 0.5)
# The authors' code lets only the destination reply, so its search needs one more ring than AODV's.
HOPS_ALIKE = "hops-destination-only"
SHOWN = (CONTROL, HOPS, HOPS_ALIKE, *list(PROTOCOLS)[1:])
CHANNEL = Channel("802.11b", 2_000_000, shared=True)


class Printed(NamedTuple):
    """A row of the paper's Table 2."""

    etx: float | None
    delay_ms: float
    delay_gain_percent: float | None
    throughput_kbit: float
    lost_percent: float
    packets: float


AODV, AODV_ETX = "paper: AODV", "paper: AODV-ETX"
TABLE_2 = {
    (10, AODV): Printed(None, 54.16, None, 9.99, 1.05, 118),
    (10, AODV_ETX): Printed(8.11, 45.17, 16.6, 9.99, 0.82, 121),
    (15, AODV): Printed(None, 50.35, None, 14.79, 1.82, 120),
    (15, AODV_ETX): Printed(8.11, 39.42, 21.7, 14.83, 1.37, 121),
    (20, AODV): Printed(None, 46.54, None, 19.66, 2.07, 120),
    (20, AODV_ETX): Printed(11.09, 36.11, 22.4, 19.75, 1.64, 121),
    (30, AODV): Printed(None, 42.73, None, 29.46, 2.85, 120),
    (30, AODV_ETX): Printed(8.22, 32.53, 23.9, 29.50, 1.78, 123),
}
LOADS_KBIT = (10, 15, 20, 30)

#: How each of our figures comes from a run, named as in `Printed` where the paper has it.
FIGURES: dict[str, Callable[[Record], float | None]] = {
    "on_clean_percent": lambda r: 100 * (r["flows"][0]["best_path_share"] or 0),
    "etx": lambda r: r["flows"][0]["path_etx"],
    "delay_ms": lambda r: r["flows"][0]["mean_delay_ms"],
    "throughput_kbit": lambda r: r["flows"][0]["throughput_bps"] / 1000,
    "lost_percent": lambda r: 100 * (1 - r["flows"][0]["delivery"]),
    "packets": lambda r: r["control_packets"] / r["nodes"],
    "bytes": lambda r: r["control_bytes"] / r["nodes"],
}
HEADINGS = (
    *("KBIT/S", "PROTOCOL", "RUNS", "ON CLEAN PATH %", "PATH ETX", "DELAY MS", "BELOW HOPS %"),
    *("THROUGHPUT KBIT/S", "LOST %", "PACKETS/NODE", "BYTES/NODE"),
    *("BELOW DESTINATION-ONLY %", "MEDIAN DELAY MS"),
)
PLOTTED = {
    "delay_ms": "delay (ms)",
    "lost_percent": "lost (%)",
    "packets": "control packets a node",
}
NOTES = (
    "Means over the runs, ± half the 95% interval. Rows marked `paper` are Table 2, whose link "
    "loss is not stated. PATH ETX is that of the last path, from the true losses; the paper's "
    "comes from its probes. Overhead is for the whole run, and bytes include the Ethernet, IP and "
    "UDP headers.",
    CONTROL_NOTE,
)


def grid(loss: float | str, load_kbit: int, duration_s: float) -> Scenario:
    paper = load_scenario("paper-grid")
    if isinstance(loss, str):
        links = list(weakened(paper).links)
    else:
        links = [replace(k, loss=(loss, loss)) if any(k.loss) else k for k in paper.links]
    flow = replace(paper.flows[0], start_s=LEAD_IN_S, rate_bps=load_kbit * 1000)
    return replace(paper, duration_s=duration_s, links=tuple(links), flows=(flow,), channel=CHANNEL)


def runs(plan: Plan, seed: int) -> Iterator[Run]:
    for loss, load in itertools.product(LOSSES, LOADS_KBIT):
        scenario = grid(loss, load, plan.duration_s)
        labels, protocols = {"loss": loss, "load": load}, dict[str, Any](PROTOCOLS)
        if loss == SIGNAL:
            protocols[HOPS_ALIKE] = {**PROTOCOLS[HOPS], "destination_only": True}
        yield from control_runs(labels, scenario, seed)
        for protocol, settings in protocols.items():
            yield Run({**labels, "protocol": protocol}, scenario, plan.medium, seed, settings)


def report(plan: Plan, findings: Findings) -> Report:
    tables = [
        Table(
            SIGNAL if loss == SIGNAL else f"loss-{loss:.0%}"[:-1],
            f"Lossy links with {_lossy(loss)}",
            HEADINGS,
            [*_rows(findings, loss)],
        )
        for loss in findings.values("loss")
    ]
    drawn = {"figures": _plot_figures(findings), "paths": _plot_paths(findings)}
    return Report([*tables, _path_table(findings)], NOTES, drawn)


def _lossy(loss: float | str) -> str:
    return "a weak signal" if loss == SIGNAL else f"{loss:.0%} loss"


def _mean(records: Sequence[Record], figure: str) -> Estimate:
    return estimate(map(FIGURES[figure], records))


def _rows(findings: Findings, loss: float | str) -> Iterator[list[object]]:
    def below(load: int, protocol: str, baseline: str) -> float | None:
        own_ms, baseline_ms = (
            _mean(findings.records(loss=loss, load=load, protocol=each), "delay_ms").mean
            for each in (protocol, baseline)
        )
        is_etx = protocol in PROTOCOLS and protocol != HOPS
        return 100 * (1 - own_ms / baseline_ms) if is_etx and own_ms and baseline_ms else None

    for load in LOADS_KBIT:
        for protocol in SHOWN:
            if records := findings.records(loss=loss, load=load, protocol=protocol):
                clean, etx, delay, *rest = (_mean(records, figure) for figure in FIGURES)
                gain, like_for_like = (below(load, protocol, each) for each in (HOPS, HOPS_ALIKE))
                # One search that is lost costs 2.8 s, and trebles its run's delay.
                delays = [ms for ms in map(FIGURES["delay_ms"], records) if ms is not None]
                more = [like_for_like, median(delays) if delays else None]
                yield [load, protocol, len(records), clean, etx, delay, gain, *rest, *more]
        if findings.records(loss=loss, load=load):
            for source in (AODV, AODV_ETX):
                yield [load, source, None, None, *TABLE_2[load, source], None, None, None]


def _last_paths(findings: Findings, loss: float | str, protocol: str) -> Counter[tuple[str, ...]]:
    records = findings.records(loss=loss, protocol=protocol)
    return Counter(tuple(record["flows"][0]["path"]) for record in records)


def _path_table(findings: Findings) -> Table:
    rows = []
    for loss, protocol in itertools.product(findings.values("loss"), SHOWN):
        if paths := _last_paths(findings, loss, protocol):
            path, count = paths.most_common(1)[0]
            rows.append([loss, protocol, paths.total(), len(paths), count, format_path(path)])
    headings = ("LOSS", "PROTOCOL", "RUNS", "PATHS", "RUNS ON COMMONEST", "COMMONEST PATH")
    return Table("paths", "The path at the end of each run, at all loads", headings, rows)


def _plot_figures(findings: Findings) -> Any:
    losses = findings.values("loss")
    figure, panels = plots.sheet(
        "Table 2 of Jevtic and Malnar, and ours", len(PLOTTED), len(losses)
    )
    for row, (key, label) in zip(panels, PLOTTED.items(), strict=True):
        for panel, loss in zip(row, losses, strict=True):
            for protocol in PROTOCOLS:
                cells = [findings.records(loss=loss, load=n, protocol=protocol) for n in LOADS_KBIT]
                means, errors = plots.means_and_errors([_mean(cell, key) for cell in cells])
                panel.errorbar(LOADS_KBIT, means, errors, fmt="o-", capsize=3, label=protocol)
            for source, style in ((AODV, "C0x:"), (AODV_ETX, "C1x:")):
                printed = [getattr(TABLE_2[load, source], key) for load in LOADS_KBIT]
                panel.plot(LOADS_KBIT, printed, style, label=source)
            panel.set(title=_lossy(loss), xlabel="load (kbit/s)", ylabel=label)
            panel.set(xticks=LOADS_KBIT, ylim=(0, None))
    plots.legend(figure, panels[0][0])
    return figure


def _plot_paths(findings: Findings) -> Any:
    losses, network = findings.values("loss"), load_scenario("paper-grid")
    title = "Paths from 24 to 0: thicker where more runs ended. Dotted links are lossy."
    figure, panels = plots.sheet(title, len(losses), len(PROTOCOLS))
    for row, loss in zip(panels, losses, strict=True):
        for number, (panel, protocol) in enumerate(zip(row, PROTOCOLS, strict=True)):
            paths = _last_paths(findings, loss, protocol)
            _draw_paths(panel, network, paths, f"C{number}")
            panel.set_title(f"{protocol}, {_lossy(loss)}, {paths.total()} runs", fontsize=10)
    return figure


def _draw_paths(
    panel: Any, network: Scenario, paths: Counter[tuple[str, ...]], colour: str
) -> None:
    places = {node.name: node.position or (0, 0) for node in network.nodes}
    uses = Counter(frozenset(hop) for path in paths.elements() for hop in itertools.pairwise(path))
    for link in network.links:
        xs, ys = zip(places[link.a], places[link.b], strict=True)
        if used := uses[frozenset((link.a, link.b))]:
            panel.plot(xs, ys, color=colour, linewidth=1.5 + 8 * used / paths.total(), alpha=0.7)
        panel.plot(xs, ys, ":" if any(link.loss) else "-", color="0.3", linewidth=0.8)
    for name, (x, y) in places.items():
        disc = {"boxstyle": "circle", "facecolor": "white"}
        panel.text(x, y, name.center(2), ha="center", va="center", fontsize=8, bbox=disc)
    panel.invert_yaxis()
    panel.set_aspect("equal")
    panel.margins(0.08)
    panel.axis("off")


EXPERIMENT = Experiment(
    summary="Jevtic and Malnar's Table 2: hop count against ETX on the 5×5 grid",
    media=("ns3", "sim", "wifi", "veth"),
    seeds=5,
    duration_s=100,
    runs=runs,
    report=report,
)
