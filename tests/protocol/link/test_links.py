"""Probes, and what is measured from them."""

import itertools
from statistics import median

import pytest

from etxd.protocol.addresses import Interface, Prefix
from etxd.protocol.events import NeighbourLost, OtherBehaviourHeard, OtherMetricHeard
from etxd.protocol.link.window import CALM_STRETCH
from etxd.protocol.wire.messages import Check, Probe
from tests.protocol.mesh import MESH, Mesh

PEER = "10.0.7.7"


def probe_from_peer(mesh, probe_id, count=10):
    probe = Probe(
        probe_id=probe_id,
        originator=mesh.resolve(PEER),
        originator_sequence=0,
        neighbours=((mesh.address["A"], count),),
    )
    mesh.inject("A", PEER, probe, ttl=1, unicast=False)


def probe_gaps(mesh, name):
    return [b.at - a.at for a, b in itertools.pairwise(mesh.messages(Probe, name))]


def test_probes_come_every_second_with_jitter_until_the_mesh_has_been_still_for_a_while():
    mesh = Mesh("A-B A-C").warm(12)
    mesh.run(20)
    assert 0.9 <= min(probe_gaps(mesh, "A")) < max(probe_gaps(mesh, "A")) <= 1.1
    mesh.warm(20).run(300)
    assert 1.8 <= min(probe_gaps(mesh, "A")) < 1.84 and 2.16 < max(probe_gaps(mesh, "A")) <= 2.2


@pytest.mark.parametrize("news", ["a stranger", "a cut"])
def test_news_makes_probes_quick_again_for_a_while(news):
    mesh = Mesh("A-B A-C")
    mesh.set_loss("A-C", news == "a stranger")
    mesh.warm(60).flow("A", "C")
    mesh.run(3)
    mesh.set_loss("A-C", news == "a cut")
    mesh.warm(10).run(20)
    assert max(probe_gaps(mesh, "A")) <= 1.1
    mesh.warm(60).run(20)
    assert min(probe_gaps(mesh, "A")) >= 1.8


def test_an_idle_node_sends_only_plain_probes():
    mesh = Mesh("A-B A-C").warm(50)
    mesh.run(600)
    sent = [each for each in mesh.sent if each.sender == "A"]
    # Each tells the interval, every second the node's features, and a few compare clocks.
    plain = [e for e in sent if len(e.data) == 17 + 5 * 2 + 9 * (e.message.probe_id % 2 == 0)]
    assert len(plain) > 0.95 * len(sent)
    assert sent[0].message.neighbours == ((mesh.address["B"], 10), (mesh.address["C"], 10))
    ids = [each.message.probe_id for each in sent]
    assert all((b - a) % 256 == 1 for a, b in itertools.pairwise(ids)) and 255 in ids


def test_a_new_link_is_usable_within_a_second_and_then_earns_its_cost():
    mesh = Mesh("A-B")
    mesh.run(0.5)
    assert 1.2 < mesh.neighbour("A", "B").etx < 6
    mesh.run(10)
    assert mesh.neighbour("A", "B").etx == 1


def test_each_direction_is_measured():
    mesh = Mesh("A-B", loss={"A>B": 0.4}).warm(120)
    view = mesh.neighbour("A", "B")
    assert view.reverse_delivery == 1
    assert view.forward_delivery == pytest.approx(0.6, abs=0.15)
    assert view.etx == pytest.approx(1 / view.forward_delivery, rel=0.05)


@pytest.mark.parametrize("modulus", [12, 256])
@pytest.mark.parametrize(("lost", "etx"), [((), 1.25), ((0, 5), 1.5625)])
def test_the_papers_window_counts_ten_probes_whichever_way_ids_wrap(modulus, lost, etx):
    mesh = Mesh("A-B", behaviour="paper")
    for n in range(240, 280):
        if n % 10 not in lost:
            probe_from_peer(mesh, n % modulus, count=8)
        mesh.run(1)
    assert mesh.neighbour("A", PEER).etx == etx


def test_a_duplicated_probe_counts_once():
    mesh = Mesh("A-B", behaviour="paper")
    for n in range(0, 40, 2):
        probe_from_peer(mesh, n)
        probe_from_peer(mesh, n)
        mesh.run(2)
    assert mesh.neighbour("A", PEER).reverse_delivery == 0.5


@pytest.mark.parametrize("loss", [0.05, 0.25, 0.55])
def test_both_ends_agree_on_a_direction_more_finely_than_a_probes_tenths(loss):
    mesh = Mesh("A-B")
    mesh.set_loss("A>B", loss)
    mesh.run(120)
    errors = []
    for _ in range(50):
        mesh.run(4)
        ends = mesh.neighbour("A", "B"), mesh.neighbour("B", "A")
        errors.append(abs(ends[0].forward_delivery - ends[1].reverse_delivery))
    assert median(errors) < 0.025


def test_a_clear_change_shows_long_before_the_history_has_passed():
    mesh = Mesh("A-B").warm(70)
    mesh.set_loss("A-B", 0.6)
    mesh.run_until(lambda: mesh.neighbour("A", "B").etx > 3, 20 * CALM_STRETCH)


def test_an_idle_link_that_dies_is_lost_and_heals_in_seconds():
    mesh = Mesh("A-B").warm()
    mesh.set_loss("A-B", 1)
    mesh.run_until(lambda: mesh.neighbour("A", "B").state == "suspect", 8)
    mesh.run_until(lambda: mesh.neighbour("A", "B").etx is None, 5)
    mesh.run(20)
    mesh.set_loss("A-B", 0)
    mesh.run_until(lambda: (mesh.neighbour("A", "B").etx or 9) < 1.3, 12)


def test_a_link_in_use_whose_broadcasts_are_jammed_is_kept_while_unicast_passes():
    mesh = Mesh("A-B").warm()
    mesh.flow("A", "B")
    mesh.flow("B", "A")
    mesh.run(3)
    mesh.drop = lambda sent: sent.receiver is None
    mesh.run(30)
    assert mesh.messages(Check)
    assert not mesh.done(NeighbourLost)


def test_a_jammed_link_is_kept_although_its_answers_wait_in_a_queue():
    mesh = Mesh("A-B").warm()
    mesh.flow("A", "B")
    mesh.flow("B", "A")
    mesh.run(3)
    mesh.drop = lambda sent: sent.receiver is None
    mesh.delay["A", "B"] = mesh.delay["B", "A"] = 0.5
    mesh.run(30)
    assert not mesh.done(NeighbourLost)


def test_neighbours_may_probe_at_different_intervals():
    mesh = Mesh("A-B", each={"A": {"probe_interval": 5}}).warm(120)
    assert mesh.neighbour("A", "B").etx == mesh.neighbour("B", "A").etx == 1


def test_probes_are_padded_for_each_interface():
    mesh = Mesh("A-B")
    mesh.call("A", "set_interfaces", [Interface("mesh0", mesh.address["A"], MESH.last, None, 1400)])
    mesh.warm().run(2)
    assert {len(sent.data) for sent in mesh.messages(Probe, "A")} == {1400}
    assert mesh.neighbour("B", "A").etx == 1


def test_a_neighbour_with_another_metric_is_named_once_and_not_used():
    mesh = Mesh("A-B", each={"B": {"metric": "hops"}})
    mesh.run(40)
    assert mesh.done(OtherMetricHeard, "A") == [
        OtherMetricHeard(mesh.link("A", "B"), "hops", "etx")
    ]
    assert mesh.done(OtherMetricHeard, "B") == [
        OtherMetricHeard(mesh.link("B", "A"), "etx", "hops")
    ]
    assert mesh.neighbour("A", "B") is mesh.neighbour("B", "A") is None


def test_a_neighbour_with_another_behaviour_is_named_once_and_not_used():
    mesh = Mesh("A-B", each={"B": {"behaviour": "paper"}})
    mesh.flow("A", "B")
    mesh.run(40)
    for name, other, theirs, ours in (
        ("A", "B", "paper", "default"),
        ("B", "A", "default", "paper"),
    ):
        heard = OtherBehaviourHeard(mesh.link(name, other), theirs, ours)
        assert mesh.done(OtherBehaviourHeard, name) == [heard]
        assert mesh.neighbour(name, other) is None


@pytest.mark.parametrize("settings", [{}, {"behaviour": "paper"}, {"metric": "ett"}])
@pytest.mark.parametrize("seed", range(3))
def test_interfaces_may_be_replaced_in_any_order_under_traffic(seed, settings):
    each = {"D": {"announce": (Prefix.parse("0.0.0.0/0"), Prefix.parse("192.168.1.0/24"))}}
    links = "S-A S-B@eth0 A-D@eth1 B-D S-C C-D"
    mesh = Mesh(links, seed=seed, each=each, accept_default_route=True, **settings).warm()
    for to in ("D", "192.168.1.9", "192.0.2.9"):
        mesh.flow("S", to)
    for _ in range(30):
        name = mesh.random.choice("SD")
        ports = [*mesh.interfaces(name), Interface("new", mesh.address[name], MESH.last)]
        mesh.call(name, "set_interfaces", mesh.random.sample(ports, mesh.random.randrange(4)))
        mesh.run(mesh.random.choice((0, 0.1, 2)))
    for name in "SD":
        mesh.call(name, "set_interfaces", mesh.interfaces(name))
    mesh.run_until(lambda: mesh.path("S", "192.168.1.9")[-1] == "D", 30)
