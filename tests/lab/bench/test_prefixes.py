"""The trials of many LANs: their networks, and their judges beside a real router."""

import ipaddress
import math
from dataclasses import replace

import pytest

from etxlab.bench import prefixes
from etxlab.bench.reach import Sweep, wait_until_routed
from etxlab.bench.trial import CONTENDERS, SIM, Conditions, Heat, stream
from etxlab.scenarios.generate import grid, line
from etxlab.scenarios.model import Node
from tests.lab.networks import PATIENCE_S


def heat(name, **more):
    return Heat("test", next(c for c in CONTENDERS if c.name == name), 1, Conditions(), **more)


@pytest.mark.parametrize("family", [4, 6])
def test_lans_are_distinct_evenly_spread_and_cannot_be_joined(family):
    mesh = prefixes.with_lans(grid(5, 5), 1000, family)
    assert len({lan for node in mesh.nodes for lan in node.lans}) == 1000
    assert {len(list(ipaddress.collapse_addresses(node.lans))) for node in mesh.nodes} == {40}
    flow = prefixes.between_lans(mesh, stream("24", "0", 0))
    assert mesh.flow_ends(flow) == {"0"}
    assert mesh.owners(ipaddress.ip_address(flow.source_address)) == {"24"}


def test_the_simulated_idle_span_leaves_out_the_questions_that_follow_it():
    values = prefixes.idle_simulated(3, 2, heat("etxd", medium=SIM))
    assert values["reached_percent"] == 100
    assert values["bytes: LPP"] > 0
    assert "bytes: RREP" not in values


def test_a_takeover_is_timed_from_the_owners_death_to_the_covering_prefix():
    assert 1 < prefixes.takeover(2, 2, heat("etxd", medium=SIM))["takeover_s"] <= 30


@pytest.mark.kernel
def test_only_lans_that_have_a_path_count_as_known_or_reached():
    mesh = prefixes.with_lans(replace(line(2), nodes=(*line(2).nodes, Node("island"))), 9)
    _, near, island = (node.lans for node in mesh.nodes)
    with heat("babeld-1s").play(mesh) as session:
        source, clock = session.network.nodes["0"], session.clock
        assert wait_until_routed(session, source, near, PATIENCE_S) < math.inf
        assert wait_until_routed(session, source, [*island, *near], clock.now_s + 0.3) == math.inf
        with Sweep(session, "0", {"1": near}) as sweep:
            assert max(sweep.run(PATIENCE_S)) <= clock.now_s
        with Sweep(session, "0", {"island": island}) as sweep:
            assert sweep.run(clock.now_s + 0.5) == [math.inf] * 3


@pytest.mark.kernel
@pytest.mark.parametrize("router", ["etxd", "babeld-1s"])
def test_a_lan_that_comes_and_goes_is_seen_to(router):
    with heat(router).play(prefixes.with_lans(line(2), 2)) as session:
        added_s, withdrawn_s = prefixes.add_and_withdraw(session, "0", "1")
    assert 0 < added_s < math.inf
    assert 0 < withdrawn_s < math.inf
