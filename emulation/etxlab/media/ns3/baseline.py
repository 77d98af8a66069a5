"""A scenario under ns-3's own AODV, OLSR or DSDV, in virtual time.

`program/baseline.cc` lists what that program reads and prints.
"""

import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from etxd.errors import UserError
from etxd.protocol.wire.codec import MESSAGE_TYPES
from etxlab.live.counters import ETHERNET_HEADER_BYTES
from etxlab.measure import EnergyUse, FlowSamples, build_result, unmodelled
from etxlab.media.ns3.air import channel_command, check_rates, link_commands
from etxlab.media.ns3.build import built_program, installed_version
from etxlab.options import RunOptions
from etxlab.packets import PacketRecord, write_packets
from etxlab.result import Overhead, PathSample, Result
from etxlab.routers import RouterFile
from etxlab.scenarios.model import MESH_PREFIX, POWER_ACTIONS, LinkEvent, NodeEvent, Scenario
from etxlab.scenarios.world import World, timeline

HONOURS = ("rate", "movement", "shared", "qos", "rts", "burst", "unicast_loss", "battery")


def run(scenario: Scenario, options: RunOptions) -> Result:
    router = options.router
    assert router is not None
    _check(scenario, router)
    heard = _Output(scenario, router)
    arguments = [*router.command, options.seed % 2**63, scenario.duration_s]
    command = [*map(str, (built_program("baseline.cc"), *arguments))]
    with tempfile.TemporaryFile("w+") as script, tempfile.TemporaryFile("w+") as errors:
        script.writelines(f"{line}\n" for line in _commands(scenario, options.seed))
        script.seek(0)
        with subprocess.Popen(
            command, text=True, stdin=script, stdout=subprocess.PIPE, stderr=errors
        ) as process:
            try:
                for verb, *words in map(str.split, process.stdout or ()):
                    if verb == "time":
                        options.progress(float(words[0]))
                    else:
                        heard.take(verb, words)
            except BaseException:
                process.kill()
                raise
        if process.returncode:
            errors.seek(0)
            cause = errors.readline().strip() or f"status {process.returncode}"
            raise UserError(f"{router.name} stopped: {cause}")
    options.progress(scenario.duration_s)
    if options.out:
        write_packets(options.out, scenario.flows, heard.packets)
    warnings = [*unmodelled(scenario, router.name, HONOURS), *_unhonoured(scenario, router)]
    result = build_result(
        scenario, options, "ns3", heard.samples, heard.control, warnings, heard.energy
    )
    return replace(result, router_version=installed_version(), details=heard.details())


def _check(scenario: Scenario, router: RouterFile) -> None:
    check_rates(scenario)
    for flow in scenario.flows:
        if flow.source_address or flow.destination not in scenario.addresses:
            raise UserError(
                f"{router.name} routes only between nodes, and cannot carry the flow from "
                f"{flow.sender} to {flow.destination}"
            )


def _unhonoured(scenario: Scenario, router: RouterFile) -> Iterator[str]:
    events = [event for event in scenario.events if isinstance(event, NodeEvent)]
    for action in sorted({event.action for event in events} - {"start", "stop"}):
        yield f"{router.name} ignores the action `{action}`"
    stopped = set()
    for event in events:
        if event.action == "stop":
            stopped.add(event.node)
        elif event.action == "start" and event.node in stopped:
            yield f"under {router.name}, a node that is off keeps its tables until they time out"
            return


def _commands(scenario: Scenario, seed: int) -> Iterator[str]:
    indexes = {name: index for index, name in enumerate(scenario.addresses)}
    energy, world = scenario.energy, World(scenario, seed)
    yield channel_command(scenario.channel)
    yield f"energy {energy.transmit_w} {energy.receive_w} {energy.idle_w}"
    for index, node in enumerate(scenario.nodes):
        address = scenario.addresses[node.name]
        mac, battery_j = f"02:00:{address.packed.hex(':')}", scenario.battery_j(node) or 0
        yield f"host {mac} {address} {MESH_PREFIX.netmask} {node.drops} {battery_j}"
        yield f"power {index} {node.running:d}"
    changes = [(0.0, link) for link in world.links()]
    for event in timeline(scenario, seed):
        changes += ((event.at_s, link) for link in world.apply(event))
        if not isinstance(event, LinkEvent) and event.action in POWER_ACTIONS:
            yield f"at {event.at_s} power {indexes[event.node]} {event.action != 'stop':d}"
    for at_s, link in changes:
        yield from (f"at {at_s} {line}" for line in link_commands(scenario.channel, link, indexes))
    pairs = chain.from_iterable(((link.a, link.b), (link.b, link.a)) for _, link in changes)
    yield from (f"know {indexes[a]} {indexes[b]}" for a, b in dict.fromkeys(pairs))
    for flow in scenario.flows:
        ends = f"{indexes[flow.source]} {indexes[flow.destination]} {flow.port}"
        span = f"{flow.start_s} {scenario.flow_stop_s(flow)}"
        interval_s = flow.interval_s if flow.rate_bps else 0
        yield f"flow {flow.protocol} {ends} {span} {flow.size} {interval_s}"


class _Output:
    def __init__(self, scenario: Scenario, router: RouterFile) -> None:
        self.samples = [FlowSamples() for _ in scenario.flows]
        self.packets: list[list[PacketRecord]] = [[] for _ in scenario.flows]
        self.control: dict[str, Overhead] = {}
        self.energy = EnergyUse()
        self._flows, self._names, self._router = scenario.flows, list(scenario.addresses), router

    def take(self, verb: str, words: list[str]) -> None:
        if verb == "control":
            self._count(*map(int, words))
        elif verb == "used":
            self.energy.used_j[self._names[int(words[0])]] = float(words[1])
        elif verb == "exhausted":
            self.energy.exhausted_s[self._names[int(words[0])]] = float(words[1])
        else:
            self._follow(verb, int(words[0]), float(words[1]), *map(int, words[2:]))

    def details(self) -> dict[str, object]:
        played = zip(self._flows, self.packets, strict=True)
        segments = [each for flow, own in played if flow.protocol == "tcp" for each in own]
        delays_s = [s.arrived_s - s.sent_s for s in segments if s.arrived_s is not None]
        counts = {"sent": len(segments), "delivered": len(delays_s), "delay_s": sum(delays_s)}
        return {"segments": counts} if segments else {}

    def _count(self, first_byte: int, packets: int, ip_bytes: int) -> None:
        name = self._router.messages or MESSAGE_TYPES[first_byte].NAME
        before = self.control.get(name, Overhead())
        octets = ip_bytes + packets * ETHERNET_HEADER_BYTES
        self.control[name] = Overhead(before.packets + packets, before.bytes + octets)

    def _follow(self, verb: str, flow: int, at_s: float, *numbers: int) -> None:
        samples, is_udp = self.samples[flow], self._flows[flow].protocol == "udp"
        if verb == "read":
            samples.transfers.append((at_s, numbers[0]))
        elif verb == "sent":
            self.packets[flow].append(PacketRecord(numbers[0], at_s, size=numbers[1]))
            samples.sent += is_udp
        else:
            packet = self.packets[flow][numbers[0]]
            packet.arrive(at_s)
            packet.path = tuple(self._names[index] for index in numbers[1:])
            if not samples.paths or samples.paths[-1].path != packet.path:
                samples.paths.append(PathSample(packet.sent_s, packet.path))
            if is_udp:
                samples.arrivals.append((packet.sent_s, at_s))
