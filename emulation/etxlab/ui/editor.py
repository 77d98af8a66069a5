"""The viewer's changes to a network. Each goes to every lane, and into the scenario to be saved.

That scenario holds only what the viewer did: its own events and movement leave it as it was.
"""

import itertools
import math
import string
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from etxd.config.textfile import Table, suggest
from etxd.errors import UserError
from etxlab.media.sim.frames import IP_UDP_BYTES
from etxlab.scenarios.model import (
    FIRST_FLOW_PORT,
    Flow,
    Link,
    LinkEvent,
    Movement,
    Node,
    Position,
    Reservation,
    Scenario,
)
from etxlab.scenarios.parse import DEFAULT_DURATION_S
from etxlab.scenarios.values import as_ends, as_loss, as_name, as_position
from etxlab.scenarios.world import CUT, World
from etxlab.ui.lane import Lane
from etxlab.ui.networks import MAX_NODES, radio_for
from etxlab.ui.undo import Edits, Version, facts_of, impose, resize, set_radio

WARM_UP_S = 20.0  # links are measured by then, and RFC 3561's wait after a start is over
MAX_FLOWS = 50
DEFAULT_RATE_BPS = 20_000
FAST_BPS, FAST_PACKET_BYTES = 1_000_000, 1400  # a fast flow is sent in large packets
MAX_RATE_BPS = 10_000_000
WANDER = (0.02, 0.06)  # speeds, in radio ranges a second


class Editor:
    def __init__(self, scenario: Scenario, metrics: Sequence[str], seed: int) -> None:
        self.flows = dict(enumerate(scenario.flows))
        self._base = replace(scenario, flows=())
        self._nodes = {node.name: node for node in scenario.nodes}
        self._links = {frozenset((link.a, link.b)): link for link in scenario.links}
        self._first_links = dict(self._links)
        self._before_cut: dict[frozenset[str], Link | None] = {}  # None: distance decided
        self._flow_numbers = itertools.count(len(self.flows))
        self._retired: set[str] = set()  # names that other nodes' tables may still hold
        self.lanes = [Lane(self._base, metric, seed) for metric in metrics]
        for lane, (number, flow) in itertools.product(self.lanes, self.flows.items()):
            lane.start_flow(number, flow)
        self.edits = Edits()
        self._opened = self._draft()
        self.description = scenario.description  # of the network as it is now
        undoable = {
            "add_node": ("adding a node", self._add_node),
            "remove_node": ("removing a node", self._remove_node),
            "move": ("moving a node", self._move),
            "power": ("switching a node", self._power),
            "wander": ("the change of movement", self._wander),
            "set_loss": ("the change of loss", self._set_loss),
            "cut_link": ("cutting a link", self._cut_link),
            "connect_link": ("connecting a link", self._connect_link),
            "restore_link": ("restoring a link", self._restore_link),
            "follow_distance": ("the change of all links", self._follow_distance),
            "start_flow": ("starting a flow", self._start_flow),
            "stop_flow": ("stopping a flow", self._stop_flow),
        }
        self.commands: dict[str, Callable[[Table], None]] = {
            **{name: partial(self._edit, *how) for name, how in undoable.items()},
            "send": self._send,
            "undo": lambda _: self._return_to(self.edits.undo()),
            "redo": lambda _: self._return_to(self.edits.redo()),
        }

    @property
    def world(self) -> World:
        """It is the same in every lane."""
        return self.lanes[0].network.world

    def scenario(self) -> Scenario:
        return replace(self._draft(), description=self.description)

    def _draft(self) -> Scenario:
        nodes, links = tuple(self._nodes.values()), tuple(self._links.values())
        return replace(self._base, nodes=nodes, links=links, flows=tuple(self.flows.values()))

    def _version(self) -> Version:
        return Version(self._draft(), dict(self.flows), facts_of(self.world))

    def _edit(self, what: str, change: Callable[[Table], None], request: Table) -> None:
        gesture, before = request.text("gesture", ""), self._version()
        change(request)
        self.edits.record(what, gesture, before, self._version())
        self._describe()

    def _return_to(self, version: Version) -> None:
        for number in self.flows.keys() - version.flows.keys():
            self._end_flow(number)
        for lane in self.lanes:
            impose(version, lane.network)
            for number in sorted(version.flows.keys() - self.flows.keys()):
                flow = version.flows[number]
                lane.start_flow(number, replace(flow, start_s=max(flow.start_s, lane.network.now)))
        scenario, self.flows = version.scenario, dict(version.flows)
        self._retired |= self._nodes.keys()
        self._base = replace(scenario, flows=())
        self._nodes = {node.name: node for node in scenario.nodes}
        self._links = {frozenset((link.a, link.b)): link for link in scenario.links}
        self._describe()

    def _describe(self) -> None:
        """Nothing can tell which edits make a description untrue, so none outlasts any."""
        self.description = self._opened.description
        if self.description and self._draft() != self._opened:
            self.description = f"{self._opened.name}, as changed in the workbench"

    def _worlds(self) -> list[World]:
        return [lane.network.world for lane in self.lanes]

    def _known(self, name: str) -> str:
        if name not in self._nodes:
            raise UserError(f"there is no node {name!r}; {suggest(name, self._nodes)}")
        return name

    def _node(self, request: Table, key: str = "node") -> str:
        return self._known(request.get(key, as_name))

    def _pair(self, request: Table) -> tuple[str, str]:
        a, b = request.get("between", as_ends)
        return self._known(a), self._known(b)

    def _amend(self, name: str, **changes: Any) -> None:
        self._nodes[name] = replace(self._nodes[name], **changes)

    def _add_node(self, request: Table) -> None:
        if len(self._nodes) >= MAX_NODES:
            raise UserError(f"the workbench shows up to {MAX_NODES} nodes; remove one first")
        node = Node(self._free_name(), _rounded(request.get("position", as_position)))
        for lane in self.lanes:
            lane.network.add_node(node)
        self._nodes[node.name] = node

    def _free_name(self) -> str:
        letters = (
            "" if self._nodes and all(map(str.isdecimal, self._nodes)) else string.ascii_uppercase
        )
        names = itertools.chain(letters, map(str, itertools.count()))
        return next(n for n in names if n not in self._nodes and n not in self._retired)

    def _remove_node(self, request: Table) -> None:
        name = self._node(request)
        if len(self._nodes) == 1:
            raise UserError("a network needs at least one node; add another first")
        del self._nodes[name]
        self._retired.add(name)
        self._links = {pair: link for pair, link in self._links.items() if name not in pair}
        events = [
            event
            for event in self._base.events
            if name not in ((event.a, event.b) if isinstance(event, LinkEvent) else (event.node,))
        ]
        programs = [p for p in self._base.programs if name not in (p.node, *p.mentions)]
        self._base = replace(self._base, events=tuple(events), programs=tuple(programs))
        left = self._draft()
        for number, flow in list(self.flows.items()):
            if name in (flow.source, flow.destination) or not left.flow_ends(flow):
                self._end_flow(number)
        for lane in self.lanes:
            lane.network.remove_node(name)

    def _move(self, request: Table) -> None:
        name, (x, y) = self._node(request), request.get("position", as_position)
        if self._nodes[name].track:
            raise UserError(f"{name} follows a track; click it and choose “Stop moving” first")
        if name in self.world.movers:
            width, height = self.world.area_m
            x, y = min(max(x, 0), width), min(max(y, 0), height)
        self._place(name, (x, y))

    def _place(self, name: str, position: Position) -> None:
        position = _rounded(position)
        self._amend(name, position=position)
        for lane in self.lanes:
            lane.network.move(name, position)

    def _power(self, request: Table) -> None:
        name, on = self._node(request), request.boolean("on")
        self._amend(name, running=on)
        for lane in self.lanes:
            (lane.network.start_node if on else lane.network.stop_node)(name)

    def _wander(self, request: Table) -> None:
        """Set one node moving, or all, or stop them."""
        names = [self._node(request)] if "node" in request else list(self._nodes)
        movement = None
        if names and request.boolean("on"):
            if self.world.radio is None:
                raise UserError("moving changes nothing here; first let links follow distance")
            if any(node.track for node in self._nodes.values()):
                raise UserError("some nodes follow tracks; untick “Nodes move” first")
            range_m = self.world.radio.range_m
            speeds = (round(WANDER[0] * range_m, 2), round(WANDER[1] * range_m, 2))
            movement = Movement("bounce", (min(speeds[0], 1000), min(speeds[1], 1000)))
            self._fence_in(range_m)
        for name in names:
            self._place(name, self.world.positions[name])
            self._amend(name, movement=movement, track=())
            for world in self._worlds():
                world.set_movement(name, movement)

    def _fence_in(self, least_m: float) -> None:
        """Nodes move between (0, 0) and the area's corner, so the area must hold them all."""
        xs, ys = zip(*self.world.positions.values(), strict=True)
        left, top = min(0, *xs), min(0, *ys)
        width, height = self._base.area_m or (least_m, least_m)
        area_m = (round(max(width, *xs) - left + 0.1, 1), round(max(height, *ys) - top + 0.1, 1))
        self._base = replace(self._base, area_m=area_m)
        for world in self._worlds():
            resize(world, area_m)
        for name, (x, y) in list(self.world.positions.items()):
            self._place(name, (x - left, y - top))

    def _set_loss(self, request: Table) -> None:
        (a, b), loss = self._pair(request), request.get("loss", as_loss)
        self._list(replace(self.world.near[a].get(b, Link(a, b)), loss=loss))

    def _cut_link(self, request: Table) -> None:
        a, b = self._pair(request)
        link = self.world.near[a].get(b)
        if link and link.loss != CUT:
            self._before_cut[frozenset((a, b))] = link if self.world.is_listed(a, b) else None
        self._list(replace(link or Link(a, b), loss=CUT))

    def _connect_link(self, request: Table) -> None:
        """As it was before it was cut. A new link has no loss."""
        a, b = self._pair(request)
        pair = frozenset((a, b))
        first = self._first_links.get(pair, Link(a, b))
        link = self._before_cut.pop(pair, first if first.loss != CUT else Link(a, b))
        if link is None:
            self._unlist(a, b)
        if link or b not in self.world.near[a]:
            self._list(link or Link(a, b))

    def _list(self, link: Link) -> None:
        self._links[frozenset((link.a, link.b))] = link
        for world in self._worlds():
            world.set_link(link)

    def _unlist(self, a: str, b: str) -> None:
        self._links.pop(frozenset((a, b)), None)
        for world in self._worlds():
            world.unset_link(a, b)

    def _restore_link(self, request: Table) -> None:
        """Back to what distance says, else to what the scenario said, else to no loss."""
        a, b = self._pair(request)
        first = self._first_links.get(frozenset((a, b)), Link(a, b))
        if self.world.radio:
            self._unlist(a, b)
        else:
            self._list(replace(first, loss=(0.0, 0.0)) if first.loss == CUT else first)

    def _follow_distance(self, request: Table) -> None:
        """On: every link set by hand is forgotten. Off: the links stay as they are now."""
        on, links = request.boolean("on"), self.world.links()
        radio = (self.world.radio or radio_for(self.world)) if on else None
        if not on:
            self._wander(Table({"on": False}, ""))
        self._base = replace(self._base, radio=radio)
        for world in self._worlds():
            world.radio = None
        for link in links:
            self._unlist(link.a, link.b) if on else self._list(link)
        for world in self._worlds():
            set_radio(world, radio)

    def _ends(self, request: Table) -> tuple[str, str]:
        source, destination = self._node(request, "source"), self._node(request, "destination")
        if source == destination:
            raise UserError(f"{source} is both ends; pick two different nodes")
        if source in self.world.stopped:
            raise UserError(f"{source} is off; switch it on, or send from another node")
        return source, destination

    def _send(self, request: Table) -> None:
        ends = self._ends(request)
        for lane in self.lanes:
            lane.send_packet(*ends)

    def _start_flow(self, request: Table) -> None:
        source, destination = self._ends(request)
        rate_bps = request.rate("rate", DEFAULT_RATE_BPS)
        if rate_bps > MAX_RATE_BPS:
            raise request.error("rate", "is more than the workbench can show; the limit is 10mbit")
        if len(self.flows) >= MAX_FLOWS:
            raise UserError(f"the workbench runs up to {MAX_FLOWS} flows; stop one first")
        taken = {flow.port for flow in self.flows.values()}
        port = next(port for port in itertools.count(FIRST_FLOW_PORT) if port not in taken)
        size = Flow.size if rate_bps < FAST_BPS else FAST_PACKET_BYTES
        flow = Flow(source, destination, WARM_UP_S, rate_bps=rate_bps, size=size, port=port)
        if request.boolean("reserve", False):
            if any(lane.metric != "ett" for lane in self.lanes):
                raise UserError("reservations need the metric ETT; choose it first")
            with_headers_bps = math.ceil(rate_bps * (size + IP_UDP_BYTES) / size)
            flow = replace(flow, reservation=Reservation(with_headers_bps))
        number = next(self._flow_numbers)
        self.flows[number] = flow
        if self._base.duration_s <= WARM_UP_S:
            self._base = replace(self._base, duration_s=DEFAULT_DURATION_S)
        for lane in self.lanes:
            lane.start_flow(number, replace(flow, start_s=lane.network.now))

    def _stop_flow(self, request: Table) -> None:
        number = request.integer("flow")
        if number not in self.flows:
            raise UserError("that flow has been stopped already")
        self._end_flow(number)

    def _end_flow(self, number: int) -> None:
        del self.flows[number]
        for lane in self.lanes:
            lane.stop_flow(number)


def _rounded(position: Position) -> Position:
    return round(position[0], 1), round(position[1], 1)
