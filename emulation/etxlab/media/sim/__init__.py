"""The simulator: the real protocol core on a model of the link layer, in virtual time."""

import gc
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from etxlab.measure import build_result
from etxlab.media.sim.frames import CoreEvent, Datagram, Observation, Transmission
from etxlab.media.sim.network import Network
from etxlab.media.sim.pcap import PcapWriter
from etxlab.media.sim.tcp import TcpTraffic
from etxlab.options import RunOptions
from etxlab.packets import write_packets
from etxlab.result import Result
from etxlab.scenarios.model import Scenario

SHOWN_VIOLATIONS = 3
OBJECTS_BETWEEN_COLLECTIONS = 200_000


def run(scenario: Scenario, options: RunOptions) -> Result:
    network = Network(scenario, options)
    with _recording(network, options.out), seldom_collecting():
        for second in range(1, math.ceil(scenario.duration_s) + 1):
            network.run_until(min(second, scenario.duration_s))
            options.progress(network.now)
    checker, energy = network.checker, network.read_meter()
    warnings = list(_unhonoured(network))
    warnings += [v.describe(options.seed) for v in checker.violations[:SHOWN_VIOLATIONS]]
    samples = [traffic.samples for traffic in network.traffic]
    if options.out:
        write_packets(options.out, scenario.flows, [each.packets or () for each in samples])
    return replace(
        build_result(scenario, options, "sim", samples, network.control(), warnings, energy),
        loops=checker.loops,
        valid=not checker.steps_back,
        details=_details(network),
    )


def _unhonoured(network: Network) -> Iterator[str]:
    if any(node.config.key_file for node in network.nodes.values()):
        yield "the sim medium ignores `key_file`: its messages are not authenticated"
    if network.own_metric and network.own_metric.refusal:
        yield f"a link was not used: {network.own_metric.refusal}"
    if network.scenario.channel.rts:
        yield "the sim medium ignores this scenario's `rts`"
    if network.scenario.programs:
        yield "the sim medium does not run the scenario's `programs`"
    for traffic in network.traffic:
        flow = traffic.flow
        if flow.reservation and traffic.reservation is None:
            yield (
                f"the flow from {flow.source} to {flow.destination} ended with no reservation: "
                "one needs --metric ett, a source that is on, and a destination in the mesh"
            )


def _details(network: Network) -> dict[str, Any]:
    details: dict[str, Any] = {
        "events": network.clock.events,
        "route_changes": network.checker.checks,
        "sequence_steps_back": network.checker.steps_back,
        "dropped": dict(sorted(network.drops.items())),
    }
    if transfers := [each for each in network.traffic if isinstance(each, TcpTraffic)]:
        details["segments"] = {
            "sent": sum(transfer.segments_sent for transfer in transfers),
            "delivered": sum(transfer.segments_delivered for transfer in transfers),
            "delay_s": sum(transfer.total_delay_s for transfer in transfers),
        }
    if views := [each.reservation for each in network.traffic if each.reservation]:
        details["reservations"] = [view.details(network.name_of) for view in views]
    return details


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Python's collector would walk every node's tables again and again."""
    thresholds = gc.get_threshold()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def _recording(network: Network, directory: Path | None) -> Iterator[None]:
    """Keep every core's events, and the routing messages as a capture."""
    if directory is None:
        yield
        return
    with (
        (directory / "events.jsonl").open("w", encoding="utf-8") as log,
        (directory / "control.pcap").open("wb") as capture,
    ):
        pcap = PcapWriter(capture)

        def record(seen: Observation) -> None:
            if isinstance(seen, CoreEvent):
                head = {"at_s": round(seen.at_s, 6), "node": seen.node, "event": seen.event.kind}
                print(json.dumps(head | seen.event.details(network.name_of)), file=log)
            elif isinstance(seen, Transmission):
                frame = seen.frame
                if frame.tries == 1 and isinstance(frame.payload, Datagram):
                    pcap.write(seen.at_s, frame.payload)

        network.observe(record)
        yield
