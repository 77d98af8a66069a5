"""Hypothesis drives small networks through whatever it likes, and no route may ever loop."""

import itertools

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from etxlab.media.sim.forwarding import follow
from etxlab.media.sim.histories import MODES, RFC_WAIT_S, WRAPS
from etxlab.media.sim.network import Network
from etxlab.options import RunOptions
from etxlab.scenarios.model import Channel, Flow, Link, Node, NodeEvent, Scenario
from tests.lab.sim.adversary import lose_neighbour, tell

NAMES = "ABCDE"
OUTSIDE = "192.168.1.9"
RING = [*itertools.pairwise(NAMES), ("A", "E")]

names = st.sampled_from(NAMES)
destinations = st.sampled_from([*NAMES, OUTSIDE])
pairs = st.sampled_from(list(itertools.combinations(NAMES, 2)))
losses = st.sampled_from([1.0, 0.0, 0.3, 0.6])
near_wrap = st.builds(int.__sub__, st.sampled_from(WRAPS), st.integers(1, 6))
pauses = st.sampled_from([0.3, 0.0, 0.002, 0.03, 1.2, 4.0])


class Mesh(RuleBasedStateMachine):
    network = None

    @initialize(
        mode=st.sampled_from(MODES),
        chords=st.sets(pairs, max_size=3),
        sequences=st.lists(st.none() | near_wrap, min_size=len(NAMES), max_size=len(NAMES)),
        networks=st.dictionaries(names, st.sampled_from(["192.168.0.0/16", "192.168.1.0/24"])),
        disorder=st.sampled_from([0.0, 0.3]),
        seed=st.integers(0, 999),
    )
    def build(self, mode, chords, sequences, networks, disorder, seed):
        nodes = tuple(
            Node(n, settings={"announce": [networks[n]]} if n in networks else {}, sequence=number)
            for n, number in zip(NAMES, sequences, strict=True)
        )
        links = tuple(itertools.starmap(Link, sorted({*RING, *chords})))
        channel = Channel(retries=0, duplicate=disorder, reorder=disorder, reorder_s=0.2)
        # Traffic from the outset, so that each later step meets routes in use.
        start_s = RFC_WAIT_S if mode["metric"] == "hops" else 2
        flows = tuple(Flow(source, "C", start_s, rate_bps=1000, size=64) for source in "AE")
        scenario = Scenario("machine", 1000, nodes, links, flows, settings=mode, channel=channel)
        self.network = Network(scenario, RunOptions(seed=seed))
        self.network.run_until(start_s + 1)

    @rule(pause_s=pauses | st.just(RFC_WAIT_S))
    def wait(self, pause_s):
        self.network.run_until(self.network.now + pause_s)

    @rule(events=st.integers(1, 20))
    def step(self, events):
        for _ in range(events):
            self.network.step()

    @rule(source=names, destination=destinations, pause_s=pauses)
    def send(self, source, destination, pause_s):
        self.network.send_packet(source, destination)
        self.wait(pause_s)

    @rule(source=names, destination=destinations, length_s=st.integers(1, 10))
    def flow(self, source, destination, length_s):
        now = self.network.now
        self.network.start_flow(Flow(source, destination, now, now + length_s, 1000, 64))

    @rule(pair=pairs, loss=st.tuples(losses, losses), pause_s=pauses)
    def change_link(self, pair, loss, pause_s):
        self.network.set_loss(*pair, loss)
        self.wait(pause_s)

    @rule(
        node=names,
        action=st.sampled_from(["restart", "stop", "start"]),
        keep_state=st.booleans(),
        pause_s=pauses,
    )
    def switch(self, node, action, keep_state, pause_s):
        self.network.apply(NodeEvent(self.network.now, node, action, keep_state))
        self.wait(pause_s)

    @rule(pair=pairs, back=st.booleans(), about=names)
    def advertise(self, pair, back, about):
        if self.network.nodes[pair[back]].router and pair[1] in self.network.world.near[pair[0]]:
            tell(self.network, pair[back], pair[not back], about)

    @rule(pair=pairs, back=st.booleans())
    def hear_from_the_radio(self, pair, back):
        if self.network.nodes[pair[back]].router:
            lose_neighbour(self.network, pair[back], pair[not back])

    @rule(node=names, alive=st.booleans())
    def change_uplink(self, node, alive):
        self.network.nodes[node].set_uplink(alive)

    @invariant()
    def the_checker_saw_nothing(self):
        violations = self.network.checker.violations
        assert not violations, violations[0].describe(self.network.seed)

    @invariant()
    def no_walk_loops(self):
        """From every node to every address, in case the checker's shortcuts miss something."""
        tables = {node.address: node.table for node in self.network.nodes.values() if node.router}
        for start, destination in itertools.product(tables, [*NAMES, OUTSIDE, "192.168.2.9"]):
            path, end = follow(tables, start, self.network.address_of(destination))
            assert end is not None, path


TestMesh = Mesh.TestCase
TestMesh.settings = settings(max_examples=60, stateful_step_count=25)
