"""A workload in the simulator."""

import math
from collections import Counter
from functools import partial

from etxd.errors import UserError
from etxlab.bench.workload import BREAK_EVENT, Cutter, Tally, Workload
from etxlab.media.sim import seldom_collecting
from etxlab.media.sim.frames import CoreEvent, Observation, Packet
from etxlab.media.sim.network import Network
from etxlab.media.sim.tcp import TcpTraffic
from etxlab.options import RunOptions
from etxlab.result import Overhead


class SimulatedPlay:
    """`network` may be observed before `run`."""

    def __init__(self, workload: Workload, options: RunOptions) -> None:
        self.network = Network(workload.scenario, options)
        self._workload = workload
        self._breaks = Counter[str]()
        self._answered = [False] * len(workload.questions)
        self._deadlines_s = [0.0] * len(workload.questions)

    def run(self) -> Tally:
        workload, network = self._workload, self.network
        cutter = Cutter(network.clock.at, self._first_path, network.apply)
        cutter.plan(*workload.cuts_s)
        if workload.cuts_s:
            network.watch = self._count_break
        with seldom_collecting():
            network.run_until(math.nextafter(workload.counted_s[0], 0))
            before, airtime_s = network.control(), network.air.control_airtime_s
            all_s = network.air.airtime_s
            for number, question in enumerate(workload.questions):
                network.clock.at(question.at_s, self._ask, number, 0)
            network.run_until(math.nextafter(workload.counted_s[1], 0))
            after, airtime_s = network.control(), network.air.control_airtime_s - airtime_s
            all_s = network.air.airtime_s - all_s
            network.run_until(workload.scenario.duration_s)
        if violations := network.checker.violations:
            raise UserError(violations[0].describe(network.seed))
        control = {}
        for name, total in after.items():
            earlier = before.get(name, Overhead())
            control[name] = Overhead(total.packets - earlier.packets, total.bytes - earlier.bytes)
        tcp = [each for each in network.traffic if isinstance(each, TcpTraffic)]
        segments = sum(t.segments_sent for t in tcp), sum(t.segments_delivered for t in tcp)
        flows = [traffic.samples for traffic in network.traffic]
        dropped = {str(cause): count for cause, count in network.drops.items()}
        breaks = self._breaks if workload.cuts_s else None
        return Tally(
            workload,
            self._answered,
            flows,
            control,
            dropped,
            segments,
            airtime_s,
            cutter.cuts,
            breaks,
            all_s,
        )

    def _first_path(self) -> tuple[str, ...]:
        flow = self._workload.scenario.flows[0]
        return self.network.path(flow.source, flow.destination)

    def _count_break(self, seen: Observation) -> None:
        if isinstance(seen, CoreEvent) and seen.event.kind == BREAK_EVENT:
            self._breaks[seen.node] += 1

    def _ask(self, number: int, tries: int) -> None:
        if self._answered[number]:
            return
        workload, network = self._workload, self.network
        _, source, destination = workload.questions[number]
        self._deadlines_s[number] = network.now + workload.timeouts_s[tries]
        packet = network.send_packet(source, destination, workload.size)
        packet.on_arrival = partial(self._echo if workload.echo else self._note, number)
        if tries + 1 < len(workload.timeouts_s):
            network.clock.at(self._deadlines_s[number], self._ask, number, tries + 1)

    def _echo(self, number: int, _question: Packet, node: str) -> None:
        source = self._workload.questions[number].source
        echo = self.network.send_packet(node, source, self._workload.size)
        echo.on_arrival = partial(self._note, number)

    def _note(self, number: int, _packet: Packet, _node: str) -> None:
        self._answered[number] |= self.network.now <= self._deadlines_s[number]
