"""Why a scenario that reads correctly cannot work. Each finding names a cause and a remedy."""

import math
import random
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from etxd.protocol.addresses import Prefix, address_of
from etxd.protocol.multicast.membership import carried_ranges, is_carried
from etxd.protocol.policy import Policy
from etxd.protocol.router import Router
from etxd.protocol.settings import Settings, accepted_ranges
from etxlab.options import RunOptions
from etxlab.scenarios.model import MESH_PREFIX, Flow, Link, LinkEvent, Node, Scenario
from etxlab.scenarios.world import World, spans

NAMES_SHOWN = 3
FLOWS_SHOWN = 5
SLIGHT_SHARE = 0.2  # of a flow's time: a shorter wait at its start is not worth a warning


def problems(scenario: Scenario, options: RunOptions) -> list[str]:
    survey = _Survey(scenario, options.seed)
    of_flows = [survey.why_apart(flow) for flow in scenario.flows if flow not in survey.hops]
    of_daemons: list[str] = []
    if options.router is None:
        daemons = _Daemons(scenario, options)
        of_daemons += daemons.disagreements()
        of_flows += [text for pair in survey.hops.items() for text in daemons.obstacles(*pair)]
    if (more := len(of_flows) - FLOWS_SHOWN) > 0:
        of_flows[FLOWS_SHOWN:] = [f"{more} more problems with flows are not shown"]
    return [*scenario.notes, *_twins(scenario), *survey.loners(), *of_daemons, *of_flows]


def describe_flow(flow: Flow) -> str:
    return f"the flow from {flow.sender} to {flow.destination}"


def _some(names: Sequence[str]) -> str:
    shown = ", ".join(map(repr, names[:NAMES_SHOWN]))
    return shown + (f" and {len(names) - NAMES_SHOWN} more" if names[NAMES_SHOWN:] else "")


def _twins(scenario: Scenario) -> Iterator[str]:
    spellings = defaultdict(list)
    for node in scenario.nodes:
        spellings["".join(node.name.casefold().split())].append(node.name)
    for names in [names for names in spellings.values() if names[1:]][:NAMES_SHOWN]:
        yield (
            f"{names[0]!r} and {names[1]!r} are two nodes, whose names differ only in letter case "
            "or spaces; if they are one, spell it one way"
        )


class _Survey:
    """Plays the scenario's links, with no daemons, until it has seen all that it looks for."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.hops: dict[Flow, int] = {}  # of each flow that ever has a path: the fewest, at first
        self._scenario = scenario
        self._alone = dict.fromkeys(scenario.addresses)
        self._off: dict[Flow, set[str]] = {}  # the nodes that are off for all of a flow's time
        waiting = {flow: scenario.flow_ends(flow) for flow in scenario.flows}
        for world, from_s, to_s in spans(scenario, seed):
            self._alone = {name: None for name in self._alone if not _has_link(world, name)}
            for flow, ends in list(waiting.items()):
                if max(from_s, flow.start_s) < min(to_s, scenario.flow_stop_s(flow)):
                    self._off[flow] = self._off.get(flow, world.stopped) & world.stopped
                    reached = world.hops_from(flow.source)
                    if hops := [reached[end] for end in ends if end in reached]:
                        self.hops[flow] = min(hops)
                        del waiting[flow]
            if not waiting and not self._alone:
                break

    def loners(self) -> Iterator[str]:
        scenario = self._scenario
        if not self._alone or len(scenario.nodes) == 1:
            return
        nodes = [node for node in scenario.nodes if node.name in self._alone]
        placed = [node.position is not None for node in nodes]
        if scenario.radio is None and any(placed):
            cause = "positions make links only with `radio`; add radio = { range = 250 }"
        elif scenario.radio and all(placed):
            cause = f"no other node comes within the radio's range of {scenario.radio.range_m:g} m"
        else:
            cause = "give each a `position`" if scenario.radio else "list one under `links`"
        yield f"no link ever reaches {_some(list(self._alone))}: {cause}"

    def why_apart(self, flow: Flow) -> str:
        scenario = self._scenario
        links: list[Link | LinkEvent] = [e for e in scenario.events if isinstance(e, LinkEvent)]
        links += scenario.links
        one_way = [f"{x.a}–{x.b}" for x in links if min(x.loss) < 1 == max(x.loss)]
        span = f"from {flow.start_s:g} to {scenario.flow_stop_s(flow):g} s"
        cause = f"no path joins its ends at any time {span}"
        if off := sorted(self._off.get(flow, ())):
            cause += f"; off for all that time: {_some(off)}"
        if one_way:
            cause += f"; a link must work both ways, unlike {_some(one_way)}"
        return f"{describe_flow(flow)} can deliver nothing: {cause}"


def _has_link(world: World, name: str) -> bool:
    return any(min(link.loss) < 1 for link in world.near[name].values())


@dataclass(frozen=True)
class _Daemons:
    """What etxd's settings rule out."""

    scenario: Scenario
    options: RunOptions

    def disagreements(self) -> Iterator[str]:
        metrics: dict[str, str] = {}
        for node in self.scenario.nodes:
            metric = self.options.daemon_settings(self.scenario, node)["metric"]
            metrics.setdefault(metric, node.name)
        if len(metrics) > 1:
            examples = ", ".join(f"{name!r} has {metric}" for metric, name in metrics.items())
            yield f"all nodes must have the same metric, but {examples}"

    def obstacles(self, flow: Flow, hops: int) -> Iterator[str]:
        source = next(node for node in self.scenario.nodes if node.name == flow.source)
        settings, name = self._settings(source), describe_flow(flow)
        yield from self._early_start(flow, settings)
        if hops > (diameter := Policy.of(settings).net_diameter):
            yield f"{name} needs {hops} hops; a search goes at most {diameter}, by `net_diameter`"
        if flow.reservation and settings.metric != "ett":
            yield f"{name} asks for a reservation, which needs the metric ett"
        if flow.members:
            if not is_carried(address_of(flow.destination), carried_ranges(settings)):
                yield f"{name} needs its group in `multicast`, and etxd's own behaviour"
        elif flow.destination not in self.scenario.addresses:
            yield from self._refusal(flow, settings)

    def _early_start(self, flow: Flow, settings: Settings) -> Iterator[str]:
        mesh = [Prefix.parse(str(MESH_PREFIX))]
        ready_s = Router(0.0, settings, mesh, random.Random(0), sequence=None).ready_in_s(0.0)
        stop_s = self.scenario.flow_stop_s(flow)
        if ready_s - flow.start_s > SLIGHT_SHARE * (stop_s - flow.start_s):
            when = "ends" if stop_s <= ready_s else "starts"
            yield (
                f"{describe_flow(flow)} {when} before any route can exist: with metric "
                f"{settings.metric}, a daemon routes nothing for its first {ready_s:.3g} s; "
                f"give the flow start = {math.ceil(ready_s) + 2}"
                + (", and the run a longer `duration`" if stop_s <= ready_s + 2 else "")
            )

    def _refusal(self, flow: Flow, settings: Settings) -> Iterator[str]:
        address, ends = self.scenario.flow_address(flow), self.scenario.flow_ends(flow)
        gateways: Iterable[Node] = (node for node in self.scenario.nodes if node.name in ends)
        offers = [p for node in gateways for p in self.scenario.announced(node) if address in p]
        if not offers or address in MESH_PREFIX:
            return
        prefix = Prefix.parse(str(max(offers, key=lambda offer: offer.prefixlen)))
        if prefix.length:
            ranges = accepted_ranges(settings.accept, settings.ipv6)
            accepted = any(allowed.covers(prefix) for allowed in ranges)
            remedy = "add it to `accept`"
        else:
            accepted, remedy = settings.accept_default_route, "set accept_default_route = true"
        if not accepted:
            refusal = f"{flow.source!r} does not accept {prefix}"
            yield f"{describe_flow(flow)} can deliver nothing: {refusal}; {remedy} in `settings`"

    def _settings(self, node: Node) -> Settings:
        return self.options.config(self.scenario, node).settings
