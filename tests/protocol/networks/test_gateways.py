"""Announced networks. The mesh checks for a loop after every change of route."""

from math import inf

import pytest

from etxd.protocol.actions import InstallRoute
from etxd.protocol.addresses import Prefix
from etxd.protocol.events import GatewayChosen
from etxd.protocol.wire.messages import Notice, Probe, RouteRequest
from tests.protocol.mesh import Mesh, line

DEFAULT, LAN, ROOM = map(Prefix.parse, ("0.0.0.0/0", "192.168.0.0/16", "192.168.5.0/24"))
OUTSIDE, IN_ROOM = "198.51.100.1", "192.168.5.9"


def gateways(links, announced, **settings):
    each = {name: {"announce": (prefix,)} for name, prefix in announced.items()}
    return Mesh(links, each=each, **{"accept_default_route": True} | settings).warm(30)


@pytest.mark.parametrize("metric", ["etx", "hops"])
def test_each_node_uses_its_nearest_gateway_without_a_search(metric):
    mesh = gateways(line("GABCDH"), {"G": DEFAULT, "H": DEFAULT}, metric=metric)
    for host in range(1000):
        mesh.send("A", mesh.resolve(OUTSIDE) + host)
    assert (mesh.way("A", OUTSIDE), mesh.way("D", OUTSIDE)) == ("A-G", "D-H")
    assert not mesh.messages(RouteRequest)


def test_a_reply_from_outside_makes_the_gateway_search():
    mesh = gateways(line("GAS"), {"G": DEFAULT})
    mesh.call("G", "need_route", mesh.resolve(OUTSIDE), mesh.address["S"])
    mesh.run(0.2)
    assert mesh.way("G", "S") == "G-A-S"


def test_the_longest_prefix_wins():
    mesh = gateways(line("GSABH"), {"G": LAN, "H": ROOM}, behaviour="paper")
    assert (mesh.way("S", IN_ROOM), mesh.way("S", "192.168.6.1")) == ("S-A-B-H", "S-G")


def test_a_lost_prefix_is_refused_before_a_shorter_one_takes_over():
    mesh = gateways(line("GSABH"), {"G": LAN, "H": ROOM}, behaviour="paper")
    mesh.attach("H")
    mesh.run(1)
    assert InstallRoute(ROOM, None) in mesh.done(InstallRoute, "B")
    mesh.run_until(lambda: mesh.way("B", IN_ROOM) == "B-A-S-G", 14)


@pytest.mark.parametrize(
    ("prefix", "settings", "local", "taken"),
    [
        ("192.168.5.0/24", {}, [], True),
        ("192.168.5.0/24", {}, [LAN], False),
        ("0.0.0.0/0", {}, [], False),
        ("0.0.0.0/0", {"accept_default_route": True}, [LAN], True),
        ("198.51.100.0/24", {}, [], False),
        ("198.51.100.0/24", {"accept": (Prefix.parse("198.51.0.0/16"),)}, [], True),
        ("10.0.4.0/24", {}, [], True),
        ("10.0.0.0/8", {}, [], True),
        ("10.0.0.0/16", {}, [], False),
        ("10.0.4.0/24", {"behaviour": "paper"}, [], False),
        ("10.0.0.0/8", {"behaviour": "paper"}, [], False),
        ("224.0.0.0/4", {"accept": (DEFAULT,)}, [], False),
    ],
)
def test_only_allowed_prefixes_are_taken(prefix, settings, local, taken):
    mesh = Mesh("G-S", each={"G": {"announce": (Prefix.parse(prefix),)}, "S": settings})
    mesh.call("S", "set_attached", [], local)
    mesh.run(15)
    assert list(mesh.tables["S"]) == [Prefix.parse(prefix)] * taken


@pytest.mark.parametrize("busy", [True, False])
@pytest.mark.parametrize("fault", ["power", "uplink"])
def test_clients_move_within_10_s_to_a_gateway_with_a_lower_number(fault, busy):
    mesh = gateways(line("GSABCH"), {"G": DEFAULT, "H": DEFAULT})
    mesh.start("G", sequence=5000)
    if busy:
        mesh.flow("S", OUTSIDE)
    mesh.run(20)
    assert mesh.way("S", OUTSIDE) == "S-G"
    if fault == "power":
        mesh.stop("G")
    else:
        mesh.attach("G")
    mesh.run_until(lambda: mesh.way("S", OUTSIDE) == "S-A-B-C-H", 10)


def test_clients_return_to_a_clearly_better_gateway_that_lost_its_state():
    mesh = gateways(line("GSABCH"), {"G": DEFAULT, "H": DEFAULT})
    mesh.stop("G")
    mesh.run(15)
    mesh.start("G", state=False)
    mesh.run_until(lambda: mesh.way("S", OUTSIDE) == "S-G", 10)


def test_a_client_seldom_leaves_one_of_two_nearly_equal_gateways():
    links, changes = line("GASBH"), 0
    loss = dict.fromkeys(links.split(), 0.2)
    for seed in range(3):
        mesh = gateways(links, {"G": DEFAULT, "H": DEFAULT}, loss=loss, seed=seed).warm(30)
        mesh.run(400)
        assert mesh.path("S", OUTSIDE)[-1] in "GH"
        changes += len(mesh.done(GatewayChosen, "S"))
    assert changes <= 1  # by chance one path does look clearly better, about once in two hours


@pytest.mark.parametrize(("interval_s", "life_s"), [(0.3, 6.9), (1, 11.5), (3, 34.5)])
def test_an_advert_lapses_on_time_however_seldom_its_hearer_probes(interval_s, life_s):
    each = {"G": {"announce": (DEFAULT,), "probe_interval": interval_s}, "A": {"probe_interval": 3}}
    mesh = Mesh("G-A", each=each, accept_default_route=True).warm(40)
    heard_at = inf
    mesh.flow("A", OUTSIDE, packets=1)
    mesh.drop = lambda sent: (
        sent.sender == "G" and sent.message.NAME != "CHECK" and mesh.now > heard_at
    )
    mesh.run_until(lambda: mesh.messages(Probe, "G"), 4)
    heard_at = mesh.messages(Probe, "G")[-1].at
    assert mesh.way("A", OUTSIDE) == "A-G"
    mesh.run(heard_at + life_s + 0.01 - mesh.now)
    assert mesh.way("A", OUTSIDE) == "A"


def test_a_gateway_is_kept_while_its_broadcasts_are_lost_and_unicast_passes():
    mesh = gateways("G-A", {"G": DEFAULT})
    mesh.flow("A", OUTSIDE)
    mesh.drop = lambda sent: sent.sender == "G" and sent.receiver is None
    assert mesh.gap_s("A", OUTSIDE, 15, end="G") == 0


@pytest.mark.parametrize("interval_s", [0.3, 1])
def test_an_advert_from_before_a_relays_restart_is_not_taken(interval_s):
    mesh = gateways(line("GAB"), {"G": DEFAULT}, probe_interval=interval_s)
    mesh.run(2 * interval_s)
    held_up = mesh.messages(Probe, "A")[-1].message.extensions
    mesh.stop("G")
    mesh.start("A")
    mesh.drop = lambda sent: isinstance(sent.message, Notice) and sent.sender == "A"
    mesh.run(1.45)
    mesh.inject("B", "A", Notice(extensions=held_up), unicast=False)
    ways = set()
    for _ in range(1600):
        mesh.run(0.01)
        ways.add(mesh.way("B", OUTSIDE))
    assert ways == {"B"}
