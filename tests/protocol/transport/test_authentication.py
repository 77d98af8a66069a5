from etxd.protocol.events import Dropped, Fault, NeighbourLost, OfferJudged, RouteLost
from etxd.protocol.wire.messages import Probe, RouteReply, RouteRequest
from tests.protocol.mesh import MESH, Mesh, line

OLD, NEW = b"an old secret", b"a new secret"


def keyed(links, **others):
    keys = {name: (OLD,) for name in links if name.isalpha()}
    return Mesh(links, keys=keys | others)


def replay(mesh, receiver, frames):
    for sent in frames:
        if sent.receiver in (None, receiver):
            mesh.inject(receiver, sent.sender, sent.data, unicast=sent.receiver is not None)


def faults(mesh, name):
    return {event.fault for event in mesh.done(Dropped, name)}


def test_nodes_that_share_a_key_route_within_seconds():
    mesh = keyed(line("SABD"))
    mesh.flow("S", "D")
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-B-D", 3)


def test_a_node_without_the_key_makes_no_neighbour_and_no_route():
    mesh = keyed("A-B A-X A-Y", X=(), Y=(NEW,))
    mesh.flow("X", "B")
    mesh.flow("Y", "B")
    mesh.run(10)
    assert [view.link for view in mesh.routers["A"].neighbours(mesh.now)] == [mesh.link("A", "B")]
    assert mesh.tables["A"] == mesh.tables["X"] == mesh.tables["Y"] == {}
    assert Fault.UNAUTHENTICATED in faults(mesh, "A")


def test_the_code_covers_both_addresses_and_every_byte():
    mesh = keyed("A-B A-C").warm()
    mesh.run(1.2)
    data = mesh.messages(Probe, "B")[0].data
    mesh.forget()
    mesh.inject("A", "C", data, unicast=False)
    mesh.inject("A", "B", data, unicast=True)
    for at in range(len(data)):
        mesh.inject("A", "B", data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :], unicast=False)
    assert [event.fault for event in mesh.done()] == [Fault.UNAUTHENTICATED] * (len(data) + 2)


def test_replays_are_refused_now_and_after_the_receiver_restarts():
    mesh = keyed("S-D")
    mesh.flow("S", "D")
    mesh.run(5)
    recorded = [sent for sent in mesh.sent if sent.sender == "S"]
    assert any(isinstance(sent.message, RouteRequest) for sent in recorded)
    mesh.stop("S")
    replay(mesh.forget(), "D", recorded)
    assert faults(mesh, "D") == {Fault.REPLAYED}
    assert not mesh.done(OfferJudged)
    mesh.start("D")
    replay(mesh.warm(), "D", recorded)
    mesh.run(1)
    assert faults(mesh, "D") == {Fault.UNCHALLENGED}
    assert (mesh.routers["D"].neighbours(mesh.now), mesh.tables["D"]) == ([], {})


def test_a_broadcast_may_arrive_after_later_unicasts():
    mesh = keyed("S-D").warm()
    mesh.drop = lambda sent: sent.sender == "D" and isinstance(sent.message, Probe)
    mesh.run(1.1)
    late = mesh.messages(Probe, "D")[:1]
    for _ in range(200):
        mesh.call("D", "trace", mesh.address["S"])
        mesh.run(0.01)
    assert mesh.messages(RouteReply, "S")
    replay(mesh.forget(), "S", late)
    assert not mesh.done(Dropped)


def test_keys_rotate_without_a_dropped_message():
    mesh = keyed(line("SAD")).warm()
    mesh.flow("S", "D")
    mesh.warm(3)
    for keys in ((OLD, NEW), (NEW, OLD), (NEW,)):
        for name in "SAD":
            mesh.call(name, "reconfigure", mesh.settings[name], [MESH], keys)
            mesh.run(1)
    assert not mesh.done((Dropped, NeighbourLost, RouteLost))
    assert mesh.way("S", "D") == "S-A-D"
