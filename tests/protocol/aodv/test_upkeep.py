"""Routes in use: lifetimes, breaks, repair (RFC 3561 §6.11, §6.12), and better paths."""

from statistics import fmean

import pytest

from etxd.protocol.actions import InstallRoute, Refuse, RemoveRoute
from etxd.protocol.events import (
    LinkSuspected,
    NeighbourLost,
    Purpose,
    RouteChanged,
    SearchStarted,
)
from etxd.protocol.wire.messages import Check, Notice, Probe, RouteError, RouteRequest
from tests.protocol.mesh import Mesh, line

BYPASS = "S-A A-B B-D A-X X-Y Y-B"
TWO_WAYS = "S-A A-D S-B B-D"
MODES = [{}, {"behaviour": "paper"}, {"metric": "hops"}]


def flowing(links, **settings):
    mesh = Mesh(links, **settings).warm()
    mesh.flow("S", "D")
    return mesh.warm(6)


@pytest.mark.parametrize("settings", MODES)
def test_a_route_stays_while_it_carries_traffic_and_then_expires(settings):
    mesh = flowing(line("SABD"), **settings or {"route_timeout": 10})
    mesh.run(40)
    assert not [r for r in mesh.done(RemoveRoute) if r.destination.address == mesh.address["D"]]
    assert mesh.way("D", "S") == "D-B-A-S"
    mesh.flows.clear()
    mesh.run(15)
    assert mesh.route("S", "D") is mesh.route("A", "D") is None
    mesh.warm(10).run(180)
    assert mesh.stored("S", "D") is None
    assert not mesh.messages() and not mesh.messages(Check | Notice)


@pytest.mark.parametrize("settings", MODES)
def test_a_break_with_no_way_round_reaches_the_source(settings):
    mesh = flowing(line("SABCD"), **settings)
    mesh.set_loss("B-C", 1)
    mesh.run_until(lambda: mesh.route("S", "D") is None, 3.5 if settings else 16)
    errors = [s for s in mesh.messages(RouteError) if not s.message.no_delete]
    told = [
        (s.sender, s.receiver) for s in errors if mesh.address["D"] in dict(s.message.unreachable)
    ]
    assert told[:2] == [("B", "A"), ("A", "S")]


def test_an_error_counts_only_from_the_next_hop_and_raises_the_number_once():
    mesh = flowing("S-A A-D S-B", metric="hops")
    number = mesh.stored("S", "D")
    error = RouteError(unreachable=((mesh.address["D"], number),))
    mesh.inject("S", "B", error)
    assert mesh.way("S", "D") == "S-A-D"
    mesh.inject("S", "A", error)
    mesh.inject("S", "A", error)
    assert (mesh.route("S", "D"), mesh.stored("S", "D")) == (None, number + 1)


@pytest.mark.parametrize("settings", [{"local_repair": False}, *MODES[1:]])
def test_a_relay_that_cannot_route_a_packet_sends_an_error(settings):
    mesh = Mesh(line("SABD"), **settings).warm()
    mesh.call("A", "need_route", mesh.address["S"], mesh.address["D"])
    (error,) = mesh.messages()
    assert (error.message.unreachable, error.ttl) == (((mesh.address["D"], 0),), 1)
    assert mesh.done(Refuse) == [Refuse(mesh.address["D"], notify=False)]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("cut", "limit_s"), [("A-B", 0.7), ("A>B", 1.2), ("B>A", 1)])
def test_a_silent_cut_is_mended_near_the_break(seed, cut, limit_s):
    mesh = flowing(BYPASS, seed=seed)
    mesh.set_loss(cut, 1)
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-X-Y-B-D", limit_s)
    assert mesh.done(SearchStarted, "A")[0].purpose is Purpose.REPAIR
    assert not mesh.done(RemoveRoute, "S")


def test_a_repair_that_lengthens_the_route_sends_the_n_flag():
    mesh = flowing(BYPASS, metric="hops", local_repair=True)
    mesh.set_loss("A-B", 1)
    mesh.run(4)
    (error,) = [s for s in mesh.messages(RouteError, "A") if s.message.no_delete]
    assert (error.receiver, error.message.unreachable[0][0]) == ("S", mesh.address["D"])
    assert mesh.way("S", "D") == "S-A-X-Y-B-D"
    assert not mesh.done(SearchStarted, "S")


def test_a_flow_leaves_a_link_that_worsens_within_3_s_on_average():
    def left_in_s(mesh):
        relay = mesh.path("S", "D")[1]
        mesh.set_loss(f"{relay}-D", 0.4)
        return mesh.run_until(lambda: mesh.path("S", "D")[1] != relay, 10)

    assert fmean(left_in_s(flowing(TWO_WAYS, seed=seed)) for seed in range(20)) < 3


def test_a_flow_returns_to_a_healed_path_in_one_step():
    mesh = flowing(BYPASS)
    mesh.set_loss("A-B", 1)
    mesh.warm(60).set_loss("A-B", 0)
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-B-D", 30)
    changes = mesh.done((InstallRoute, RemoveRoute), "A")
    to_d = [change for change in changes if change.destination.address == mesh.address["D"]]
    assert [type(change) for change in to_d] == [InstallRoute]


@pytest.mark.parametrize("seed", range(3))
def test_steady_loss_makes_no_break_and_few_changes(seed):
    mesh = Mesh(TWO_WAYS, loss=dict.fromkeys(TWO_WAYS.split(), 0.3), seed=seed).warm(60)
    mesh.flow("S", "D")
    mesh.warm(5).run(300)
    assert not mesh.done((NeighbourLost, LinkSuspected))
    assert len(mesh.done(RouteChanged, "S")) <= 5


def test_a_lost_broadcast_does_not_displace_the_path_in_use():
    mesh = flowing(BYPASS)
    mesh.flow("D", "S")
    mesh.warm(3)
    mesh.drop = lambda s: s.sender in "AB" and s.receiver is None and s.message.NAME == "RREQ"
    mesh.run(60)
    assert mesh.messages(RouteRequest)
    assert not mesh.done(RouteChanged, "A") and not mesh.done(RouteChanged, "B")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("fill_s", [1.2, 4])
def test_a_queue_that_fills_is_no_break(fill_s, seed):
    """The quicker one may hold every answer for as long as it takes to suspect a cut."""
    mesh = flowing(TWO_WAYS, seed=seed)
    way = mesh.path("S", "D")
    for tenths in range(1, 13):
        mesh.delay["S", way[1]] = tenths / 10
        mesh.run(fill_s / 12)
    assert mesh.gap_s("S", "D", 20) == 0 and not mesh.done(NeighbourLost)
    if fill_s == 4:
        assert not mesh.done(LinkSuspected) and mesh.path("S", "D") == way


def test_the_papers_behaviour_finds_a_route_once_and_leaves_it():
    mesh = flowing(TWO_WAYS, behaviour="paper")
    mesh.run(60)
    assert {sent.message.NAME for sent in mesh.sent} == {"LPP"}


def test_a_search_for_a_relay_moves_no_route_that_leads_through_it():
    mesh = flowing("S-A A-D D-X X-Y Y-Z Z-S")
    mesh.flow("D", "A")
    mesh.run(10)
    assert not mesh.done(RouteChanged, "S")


def test_a_single_packet_costs_a_single_flood():
    mesh = Mesh(line("SAD")).warm()
    for _ in range(2):  # trapped, then released
        mesh.send("S", "D")
        mesh.run(0.5)
    mesh.run(20)
    assert len(mesh.done(SearchStarted)) == 1


def test_a_renewal_floods_only_where_a_cheaper_path_could_lie():
    mesh = flowing("S-A A-B B-D S-P P-Q Q-R R-T T-U").warm(30)
    mesh.run(60)
    assert len(mesh.done(SearchStarted, "S")) >= 2
    assert mesh.way("S", "D") == "S-A-B-D"
    assert not {sent.sender for sent in mesh.messages(RouteRequest)} & set("QRTU")


def test_a_renewal_finds_a_cheaper_path_of_more_hops():
    mesh = Mesh("S-A A-D S-P P-Q Q-R R-D", loss={"S-A": 0.5, "A-D": 0.5, "Q-R": 1}).warm(60)
    mesh.flow("S", "D")
    mesh.warm(40).set_loss("Q-R", 0)
    assert mesh.way("S", "D") == "S-A-D"
    mesh.run_until(lambda: mesh.way("S", "D") == "S-P-Q-R-D", 30)


def test_the_watch_ends_with_the_flow():
    mesh = flowing(line("SAD"))
    mesh.run(5)
    assert mesh.messages(Notice) and mesh.messages(Check)
    mesh.flows.clear()
    mesh.warm(25).run(30)
    assert {sent.message.NAME for sent in mesh.sent} == {"LPP"}


@pytest.mark.parametrize(
    ("lost_in_ten", "retried", "behaviour", "way"),
    [
        (5, True, "default", "S-A-D"),
        (4, True, "default", "S-D"),
        (4, False, "default", "S-A-D"),
        (2, False, "default", "S-D"),
        (4, False, "paper", "S-D"),
    ],
)
def test_near_a_tie_the_path_that_loses_fewer_frames_wins(lost_in_ten, retried, behaviour, way):
    """One link that loses probes one way, beside two clean ones."""
    mesh = Mesh("S-D S-A A-D", behaviour=behaviour, destination_only=True).equip(retries=retried)
    receive, lost = mesh.routers["D"].receive, (1, 3, 5, 7, 9)[:lost_in_ten]

    def lossy(now, data, **details):
        from_s = details["source"] == mesh.address["S"]
        if not (from_s and data[0] == Probe.TYPE and data[1] % 10 in lost):
            receive(now, data, **details)

    mesh.routers["D"].receive = lossy
    mesh.warm(120).send("S", "D")
    mesh.run(1)
    assert mesh.way("S", "D") == way


@pytest.mark.parametrize(
    ("new_link", "way"), [("S-D", "S-D"), ("A-D", "S-A-D"), ("S-E", "S-E-D"), ("A-E", "S-A-E-D")]
)
def test_a_flow_takes_a_shortcut_as_soon_as_probes_show_it(new_link, way):
    mesh = Mesh(f"{line('SABCED')} {new_link}", renewal_interval=300)
    mesh.set_loss(new_link, 1)
    mesh.warm().flow("S", "D")
    mesh.warm(200).set_loss(new_link, 0)
    mesh.run_until(lambda: mesh.way("S", "D") == way, 15)
    assert all(each.ttl <= 2 for each in mesh.messages(RouteRequest))


def test_a_shortcut_that_turns_out_to_be_none_is_sought_ever_more_seldom():
    mesh = Mesh("S-A A-B B-C C-D S-X X-D").warm()
    mesh.drop = lambda sent: sent.sender == "X" and isinstance(sent.message, RouteRequest)
    mesh.flow("S", "D")
    mesh.warm(60).run(60)
    assert 1 <= sum(each.ttl == 2 for each in mesh.done(SearchStarted, "S")) <= 4
