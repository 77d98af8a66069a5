"""Route discovery: the paper's figures, and RFC 3561 §6.3–6.8."""

import itertools

import pytest

from etxd.protocol.actions import InstallRoute, Refuse, Release, Send
from etxd.protocol.events import Blacklisted, OfferJudged, Replied, TraceFinished, Verdict
from etxd.protocol.numbers import UNIT
from etxd.protocol.wire.messages import Ack, Probe, RouteReply, RouteRequest
from tests.protocol.mesh import FIG1, Mesh, line

ONE_FLOOD = {"expanding_ring": False, "destination_only": True}
NOBODY = "10.0.9.9"


def steps(mesh):
    return [(s.message.NAME, s.sender, s.receiver) for s in mesh.messages()]


def lossy_fig1(**settings):
    """A–C loses every other probe and nothing else, so the figure's order is certain."""
    mesh = Mesh(FIG1, **settings)
    for name, other in ("AC", "CA"):
        mesh.routers[name].receive = _without_odd_probes(mesh, name, other)
    return mesh.warm()


def _without_odd_probes(mesh, name, other):
    receive = mesh.routers[name].receive

    def filtered(now, data, **details):
        if not (details["source"] == mesh.address[other] and data[0] == Probe.TYPE and data[1] % 2):
            receive(now, data, **details)

    return filtered


def test_figure_2_hop_count_takes_the_lossy_link():
    mesh = Mesh(FIG1, metric="hops", **ONE_FLOOD).warm()
    mesh.send("S", "D")
    mesh.run(0.5)
    order = steps(mesh)
    assert order[:2] == [("RREQ", "S", None), ("RREQ", "A", None)]
    assert sorted(s for s in order if s[0] == "RREQ") == [("RREQ", n, None) for n in "ABCS"]
    assert [s[1:] for s in order if s[0] == "RREP"] == [("D", "C"), ("C", "A"), ("A", "S")]
    assert mesh.way("S", "D") == "S-A-C-D"
    assert all(sent.message.etx is None for sent in mesh.messages())


def test_figure_4_a_better_duplicate_is_processed_again():
    mesh = lossy_fig1(behaviour="paper", **ONE_FLOOD)
    mesh.delay["B", "C"] = 0.02  # so C has passed on A's copy before B's comes
    mesh.delay["D", "C"] = 0.05  # and B's has come before the reply does, as in the figure
    mesh.send("S", "D")
    mesh.run(0.5)
    requests = [(s.sender, s.message.hop_count, s.message.etx) for s in mesh.messages(RouteRequest)]
    assert requests[:2] == [("S", 0, 0), ("A", 1, UNIT)]
    assert sorted(requests[2:4]) == [("B", 2, 2 * UNIT), ("C", 2, 5 * UNIT)]
    assert requests[4:] == [("C", 3, 3 * UNIT)]
    replies = [(s.sender, s.receiver, s.message.etx) for s in mesh.messages(RouteReply)]
    assert list(dict.fromkeys(replies)) == [
        ("D", "C", 0),
        ("C", "B", UNIT),
        ("B", "A", 2 * UNIT),
        ("A", "S", 3 * UNIT),
    ]
    assert mesh.way("S", "D") == "S-A-B-C-D"
    better = next(e for e in mesh.done(OfferJudged, "C") if e.verdict is Verdict.BETTER)
    assert (
        better.describe(mesh.name.get)
        == "accepts the request from B: ETX 3.0 beats 5.0 by way of A"
    )


def test_data_goes_on_the_first_reply_and_moves_to_a_better_one():
    mesh = lossy_fig1(behaviour="paper", **ONE_FLOOD)
    mesh.delay["A", "B"] = 0.2
    mesh.send("S", "D")
    mesh.run(0.1)
    assert mesh.done(Release, "S")
    assert mesh.way("S", "D") == "S-A-C-D"
    mesh.run(0.5)
    assert mesh.way("S", "D") == "S-A-B-C-D"
    assert mesh.route("S", "D").etx == 4


def test_by_default_the_best_copy_comes_first():
    mesh = lossy_fig1()
    mesh.send("S", "D")
    mesh.run(0.3)
    assert mesh.way("S", "D") == "S-A-B-C-D"
    assert len(mesh.done(Replied)) == 1


def test_fewer_hops_break_a_tie():
    mesh = Mesh("S-A A-X S-B B-X X-D", behaviour="paper", **ONE_FLOOD).warm()
    ask = {"request_id": 1, "destination_sequence": 0, "originator_sequence": 9, "etx": 3 * UNIT}
    ask |= {"destination": mesh.address["D"], "originator": mesh.address["S"]}
    mesh.inject("X", "A", RouteRequest(hop_count=3, **ask))
    mesh.inject("X", "B", RouteRequest(hop_count=1, **ask))
    mesh.inject("X", "A", RouteRequest(hop_count=3, **ask))
    verdicts = [event.verdict for event in mesh.done(OfferJudged, "X")]
    assert verdicts == [Verdict.FIRST, Verdict.SHORTER, Verdict.NOT_BETTER]


def test_the_kernel_has_the_route_before_the_message_leaves():
    mesh = Mesh(line("SAD")).warm()
    mesh.send("S", "D")
    mesh.run(0.1)
    kinds = [
        type(action)
        for action in mesh.done((InstallRoute, Send), "A")
        if isinstance(action, InstallRoute) or action.data[0] in (1, 2)
    ]
    assert kinds == [InstallRoute, Send, InstallRoute, Send]


def test_the_ring_expands_then_backs_off_then_gives_up():
    mesh = Mesh("S-A", metric="hops").warm()
    mesh.send("S", NOBODY)
    mesh.run(25)
    tries = mesh.messages(RouteRequest, "S")
    assert [sent.ttl for sent in tries] == [1, 3, 5, 7, 35, 35, 35]
    waits = [b.at - a.at for a, b in itertools.pairwise(tries)]
    assert waits == pytest.approx([0.24, 0.4, 0.56, 0.72, 2.8, 5.6])
    assert len({sent.message.request_id for sent in tries}) == 7
    assert all(sent.message.unknown_sequence for sent in tries)
    assert mesh.done(Refuse, "S") == [Refuse(mesh.resolve(NOBODY), notify=True)]


def test_a_known_destination_is_asked_for_a_newer_number_from_its_last_distance():
    mesh = Mesh(line("SABCD"), metric="hops", destination_only=True).warm()
    mesh.send("S", "D")
    mesh.run(1.5)
    number = mesh.stored("S", "D")
    mesh.run_until(lambda: mesh.route("S", "D") is None, 15)
    mesh.forget().send("S", "D")
    mesh.run(0.5)
    first = mesh.messages(RouteRequest, "S")[0]
    assert (first.ttl, first.message.unknown_sequence) == (6, False)
    assert first.message.destination_sequence == number + 1 == mesh.routers["D"].sequence


def test_a_destination_takes_any_greater_number_that_is_asked_for():
    mesh = Mesh("S-D", metric="hops").warm()
    request = RouteRequest(
        request_id=1,
        destination=mesh.address["D"],
        destination_sequence=7,
        originator=mesh.address["S"],
        originator_sequence=3,
    )
    mesh.inject("D", "S", request)
    mesh.run(0.01)
    assert mesh.messages(RouteReply)[0].message.destination_sequence == 7


@pytest.mark.parametrize("settings", [{"metric": "hops"}, {"behaviour": "paper"}])
@pytest.mark.parametrize("gratuitous", [True, False])
def test_a_relay_replies_and_may_tell_the_destination(settings, gratuitous):
    settings = settings | {"expanding_ring": False, "gratuitous_replies": gratuitous}
    mesh = Mesh("S-A T-A A-B B-D", **settings).warm()
    mesh.send("S", "D")
    mesh.run(0.5)
    mesh.forget().send("T", "D")
    mesh.run(0.5)
    assert [event.intermediate for event in mesh.done(Replied, "A")] == [True]
    assert [sent.sender for sent in mesh.messages(RouteRequest)] == ["T"]
    assert mesh.way("T", "D") == "T-A-B-D"
    assert mesh.way("D", "T") == ("D-B-A-T" if gratuitous else "D")


@pytest.mark.parametrize("settings", [{}, {"metric": "hops", **ONE_FLOOD}])
def test_with_the_d_flag_a_second_source_gets_the_destinations_reply(settings):
    mesh = Mesh("S-A T-A A-B B-D", **settings).warm()
    mesh.flow("S", "D")
    mesh.run(30)
    mesh.forget().send("T", "D")
    mesh.run(0.3)
    assert not any(event.intermediate for event in mesh.done(Replied))
    assert mesh.way("T", "D") == "T-A-B-D"


def test_a_one_way_link_is_blacklisted_and_the_next_try_goes_round():
    mesh = Mesh("S-D S-A A-B B-D", loss={"D>S": 1}, metric="hops", **ONE_FLOOD).warm()
    mesh.send("S", "D")
    mesh.run(4)
    assert mesh.messages(RouteReply, "D")[0].message.ack_required
    assert mesh.done(Blacklisted) == [Blacklisted(mesh.link("D", "S"))]
    assert mesh.way("S", "D") == "S-A-B-D"
    assert [sent.receiver for sent in mesh.messages(Ack)] == ["D", "B", "A"]


@pytest.mark.parametrize("behaviour", ["default", "paper"])
def test_a_one_way_link_carries_no_route_with_etx(behaviour):
    mesh = Mesh("S-D S-A A-D", loss={"D>S": 1}, behaviour=behaviour).warm()
    mesh.send("S", "D")
    mesh.run(1)
    assert (mesh.way("S", "D"), mesh.way("D", "S")) == ("S-A-D", "D-A-S")
    assert mesh.neighbour("D", "S").etx is None


def test_on_a_lossy_link_a_lost_reply_is_sent_again_and_handled_once():
    mesh = Mesh(line("SAD"), loss={"A-D": 0.3}).warm(40)
    mesh.set_loss("A-D", 0)
    losses = iter([True, True])
    mesh.drop = lambda s: s.sender == "A" and isinstance(s.message, Ack) and next(losses, False)
    mesh.send("S", "D")
    mesh.run(0.5)
    assert len(mesh.messages(RouteReply, "D")) > 1
    assert len(mesh.messages(RouteReply, "A")) == 1


def test_no_packet_leaves_on_a_poor_link_while_a_good_path_is_a_little_slower():
    mesh = Mesh("S-D S-A A-B B-D", loss={"S-D": 0.6}).warm(60)
    mesh.set_loss("S-D", 0)  # so that its copy is sure to come first
    mesh.delay["A", "B"] = 0.04
    mesh.send("S", "D")
    mesh.run(1)
    assert [each.next_hop for each in mesh.done(InstallRoute, "S")] == [mesh.link("S", "A")]


def test_a_node_with_nobody_to_tell_does_not_rebroadcast():
    mesh = Mesh("S-A A-D A-L").warm()
    mesh.send("S", "D")
    mesh.run(0.5)
    assert [sent.sender for sent in mesh.messages(RouteRequest)] == ["S", "A"]


def test_routes_cross_between_interfaces():
    mesh = Mesh("S-A A-B@eth0 B-D@radio1").warm()
    mesh.send("S", "D")
    mesh.run(0.2)
    assert [mesh.route(n, "D").next_hop.interface for n in "SAB"] == ["mesh0", "eth0", "radio1"]


def test_trace_names_each_hop_with_its_etx():
    mesh = Mesh(line("SABD")).warm()
    mesh.call("S", "trace", mesh.address["D"])
    mesh.call("S", "trace", mesh.resolve(NOBODY))
    mesh.run(12)
    path = tuple((mesh.address[name], UNIT) for name in "ABD")
    assert mesh.done(TraceFinished) == [
        TraceFinished(mesh.address["D"], path, complete=True),
        TraceFinished(mesh.resolve(NOBODY), (), complete=False),
    ]


def test_a_better_copy_on_its_last_hop_leaves_the_hop_limit_of_a_waiting_one():
    mesh = Mesh("S-A A-X S-B B-X X-D").warm()
    ask = {"request_id": 1, "destination_sequence": 0, "originator_sequence": 9, "hop_count": 1}
    ask |= {"destination": mesh.address["D"], "originator": mesh.address["S"]}
    mesh.drop = lambda sent: True  # A and B do not really have the routes that they offer
    mesh.inject("X", "A", RouteRequest(etx=5 * UNIT, **ask), ttl=3)
    mesh.inject("X", "B", RouteRequest(etx=UNIT, **ask), ttl=1)
    mesh.run(0.004)
    assert [(s.ttl, s.message.etx) for s in mesh.messages(RouteRequest, "X")] == [(2, 2 * UNIT)]


def test_close_costs_are_worded_with_enough_digits_to_differ():
    mesh = Mesh(FIG1)
    links = mesh.link("C", "B"), mesh.link("C", "A")
    event = OfferJudged("reply", links[0], 1, Verdict.BETTER, "ETX", 76_800, links[1], 77_200)
    assert "ETX 7.68 beats 7.72 by way of A" in event.describe(mesh.name.get)


@pytest.mark.parametrize(
    ("message", "words"), [("request", "turns down the"), ("reply", "takes no route from the")]
)
def test_a_reply_that_may_yet_be_relayed_is_not_said_to_be_turned_down(message, words):
    link = Mesh(FIG1).link("C", "B")
    event = OfferJudged(message, link, 1, Verdict.STALE, "ETX", UNIT, None, None)
    assert event.describe().startswith(f"{words} {message} from ")
