"""Traps for the rules against loops, on the line D - B - A - H, where A routes to D through B."""

from dataclasses import replace

from etxd.protocol import policy
from etxd.protocol.wire.codec import decode, encode
from etxd.protocol.wire.extensions import Restarted
from etxlab.media.sim.frames import Frame, Transmission
from etxlab.media.sim.network import Network
from etxlab.options import RunOptions
from etxlab.scenarios.model import Channel, Flow, Link, Node, NodeEvent, Reservation, Scenario
from tests.lab.sim.adversary import lose_neighbour, tell

CUT, OUTSIDE = (1, 1), "192.168.1.9"


def line(
    sequence=None,
    d_announces=(),
    h_announces=(),
    d_to_b=(0, 0),
    more_links=(),
    b_settings=(),
    **settings,
):
    # All but B probe fast: B learns its links soon after a restart, and A is patient with B.
    fast = {} if settings.get("metric") == "hops" else {"probe_interval": 0.1}
    nodes = (
        Node("D", settings={**fast, "announce": list(d_announces)}, sequence=sequence),
        Node("B", settings={"probe_interval": 2, **dict(b_settings)}),
        Node("A", settings=fast),
        Node("H", settings={**fast, "announce": list(h_announces)}),
    )
    links = (Link("D", "B", d_to_b), Link("B", "A"), Link("A", "H"), *more_links)
    channel = Channel(retries=0)  # or the driver's reports would end a story early
    network = Network(
        Scenario("line", 1000, nodes, links, channel=channel), RunOptions(settings=settings)
    )
    network.run_until(30)
    return network


def wait(network, seconds):
    network.run_until(network.now + seconds)


def routed(network, destination="D"):
    network.send_packet("A", destination)
    wait(network, 1)
    assert network.path("A", destination) == ("A", "B", "D")
    return network


def flooded(network):
    """A learns its route from D's search. It is not in use, so A does not watch the link."""
    network.send_packet("D", "10.0.9.9")
    wait(network, 0.1)
    assert network.path("A", "D") == ("A", "B", "D")
    return network


def restart_b_unheard(network):
    network.set_loss("B", "A", (1, 0))
    network.apply(NodeEvent(network.now, "B", "restart"))
    wait(network, policy.QUIET_START_S + 0.1)


def request_passed_on_by_a(network):
    seen = []
    network.observe(seen.append)
    flooded(network)
    frames = [each.frame for each in seen if isinstance(each, Transmission)]
    return next(f for f in frames if f.sender == "A" and f.payload.kind == "RREQ")


# The stories.


def a_route_breaks(sequence=None):
    network = routed(line(sequence=sequence))
    lose_neighbour(network, "B", "D")
    tell(network, "A", "B", about="D")
    return network


def a_route_breaks_at_the_wrap():
    network = a_route_breaks(sequence=2**32 - 2)
    assert network.nodes["D"].router.sequence == 2**32 - 1
    return network


def a_link_gets_dearer():
    network = routed(line())
    core = network.nodes["B"].router._stack
    cost, d = core.metric.cost, network.address_of("D")
    core.metric.cost = lambda link, to: cost(link, to) * (9 if link.address == d else 1)
    tell(network, "A", "B", about="D")
    return network


def a_request_crosses_a_one_way_link():
    network = line(d_to_b=(0, 1), behaviour="paper", expanding_ring=False)
    network.send_packet("D", "H")
    wait(network, 1)
    return network


def a_relay_restarts():
    network = flooded(line())
    network.set_loss("B", "D", CUT)
    restart_b_unheard(network)
    tell(network, "A", "B", about="D")
    return network


def a_slow_request_reaches_a_restarted_relay():
    network = line(metric="hops", expanding_ring=False)
    request = request_passed_on_by_a(network)
    network.set_loss("B", "D", CUT)
    restart_b_unheard(network)
    network.nodes["B"].receive(request)
    return network


def an_advert_waits_in_a_queue_while_a_relay_restarts():
    network = line()
    request = request_passed_on_by_a(network)
    network.set_loss("B", "D", CUT)
    restart_b_unheard(network)
    network.nodes["B"].receive(request)
    return network


def relay_and_destination_restart():
    """H knows only D's new, low number, and gives it to B. A still holds the old one by B."""
    network = line(sequence=1000, more_links=[Link("D", "H", CUT), Link("B", "H", CUT)])
    network.set_loss("A", "H", CUT)
    flooded(network)
    network.set_loss("B", "D", CUT)
    for name in "DBA":
        network.set_loss(name, "H", (0, 0))
    network.apply(NodeEvent(network.now, "D", "restart", keep_state=False))
    restart_b_unheard(network)
    network.set_loss("H", "A", (1, 0))
    network.send_packet("B", "D")
    wait(network, 0.3)
    assert network.path("B", "D") == ("B", "H", "D")
    tell(network, "A", "H", about="D")
    return network


def a_relay_forgets_a_route_that_is_still_in_use():
    network = routed(line(metric="hops"))
    network.set_loss("B", "D", CUT)
    network.set_loss("B", "A", (1, 0))  # for just as long as the route error takes
    lose_neighbour(network, "B", "D")
    wait(network, 0.2)
    network.set_loss("B", "A", (0, 0))
    for _ in range(20):  # A's packets are all lost, so B has no cause to complain again
        network.nodes["A"].router.note_traffic(network.now, sent_to=[network.address_of("D")])
        wait(network, 1)
    tell(network, "A", "B", about="D")
    return network


def a_gateway_is_lost(**more):
    network = routed(line(d_announces=["192.168.1.0/24"], behaviour="paper", **more), OUTSIDE)
    lose_neighbour(network, "B", "D")
    return network


def a_gateway_is_lost_beside_a_wider_one():
    return a_gateway_is_lost(h_announces=["192.168.0.0/16"])


def two_gateways_are_lost_at_once():
    """B and A each have a route when they hear the other's last advert, from before it moved."""
    network = line(
        sequence=1000,
        d_announces=["192.168.1.0/24"],
        h_announces=["192.168.1.0/24"],
        behaviour="paper",
    )
    assert (network.path("B", OUTSIDE), network.path("A", OUTSIDE)) == (("B", "D"), ("A", "H"))
    seen = []
    network.observe(seen.append)
    wait(network, 2.5)
    frames = [each.frame for each in seen if isinstance(each, Transmission)]
    old_advert = next(f for f in frames if f.sender == "B" and f.payload.kind == "LPP")
    network.set_loss("B", "D", CUT)
    lose_neighbour(network, "B", "D")
    wait(network, 1)
    assert network.path("B", OUTSIDE) == ("B", "A", "H")
    network.set_loss("A", "H", CUT)
    lose_neighbour(network, "A", "H")
    network.nodes["A"].receive(old_advert)
    return network


def a_relay_to_a_lan_restarts_beside_a_default_route():
    network = line(
        d_announces=["192.168.1.0/24"],
        h_announces=["0.0.0.0/0"],
        accept_default_route=True,
        behaviour="paper",
    )
    network.set_loss("B", "D", CUT)
    network.apply(NodeEvent(network.now, "B", "restart"))
    receive = network.nodes["A"].receive

    def without_the_mark(frame):
        message = decode(frame.payload.data)
        kept = tuple(each for each in message.extensions if not isinstance(each, Restarted))
        data = encode(replace(message, extensions=kept))
        receive(Frame(frame.sender, frame.receiver, replace(frame.payload, data=data), frame.size))

    network.nodes["A"].receive = without_the_mark
    wait(network, 20)
    return network


def hears_no_notice(network, name, senders):
    receive = network.nodes[name].receive

    def all_but_notices(frame):
        if getattr(frame.payload, "kind", "") != "NOTICE" or frame.sender not in senders:
            receive(frame)

    network.nodes[name].receive = all_but_notices


def lan_beside_a_default_route(alive=True, **b_settings):
    """D's LAN lies beyond B, and the default route the other way."""
    network = line(
        d_announces=["192.168.1.0/24"],
        h_announces=["0.0.0.0/0"],
        accept_default_route=True,
        b_settings=b_settings,
    )
    network.nodes["D"].set_uplink(alive)
    wait(network, 5)
    return flooded(network)


def a_relay_has_not_heard_of_a_new_prefix():
    network = lan_beside_a_default_route(alive=False)
    a, d = network.nodes["A"], network.address_of("D")
    hears_no_notice(network, "B", "DA")
    directory = a.router._at(network.now).directory
    prefixes = frozenset(network.nodes["D"].settings.announce)  # as if it came by another way
    directory.issue(d, prefixes, directory.get(d).version)
    a.act("news")
    return network


def a_prefix_is_withdrawn():
    network = routed(lan_beside_a_default_route(), OUTSIDE)
    network.nodes["D"].set_uplink(False)
    wait(network, 2)
    return network


def a_relay_crashes_while_a_nested_prefix_spreads():
    """A has D's /24 through B, and does not hear B restart. B learns only H's /16, from C."""
    announced = {"D": ["192.168.1.0/24"], "H": ["192.168.0.0/16"]}
    nodes = tuple(Node(name, settings={"announce": announced.get(name, [])}) for name in "DBAHC")
    links = tuple(Link(*pair) for pair in ("DB", "BA", "AH", "AC", "CB"))
    network = Network(
        Scenario("kite", 1000, nodes, links, channel=Channel(retries=0)), RunOptions()
    )
    network.nodes["D"].set_uplink(False)
    network.run_until(30)
    hears_no_notice(network, "C", deaf_to := {"A", "B"})
    network.nodes["D"].set_uplink(True)
    wait(network, 1)
    routed(network, OUTSIDE)
    network.set_loss("B", "D", CUT)
    deaf_to.remove("B")
    restart_b_unheard(network)
    network.send_packet("B", "192.168.9.9")
    wait(network, 15)
    network.send_packet("B", "192.168.9.9")
    wait(network, 1)
    assert network.path("B", "192.168.9.9") == ("B", "C", "A", "H")
    return network


def a_relay_does_not_accept_a_prefix():
    return lan_beside_a_default_route(accept=["172.16.0.0/12"])


def reserved(source="A"):
    """A flow is reserved through B, since it does not fit on a slow link from A to D."""
    network = line(metric="ett", check_interval=10, more_links=[Link("A", "D", rate_bps=200_000)])
    network.start_flow(Flow(source, "D", network.now, reservation=Reservation(500_000)))
    wait(network, 2.2)  # just past a routine check, so that the cuts go unnoticed for a while
    assert all(network.nodes[name].table.flows for name in "AB")
    network.set_loss("B", "D", CUT)
    network.set_loss("B", "A", (1, 0))
    return network


def b_learns_the_slow_way(network):
    tell(network, "D", "A", about="D")
    assert network.path("A", "D") == ("A", "D")
    tell(network, "A", "B", about="D", dated=False)
    return network


def a_reserved_path_breaks():
    network = reserved()
    lose_neighbour(network, "B", "D")
    return b_learns_the_slow_way(network)


def a_relay_on_a_reserved_path_restarts():
    network = reserved(source="H")
    network.set_loss("A", "H", CUT)  # or H would soon release the path
    network.apply(NodeEvent(network.now, "B", "restart"))
    wait(network, 2.1)
    return b_learns_the_slow_way(network)


def a_reserved_flow_s_source_stalls():
    """A's lease ends, and its ordinary route leads back to B, whose kernel still has the flow."""
    network = line(metric="ett", check_interval=10, more_links=[Link("B", "H", rate_bps=200_000)])
    network.start_flow(Flow("B", "H", network.now, reservation=Reservation(500_000)))
    wait(network, 2)
    network.set_loss("A", "B", (1, 0))
    network.set_loss("A", "H", CUT)
    lose_neighbour(network, "A", "H")
    tell(network, "H", "B", about="H")
    tell(network, "B", "A", about="H")
    network.nodes["B"].undergo("pause")
    assert network.path("A", "H") == ("A", "B", "H")
    for _ in range(60):
        network.nodes["A"].router.note_traffic(network.now, sent_to=[network.address_of("H")])
        wait(network, 1)
    return network
