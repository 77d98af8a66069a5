"""Small simulated meshes with the metric ETT."""

from dataclasses import replace

from etxd.protocol.reservations.model import PROTOCOLS, Demand
from etxlab.media.sim.forwarding import Stop, follow
from etxlab.media.sim.frames import CoreEvent
from etxlab.media.sim.network import Network
from etxlab.options import RunOptions
from etxlab.scenarios.model import Channel, Flow, Link, Node, Scenario

MBIT = 1_000_000
PAPER = {"S2": 7, "24": 7, "4D": 7, "S1": 5, "13": 6, "3D": 5}
READY_S = 5.0
CUT = (1.0, 1.0)


def scenario(links, configured=True, settings=None, own=None, channel=None):
    """`links` gives Mbit/s by pair of one-letter names. `own`: single nodes' settings."""
    names = dict.fromkeys("".join(links))
    rated = tuple(Link(*pair, rate_bps=round(mbit * MBIT)) for pair, mbit in links.items())
    plain = Scenario("test", 600, tuple(map(Node, names)), rated)

    def node(name):
        capacities = {
            str(plain.addresses[pair.replace(name, "")]): {"capacity": f"{mbit}mbit"}
            for pair, mbit in links.items()
            if name in pair and configured
        }
        return Node(name, settings={"neighbor": capacities} | (own or {}).get(name, {}))

    common = {"metric": "ett"} | (settings or {})
    return replace(
        plain, nodes=tuple(map(node, names)), settings=common, channel=Channel(**channel or {})
    )


class Mesh(Network):
    """Starts, and runs until its nodes are ready. Every step is checked for loops."""

    def __init__(self, links=PAPER, seed=1, **options):
        super().__init__(scenario(links, **options), RunOptions(seed=seed))
        self.events = []
        self.observe(lambda seen: isinstance(seen, CoreEvent) and self.events.append(seen))
        self.wait(READY_S)

    def wait(self, seconds):
        self.run_until(self.now + seconds)
        assert not self.checker.violations, self.checker.violations[0].describe(self.seed)

    def ett(self, name):
        return self.nodes[name].router.ett(self.now)

    def link(self, pair):
        """The first node's view of its link to the second."""
        views = self.nodes[pair[0]].router.neighbours(self.now)
        return next(view for view in views if view.link.address == self.address_of(pair[1]))

    def bandwidth(self, pair):
        return self.ett(pair[0]).bandwidth(self.link(pair).link)

    def demand(self, to, mbit, port=7000, **more):
        return Demand(self.address_of(to), PROTOCOLS["udp"], port, round(mbit * MBIT), **more)

    def reserve(self, pair, mbit, **more):
        """The source's report, as `etxd reserve add --json` would print it."""
        source = pair[0]
        number = self.ett(source).reserve(self.demand(pair[1], mbit, **more))
        self.nodes[source].act("a test")
        while not (news := self.news(source, number)):
            self.wait(0.1)
        return news[0]

    def release(self, source, number):
        assert number in [view.id for view in self.ett(source).reservations()]
        self.ett(source).release(number)
        self.nodes[source].act("a test")

    def news(self, source, number):
        return [
            seen.event.details(self.name_of)
            for seen in self.events
            if seen.event.kind == "reservation_changed"
            and (seen.node, seen.event.reservation.id) == (source, number)
        ]

    def listed(self, name):
        return [view.details(self.name_of) for view in self.ett(name).reservations()]

    def states(self, name):
        return [each["state"] for each in self.listed(name)]

    def flow_routes(self):
        """The nodes that have any."""
        return "".join(sorted(name for name, node in self.nodes.items() if node.table.flows))

    def flow_path(self, start, flow):
        tables = {node.address: node.table for node in self.nodes.values() if node.router}
        visited, end = follow(tables, self.address_of(start), flow.destination, flow)
        return "".join(map(self.name_of, visited)) if end is Stop.HERE else ""

    def way(self, pair):
        return "".join(self.path(*pair))

    def send(self, pair, mbit=0.02, port=9000, protocol="udp", size=1400):
        rate_bps = round(mbit * MBIT) if mbit else None
        return self.start_flow(Flow(*pair, self.now, None, rate_bps, size, protocol, port))


def paths_of(traffic, since_s=0):
    return ["".join(each.path) for each in traffic.samples.paths if each.at_s >= since_s]
