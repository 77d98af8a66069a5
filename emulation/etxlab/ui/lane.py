"""One simulated network under one metric, with its running score."""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from etxd.config.units import format_rate
from etxd.control import reports
from etxd.protocol.reservations.model import State
from etxd.protocol.views import NeighbourView
from etxlab.media.sim.frames import Observation, Packet, PacketDelivered, PacketDropped
from etxlab.media.sim.network import Network
from etxlab.media.sim.traffic import Traffic
from etxlab.options import RunOptions
from etxlab.scenarios.model import Flow, Scenario
from etxlab.ui.rivals import Comparison, compare, cut_on
from etxlab.ui.view import SINGLE, Json, Options

RATE_WINDOW_S = 2.0
SAMPLE_S = 1.0  # of virtual time, for one point of a chart
MAX_SAMPLES = 300
PATHS_KEPT = 8  # of a flow, to tell what it has left


@dataclass
class Score:
    """Packets that are still on their way count neither as delivered nor as lost."""

    delivered: int = 0
    lost: int = 0
    delay_s: float = 0.0

    def count(self, outcome: PacketDelivered | PacketDropped) -> None:
        if isinstance(outcome, PacketDropped):
            self.lost += 1
        else:
            self.delivered += 1
            self.delay_s += outcome.at_s - outcome.packet.sent_s

    def since(self, earlier: "Score") -> "Score":
        delivered, lost = self.delivered - earlier.delivered, self.lost - earlier.lost
        return Score(delivered, lost, self.delay_s - earlier.delay_s)

    def report(self) -> Json:
        delay_ms = round(1000 * self.delay_s / self.delivered, 1) if self.delivered else None
        return {"delivered": self.delivered, "lost": self.lost, "delay_ms": delay_ms}


@dataclass
class RunningFlow:
    traffic: Traffic
    arrivals: deque[float] = field(default_factory=deque)  # within RATE_WINDOW_S
    announced: tuple[str, ...] | None = None  # the last path along which a packet was followed

    @property
    def path(self) -> tuple[str, ...]:
        return self.traffic.samples.paths[-1].path

    def carries(self, packet: Packet) -> bool:
        traffic = self.traffic
        ends = (traffic.source, traffic.destination, traffic.flow.port)
        return (packet.source, packet.destination, packet.port) == ends

    def rate_bps(self, now: float) -> float:
        while self.arrivals and self.arrivals[0] <= now - RATE_WINDOW_S:
            self.arrivals.popleft()
        return len(self.arrivals) * self.traffic.flow.size * 8 / RATE_WINDOW_S


class Mark(NamedTuple):
    """The running totals at one moment."""

    at_s: float
    score: Score
    control_bytes: int
    node_s: float  # the time for which each node has run, summed


class Lane:
    def __init__(self, scenario: Scenario, metric: str, seed: int) -> None:
        self.metric = metric
        self.network = Network(scenario, RunOptions(metric, seed=seed))
        self.flows: dict[int, RunningFlow] = {}
        self.last_pair: tuple[str, str] | None = None  # of the last packet that was sent by itself
        self.underway = 0  # such packets that have neither arrived nor been lost
        self._explained: tuple[object, Json | None] = (None, None)  # the question, and its answer
        self.start_scoring()
        self.network.clock.after(SAMPLE_S, self._sample)

    def start_scoring(self) -> None:
        self._score = Score()
        self._counted_s, self._node_s = self.network.now, 0.0
        self._start = self._mark()
        #: Each second's own score. It is replaced, never changed, so that a change can be seen.
        self.history: tuple[Json, ...] = ()
        self._sampled = self._start

    def send_packet(self, source: str, destination: str) -> None:
        self.last_pair = (source, destination)
        self.underway += 1
        self.network.send_packet(source, destination)

    def start_flow(self, number: int, flow: Flow) -> None:
        self.flows[number] = RunningFlow(self.network.start_flow(flow))

    def stop_flow(self, number: int) -> None:
        self.network.stop_flow(self.flows.pop(number).traffic)

    def flow_of(self, packet: Packet) -> RunningFlow | None:
        return next((flow for flow in self.flows.values() if flow.carries(packet)), None)

    def is_wanted(self, destination: int) -> bool:
        """Whether the viewer's traffic goes to this address."""
        if self.last_pair and self.network.name_of(destination) == self.last_pair[1]:
            return True
        return any(flow.traffic.destination == destination for flow in self.flows.values())

    def matters(self, a: str, b: str) -> bool:
        """Whether the loss of a link is news: it carried a flow, or is truly gone."""
        paths = [flow.announced or () for flow in self.flows.values()]
        return any(a in path and b in path for path in paths) or math.isinf(
            self.network.world.link_etx(a, b)
        )

    def count(self, observation: Observation) -> None:
        if isinstance(observation, PacketDelivered | PacketDropped):
            flow = self.flow_of(observation.packet)
            single = observation.packet.on_arrival is None
            self.underway = max(self.underway - single, 0)
            if flow or single:  # not TCP's acknowledgements
                self._score.count(observation)
            if flow and isinstance(observation, PacketDelivered):
                flow.arrivals.append(observation.at_s)

    def forget_samples(self) -> None:
        """A run's result is made from these. The workbench has none, and may run for days."""
        for flow in self.flows.values():
            samples = flow.traffic.samples
            del samples.arrivals[:], samples.transfers[:], samples.paths[:-PATHS_KEPT]

    def compare(self, path: tuple[str, ...], flow: RunningFlow | None) -> Comparison:
        return compare(
            self.network, self.metric, path, flow is not None and self._is_reserved(flow)
        )

    def _is_reserved(self, flow: RunningFlow) -> bool:
        """Granted, and not only asked for."""
        demand, bandwidth = flow.traffic.demand(), self.network.nodes[flow.path[0]].bandwidth
        view = bandwidth.view(self.network.now, demand) if bandwidth and demand else None
        return view is not None and view.state is State.CONFIRMED

    def report(self, options: Options) -> Json:
        return {
            "score": self._figures(self._start),
            "paths": self._paths(),
            "tables": self._tables(options.node),
            "why": self._why(options.why),
        }

    def _mark(self) -> Mark:
        network = self.network
        running = len(network.nodes) - len(network.world.stopped)
        self._node_s += running * (network.now - self._counted_s)
        self._counted_s = network.now
        return Mark(network.now, replace(self._score), self._control_bytes(), self._node_s)

    def _figures(self, since: Mark) -> Json:
        now = self._mark()
        size, node_s = now.control_bytes - since.control_bytes, now.node_s - since.node_s
        per_s = round(size / node_s) if node_s and now.at_s - since.at_s > SAMPLE_S / 2 else None
        return now.score.since(since.score).report() | {"control_bytes_per_s": per_s}

    def _sample(self) -> None:
        if self.network.now - self._sampled.at_s > SAMPLE_S / 2:
            point = {"at": self.network.now} | self._figures(self._sampled)
            self.history = (*self.history[1 - MAX_SAMPLES :], point)
            self._sampled = self._mark()
        self.network.clock.after(SAMPLE_S, self._sample)

    def forget_explanation(self) -> None:
        self._explained = (None, None)

    def _why(self, number: int | None) -> Json | None:
        """Worked out again once a second, or when the path or the network changes."""
        if number is None:
            return None
        flow = self.flows.get(number)
        path = self._single_path() if number == SINGLE else flow.path if flow else ()
        question = (number, path, int(self.network.now))
        if question != self._explained[0]:
            nowhere = {"reason": "There is no route now.", "candidates": []}
            answer: Json = self.compare(path, flow).report() if path else nowhere
            earlier = [each.path for each in flow.traffic.samples.paths] if flow else []
            former = next((each for each in reversed(earlier) if each and each != path), ())
            if cut := cut_on(self.network, former):
                answer["reason"] += f" On its last path, {' → '.join(former)}, {cut}."
            self._explained = (question, answer)
        return self._explained[1]

    def _single_path(self) -> tuple[str, ...]:
        if self.last_pair and all(name in self.network.nodes for name in self.last_pair):
            return self.network.path(*self.last_pair)
        return ()

    def _control_bytes(self) -> int:
        return sum(each.bytes for each in self.network.control().values())

    def _paths(self) -> list[Json]:
        network, paths = self.network, []
        for number, flow in self.flows.items():
            if flow.traffic.flow.start_s <= network.now < flow.traffic.stop_s:
                rate_bps = float(f"{flow.rate_bps(network.now):.2g}")
                rate = format_rate(rate_bps) if rate_bps else None
                paths.append({"flow": number, "nodes": flow.path, "rate": rate})
        path = self._single_path()
        if path and all(path != other["nodes"] for other in paths):
            paths.append({"flow": None, "nodes": path})
        return paths

    def _tables(self, name: str | None) -> Json | None:
        network = self.network
        node = network.nodes.get(name or "")
        if node is None or node.router is None:
            return None
        routes = [
            reports.route(view)
            | {
                "next_hop": network.name_of(view.next_hop.address),
                "expires_in_s": round(view.expires_in_s),
            }
            | ({} if view.gateway else {"destination": network.name_of(view.destination.address)})
            for view in node.router.routes(network.now)
        ]
        return {
            "node": name,
            "sequence": node.router.sequence,
            "neighbors": [self._neighbour(view) for view in node.router.neighbours(network.now)],
            "routes": routes,
        }

    def _neighbour(self, view: NeighbourView) -> Json:
        return {
            "address": self.network.name_of(view.link.address),
            "usable": view.usable,
            "etx": view.etx,
            "forward_delivery": view.forward_delivery,
            "reverse_delivery": view.reverse_delivery,
        }
