"""One scenario being played on real daemons. A benchmark can steer it as it goes."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, Self

from etxd.errors import UserError
from etxlab.live import registry, reservations
from etxlab.live.clock import Clock
from etxlab.live.counters import OTHER, Counters, Counts
from etxlab.live.daemons import CORES, Daemon
from etxlab.live.ends import Ends
from etxlab.live.groups import GroupFlow
from etxlab.live.lans import Lans
from etxlab.live.network import INTERFACE, Network, require
from etxlab.live.paths import PathFinder, Probe
from etxlab.live.programs import ProgramRun
from etxlab.live.recorder import Recorder
from etxlab.live.routing import Routing
from etxlab.live.tcp import TcpFlow
from etxlab.live.udp import UdpFlow
from etxlab.measure import FlowSamples, build_result
from etxlab.options import RunOptions
from etxlab.packets import PACKETS_FILE
from etxlab.result import LAG_WARNING_S, PathSample, Result
from etxlab.scenarios.model import (
    FIRST_FLOW_PORT,
    POWER_ACTIONS,
    Flow,
    IpNetwork,
    Link,
    LinkEvent,
    Node,
    NodeEvent,
    Scenario,
)
from etxlab.scenarios.world import World, timeline

PATH_INTERVAL_S = 0.1
PROGRESS_INTERVAL_S = 0.5
LOG_DIRECTORY = "logs"
# After every other chain, so that a daemon which counts traffic sees its routes in use.
DISCARD = f"""
table inet etxlab_drops {{
    chain relayed {{
        type filter hook postrouting priority 500
        iifname {INTERFACE} oifname {INTERFACE} numgen random mod 1000000 lt %d drop
    }}
}}
"""

Prefixes = tuple[IpNetwork, ...]


class Links(Protocol):
    """What a medium must provide.

    It may also have `commit()`, called after a batch, and `retries`: true if its link layer repeats
    lost frames, although the nodes' interfaces are no radios.
    """

    def change(self, link: Link, /) -> None: ...


class Session:
    def __init__(
        self,
        scenario: Scenario,
        options: RunOptions,
        network: Network,
        links: Links,
        routing: Routing,
        cancel: threading.Event | None = None,
    ) -> None:
        require(*routing.programs, *("iperf3" for f in scenario.flows if f.protocol == "tcp"))
        if any(isinstance(e, NodeEvent) and e.action == "misreport" for e in scenario.events):
            raise UserError("only the simulator has a driver that can misreport; use --medium sim")
        self.scenario, self.options, self.network = scenario, options, network
        self.loops: list[tuple[float, tuple[str, ...]]] = []  # (when, the nodes walked)
        self.flows: list[UdpFlow | TcpFlow | GroupFlow] = []
        self._links, self._routing = links, routing.for_run(scenario, options.seed)
        self.clock = Clock(cancel or threading.Event())
        self._world = World(scenario, options.seed)
        self._added: list[LinkEvent | NodeEvent] = []
        self._batches: dict[float, list[LinkEvent | NodeEvent]] = {}
        self._reservations: dict[int, Future[dict[str, object]]] = {}
        self._pending: list[Future[Any]] = []
        self._recorder: Recorder | None = None
        self._follows_segments = False
        self.lans = Lans(network)
        self._programs: list[ProgramRun] = []
        with contextlib.ExitStack() as self._stack:
            self._set_up()
            self._stack = self._stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def record(self, path: Path) -> None:
        """Capture every frame from now until the session ends."""
        self._recorder = Recorder(self.network, path)
        self._stack.callback(self._recorder.close)

    def follow_segments(self) -> None:
        """TCP flows that start from now on keep a record of each segment, as UDP flows do."""
        self._follows_segments = True

    def start(self, wait: bool = True) -> None:
        """Start the daemons. Time 0 is when all run or, without `wait`, when the first starts."""
        running = [self.daemons[node.name] for node in self.scenario.nodes if node.running]
        # All that takes time comes before time 0, or the run would begin late.
        for event in timeline(self.scenario, self.options.seed):
            self._schedule(event)
        for flow in self.scenario.flows:
            self._start_flow(flow)
        self._schedule_programs()
        if wait:
            self._start_in_turn(running)
        self._counts_at_start = self.counters.read()
        self.clock.reset()
        for daemon in running:
            daemon.start()
        self.clock.every(PROGRESS_INTERVAL_S, self._tick, 0, self.scenario.duration_s)

    def advance(self, until_s: float) -> None:
        self.clock.run_until(min(until_s, self.scenario.duration_s))
        for flow in self.flows:
            flow.collect()

    def advance_until(self, condition: Callable[[], object], limit_s: float) -> bool:
        """Go on until `condition` holds, which is the answer, or time `limit_s` comes."""
        limit_s = min(limit_s, self.scenario.duration_s)
        while not condition():
            if self.clock.now_s >= limit_s:
                return False
            self.advance(min(self.clock.now_s + PATH_INTERVAL_S, limit_s))
        return True

    def add_event(self, event: LinkEvent | NodeEvent) -> None:
        self._added.append(event)
        self._schedule(event)

    def add_flow(self, flow: Flow) -> FlowSamples:
        """It gets a port of its own. The answer fills as the session advances."""
        flow = replace(flow, port=FIRST_FLOW_PORT + len(self.flows))
        self.scenario = replace(self.scenario, flows=(*self.scenario.flows, flow))
        self._start_flow(flow)
        return self.flows[-1].samples

    def add_lan(self, name: str, prefix: IpNetwork) -> None:
        """Give a node another LAN, now."""
        self.lans.add(name, prefix)
        self._change_lans(name, lambda lans: (*lans, prefix))

    def remove_lan(self, name: str, prefix: IpNetwork) -> None:
        self.lans.remove(name, prefix)
        self._change_lans(name, lambda lans: tuple(lan for lan in lans if lan != prefix))

    def stop_programs(self) -> None:
        self._event_thread.submit(lambda: None).result()  # none is still being started
        for program in self._programs:
            program.stop()
        for program in self._programs:
            program.wait()

    def path(self, flow_index: int = 0) -> tuple[str, ...]:
        return self.follow(self.flows[flow_index].probe)

    def follow(self, probe: Probe) -> tuple[str, ...]:
        """A packet's path now; empty if it has no whole route. A loop is noted in `loops`."""
        walk = self.paths.walk(probe)
        if walk.looped:
            self.loops.append((round(self.clock.now_s, 2), walk.nodes))
        return walk.nodes if walk.arrived else ()

    def control_airtime_s(self) -> float:
        """0 on a medium that has no air."""
        return float(getattr(self._links, "control_airtime_s", float)())

    def airtime_s(self) -> float:
        return float(getattr(self._links, "airtime_s", float)())

    def counts(self) -> Counts:
        return self.counters.read().since(self._counts_at_start)

    def failures(self) -> list[str]:
        return [failure for daemon in self.daemons.values() if (failure := daemon.failure())]

    def unrecorded_flows(self) -> Iterator[str]:
        for index, flow in enumerate(self.flows):
            if isinstance(flow, TcpFlow) and flow.segments and flow.segments.failure:
                yield (
                    f"flow {index} has no rows in {PACKETS_FILE}: {flow.segments.failure}; "
                    "give it or its links a lower `rate`"
                )

    def result(self, medium: str) -> Result:
        counts, failures = self.counts(), self.failures()
        events = sorted([*self.scenario.events, *self._added], key=lambda event: event.at_s)
        played = replace(self.scenario, events=tuple(events))
        samples = [flow.samples for flow in self.flows]
        answers = [{"flow": n, **made.result()} for n, made in self._reservations.items()]
        warnings = [*failures, *self._warnings(answers)]
        other = self._routing.described_by
        control = {
            other.messages if other and k == OTHER else k: n for k, n in counts.routing.items()
        }
        options = replace(self.options, router=other)
        result = build_result(played, options, medium, samples, control, warnings)
        details = {
            "arp": asdict(counts.by_name["ARP"]),
            "icmp": asdict(counts.by_name["ICMP"]),
            "loops_seen": len(self.loops),
            "expired_packets": counts.expired_packets,
            "worst_lag_s": round(self.clock.worst_lag_s, 3),
        }
        if answers:
            details["reservations"] = answers
        if self._programs:
            details["programs"] = [program.details() for program in self._programs]
        valid = not failures and self.clock.worst_lag_s <= self._lag_limit_s
        version = self._routing.version() if other else result.router_version
        return replace(result, valid=valid, details=details, router_version=version)

    @property
    def _lag_limit_s(self) -> float:
        """Daemons whose timers are stretched for a slow machine can stand more."""
        stretches = (self._settings(node).get("time_scale", 1) for node in self.scenario.nodes)
        return LAG_WARNING_S * float(min(stretches))

    def _settings(self, node: Node) -> dict[str, Any]:
        settings = self.options.daemon_settings(self.scenario, node)
        if getattr(self._links, "retries", False):
            sections = settings.get("interface", {})
            own = {"radio": True, **sections.get(INTERFACE, {})}
            settings = {**settings, "interface": {**sections, INTERFACE: own}}
        return settings

    def _change_lans(self, name: str, change: Callable[[Prefixes], Prefixes]) -> None:
        nodes = {node.name: node for node in self.scenario.nodes}
        nodes[name] = replace(nodes[name], lans=change(nodes[name].lans))
        self.scenario = replace(self.scenario, nodes=tuple(nodes.values()))
        self.daemons[name].reconfigure(self._settings(nodes[name]))

    def _set_up(self) -> None:
        scenario, out = self.scenario, self.options.out
        logs = out / LOG_DIRECTORY if out else None
        if logs:
            logs.mkdir(exist_ok=True)
        self.daemons: dict[str, Daemon] = {}
        for spec in scenario.nodes:
            self.clock.pause(0)
            node = self.network.nodes[spec.name]
            daemon = Daemon(node, self._routing, self._settings(spec), logs)
            self.daemons[spec.name] = daemon
            if prefixes := scenario.uplinks(spec):
                self.lans.add_uplink(spec.name, prefixes)
            if spec.lans:
                self.lans.add(spec.name, *spec.lans)
            if spec.drops:
                node.nft(DISCARD % round(spec.drops * 1_000_000))
            if not spec.running:
                daemon.power_off()
        counters = Counters(self.network, self._routing.described_by)
        self.counters = self._stack.enter_context(contextlib.closing(counters))
        self.paths = self._stack.enter_context(contextlib.closing(PathFinder(self.network)))
        # Events and reservations run programs, which must not hold up the flows' packets.
        self._event_thread, self._reserving = ThreadPoolExecutor(1), ThreadPoolExecutor()
        for threads in (self._event_thread, self._reserving):
            self._stack.callback(threads.shutdown, cancel_futures=True)
        registry.publish(self.network, scenario.name)

    def _start_in_turn(self, daemons: list[Daemon]) -> None:
        def start(daemon: Daemon) -> None:
            daemon.start_in_turn(self.clock)

        threads = ThreadPoolExecutor(CORES)
        try:
            list(threads.map(start, daemons))
        finally:
            threads.shutdown(cancel_futures=True)

    def _start_flow(self, flow: Flow) -> None:
        index, stop_s = len(self.flows), self.scenario.flow_stop_s(flow)
        if flow.members:
            self.flows.append(GroupFlow(flow, self.network, stop_s, self.clock))
            self._stack.callback(self.flows[-1].close)
            return
        kind = TcpFlow if flow.protocol == "tcp" else UdpFlow
        played = kind(flow, Ends.of(flow, self.scenario, self.lans), stop_s, self.clock)
        self.flows.append(played)
        self._stack.callback(played.close)
        if self._follows_segments and isinstance(played, TcpFlow):
            played.follow_segments()
        self.clock.every(PATH_INTERVAL_S, partial(self._sample_path, index), flow.start_s, stop_s)
        if flow.reservation:
            self.clock.at(flow.start_s, partial(self._reserve, index))
            if flow.stop_s is not None:
                self.clock.at(stop_s, partial(self._reserving.submit, self._release, index))

    def _schedule_programs(self) -> None:
        if not (self.options.run_programs and self.options.out):
            return
        for number, program in enumerate(self.scenario.programs):
            run = ProgramRun(number, program, self.network, self.options.out)
            self._programs.append(run)
            self.clock.at(program.start_s, partial(self._in_turn, self._start_program, run))
            if program.stop_s is not None:
                self.clock.at(program.stop_s, partial(self._in_turn, run.stop))

    def _start_program(self, run: ProgramRun) -> None:
        if run.program.node not in self._world.stopped:
            run.start()

    def _in_turn(self, action: Callable[..., None], *arguments: object) -> None:
        self._pending.append(self._event_thread.submit(action, *arguments))

    def _sample_path(self, index: int) -> None:
        seen, path = self.flows[index].samples.paths, self.path(index)
        if not seen or seen[-1].path != path:
            seen.append(PathSample(self.clock.now_s, path))

    def _reserve(self, index: int) -> None:
        flow, address = self.scenario.flows[index], self.flows[index].probe.address
        source = self.network.nodes[flow.source]
        made = self._reserving.submit(reservations.reserve, source, flow, address)
        self._reservations[index] = made

    def _release(self, index: int) -> None:
        source = self.network.nodes[self.scenario.flows[index].source]
        if "id" in (answer := self._reservations[index].result()):
            reservations.release(source, answer["id"])

    def _schedule(self, event: LinkEvent | NodeEvent) -> None:
        """Events of one instant, such as a step of moving nodes, are applied together."""
        if event.at_s not in self._batches:
            self.clock.at(event.at_s, partial(self._submit, event.at_s))
        self._batches.setdefault(event.at_s, []).append(event)

    def _submit(self, at_s: float) -> None:
        self._in_turn(self._apply, self._batches.pop(at_s))

    def _apply(self, events: list[LinkEvent | NodeEvent]) -> None:
        for event in events:
            for link in self._world.apply(event):
                self._links.change(link)
            if isinstance(event, NodeEvent):
                (self._switch if event.action in POWER_ACTIONS else self._undergo)(event)
        getattr(self._links, "commit", lambda: None)()
        lag_s = self.clock.now_s - events[0].at_s
        self.clock.worst_lag_s = max(self.clock.worst_lag_s, lag_s)

    def _switch(self, event: NodeEvent) -> None:
        daemon = self.daemons[event.node]
        if event.action != "start":
            daemon.power_off()
            for run in self._programs:
                if run.program.node == event.node:
                    run.stop(signal.SIGKILL)
        if not event.keep_state and daemon.process is None:
            daemon.forget_state()
        if event.action != "stop":
            daemon.start()

    def _undergo(self, event: NodeEvent) -> None:
        daemon = self.daemons[event.node]
        if daemon.process is None:
            return
        if event.action in ("pause", "resume"):
            daemon.process.send_signal(
                signal.SIGSTOP if event.action == "pause" else signal.SIGCONT
            )
        elif event.action in ("unplug", "plug"):
            daemon.node.ip(f"link set {INTERFACE} {'up' if event.action == 'plug' else 'down'}")
        elif event.action in ("withdraw", "announce"):
            self.lans.set_reachable(event.node, event.action == "announce")
        elif event.action == "upgrade":
            daemon.restart_cleanly()

    def _tick(self) -> None:
        self.options.progress(self.clock.now_s)
        while self._pending and self._pending[0].done():
            self._pending.pop(0).result()  # an event that failed ends the run

    def _warnings(self, reservations: list[dict[str, object]]) -> Iterable[str]:
        if self.clock.worst_lag_s > self._lag_limit_s:
            yield (
                f"the lab fell {self.clock.worst_lag_s:.1f} s behind its schedule; "
                "use an idle machine, fewer nodes, less traffic, or --medium sim"
            )
        refusals = (daemon.refused_cost() for daemon in self.daemons.values())
        if self.options.metric_file and (refusal := next(filter(None, refusals), None)):
            yield f"a link was not used: {refusal}"
        for program in self._programs:
            yield from program.warnings()
        yield from self.unrecorded_flows()
        if self._recorder and self._recorder.failure:
            yield f"the capture is cut short: {self._recorder.failure.strerror}"
        for answer in reservations:
            if answer["state"] != "confirmed":
                flow = self.scenario.flows[int(str(answer["flow"]))]
                reason = f": {answer['reason']}" if answer.get("reason") else ""
                yield f"reservation {flow.source} to {flow.destination} {answer['state']}{reason}"
