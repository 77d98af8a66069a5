"""A simulated mesh, under one metric or under two side by side."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace

from etxd.config.textfile import Table
from etxd.config.units import format_rate
from etxd.protocol.addresses import format_address
from etxlab.options import RunOptions
from etxlab.scenarios.model import Flow, Link, Scenario
from etxlab.ui.editor import WARM_UP_S, Editor
from etxlab.ui.networks import warnings
from etxlab.ui.player import Player
from etxlab.ui.undo import Edits
from etxlab.ui.view import METRIC_NAMES, Json, News, Options

LEAD_IN_S = 0.5  # the viewer sees the network at rest before its first flow or event
# A preparation waits only for its searches, since the routes that they find soon age.
SENDING, SETTLE_S = ("send", "start_flow"), 0.2


class Simulation:
    """It skips the time in which nodes only measure their links, and any `preparation`."""

    def __init__(
        self,
        scenario: Scenario,
        metrics: Sequence[str],
        seed: int,
        options: Options,
        preparation: Iterable[Table] = (),
    ) -> None:
        self.metrics = tuple(metrics)
        self.seed = seed
        self._editor = Editor(scenario, metrics, seed)
        self._player = Player(self._editor.lanes, options)
        self._preparation = deque(preparation)
        self._warnings = warnings(scenario, RunOptions(metrics[0], seed=seed))
        firsts = [flow.start_s for flow in scenario.flows] + [e.at_s for e in scenario.events]
        self._skip_until_s: float | None = min([WARM_UP_S, *(t - LEAD_IN_S for t in firsts)])

    def scenario(self) -> Scenario:
        """As edited. With one metric on show, that is the scenario's."""
        scenario = self._editor.scenario()
        if len(self.metrics) > 1 or self.metrics[0] == scenario.settings.get("metric", "etx"):
            return scenario
        return replace(scenario, settings={**scenario.settings, "metric": self.metrics[0]})

    @property
    def edits(self) -> Edits:
        return self._editor.edits

    @property
    def has_movers(self) -> bool:
        return bool(self._editor.world.movers)

    @property
    def is_busy(self) -> bool:
        """It is skipping ahead, or showing a packet that a guide has sent."""
        return self._skip_until_s is not None or self._player.is_about_to_rest

    def has_node(self, name: str | None) -> bool:
        return name in self._editor.world.near

    def tick(self, wall_s: float) -> News:
        if self._skip_until_s is None:
            return self._player.tick(wall_s)
        if self._player.skip_to(self._skip_until_s):
            if self._preparation:
                self.obey(command := self._preparation.popleft())
                self._editor.edits = Edits()  # the preparation is not the viewer's to undo
                self._skip_until_s += SETTLE_S * (command.text("do") in SENDING)
                self._player.forget()
            else:
                self._skip_until_s = None
                for lane in self._editor.lanes:
                    lane.start_scoring()
                return News(notices=self._warnings)
        return News()

    def obey(self, request: Table) -> None:
        command = request.choice("do", ["step", "look", "rest", *self._editor.commands])
        if command == "step":
            self._player.step()
        elif command == "look":
            self._player.refresh()
        elif command == "rest":
            self._player.rest()
        else:
            self._editor.commands[command](request)
            self._player.wake()
            for lane in self._editor.lanes:
                lane.forget_explanation()

    def close(self) -> None:
        """A simulation holds nothing but memory."""

    def sections(self) -> Json:
        player = self._player
        return {
            "network": self._network(),
            "world": self._world(),
            "lanes": player.reports,
            "history": [lane.history for lane in self._editor.lanes],
            "message": player.message,
            "clock": {
                "now": round(player.now, 3),
                "warming": self._skip_until_s is not None,
                "slow": player.in_slow_motion,
                "resting": player.resting,
                "lagging": player.lagging,
                "caption": player.caption,
                "crossing_s": player.crossing_s,
            },
        }

    def _network(self) -> Json:
        scenario, radio = self._editor.lanes[0].network.scenario, self._editor.world.radio
        return {
            "real": False,
            "name": scenario.name,
            "description": self._editor.description,
            "edits": self._editor.edits.on_offer(),
            "metrics": self.metrics,
            "titles": [METRIC_NAMES[metric] for metric in self.metrics],
            "seed": self.seed,
            "radio": radio and {"range": radio.range_m, "clear": radio.clear_m},
            "flows": [self._flow(number, flow) for number, flow in self._editor.flows.items()],
        }

    def _flow(self, number: int, flow: Flow) -> Json:
        traffic = self._editor.lanes[0].flows[number].traffic
        state = "ended" if self._player.now >= traffic.stop_s else "running"
        return {
            "id": number,
            "source": flow.source,
            "destination": flow.destination,
            "rate": format_rate(flow.rate_bps) if flow.rate_bps else "TCP",
            "reserved": flow.reservation is not None,
            "start": traffic.flow.start_s,
            "state": "waiting" if self._player.now < traffic.flow.start_s else state,
        }

    def _world(self) -> Json:
        network, world = self._editor.lanes[0].network, self._editor.world
        nodes = [
            {
                "name": name,
                "address": format_address(network.nodes[name].address),
                "x": round(x, 1),
                "y": round(y, 1),
                "on": name not in world.stopped,
                "moving": name in world.movers,
                "ready_in_s": self._ready_in_s(name),
            }
            for name, (x, y) in world.positions.items()
        ]
        return {"nodes": nodes, "links": [self._link(link) for link in world.links()]}

    def _ready_in_s(self, name: str) -> list[int]:
        """In each lane, since how long a node waits after its start depends on the metric."""
        routers = [lane.network.nodes[name].router for lane in self._editor.lanes]
        shown = self._skip_until_s is None
        return [math.ceil(r.ready_in_s(self._player.now)) if r and shown else 0 for r in routers]

    def _link(self, link: Link) -> Json:
        world = self._editor.world
        etx = world.link_etx(link.a, link.b)
        return {
            "a": link.a,
            "b": link.b,
            "loss": link.loss,
            "unicast_loss": max(link.unicast_loss),
            "etx": round(etx, 2) if math.isfinite(etx) else None,
            "rate": link.rate_bps and format_rate(link.rate_bps),
            "by_hand": world.is_listed(link.a, link.b),
        }
