"""Keys, on real daemons."""

import signal
import socket

import pytest

from tests.kernel.rig import Stream, eventually

pytestmark = pytest.mark.kernel

OLD, NEW, WRONG = "old-" * 8, "new-" * 8, "bad-" * 8
ETH_P_IP = 0x0800


def launch(box, *keys):
    box.launch("mesh0", "--key-file", box.write("keys", "\n".join(keys)))


def test_strangers_get_no_neighbour_and_no_route(rig):
    a, b = members = rig.chain(2)
    strangers = [rig.box(), rig.box()]
    rig.link(strangers[0], a, strangers[1])
    for box in members:
        launch(box, OLD)
    strangers[0].launch()
    launch(strangers[1], WRONG)
    rig.settle(members)
    a.reaches(b.address)
    for stranger in strangers:
        stranger.wait_until_ready()
        assert not stranger.pings(b.address)
    eventually(lambda: a.counter("dropped") >= 8, "the strangers' messages to be dropped")
    assert {entry["address"] for entry in a.ask("neighbors")} == {b.address}
    assert set(a.mesh_routes()) == {b.address}
    assert OLD not in a.log + str([a.ask(what) for what in ("status", "neighbors", "routes")])


def test_a_recording_played_back_creates_nothing(rig):
    a, b = boxes = rig.chain(2)
    tape = a.call(socket.socket, socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_IP))
    player = b.call(socket.socket, socket.AF_PACKET, socket.SOCK_RAW)
    with tape, player:
        for box in boxes:
            launch(box, OLD)
        rig.settle(boxes)
        b.reaches(a.address)
        b.stop(signal.SIGKILL)
        a.stop(signal.SIGKILL)  # after a clean stop it would remember its neighbour
        tape.setblocking(False)
        frames = []
        with pytest.raises(BlockingIOError):
            while True:
                frames.append(tape.recv(2000))
        recording = [
            frame[:40] + bytes(2) + frame[42:]  # a veth leaves the UDP checksum unfinished
            for frame in frames
            if frame[26:30] == socket.inet_aton(b.address) and frame[36:38] == (654).to_bytes(2)
        ]
        assert {frame[42] for frame in recording} >= {1, 5, 8}  # requests, probes, challenges

        launch(a, OLD)
        a.wait_until_ready()
        b.call(player.bind, ("mesh0", 0))
        for frame in recording * 2:
            player.send(frame)
        eventually(lambda: a.counter("datagrams_received") == 2 * len(recording), "the playback")
    assert a.ask("neighbors") == []
    assert a.mesh_routes() == {}


def test_keys_rotate_without_a_lost_packet(rig):
    a, _, c = boxes = rig.chain(3)
    for box in boxes:
        launch(box, OLD)
    rig.settle(boxes)
    with Stream(a, c) as stream:
        stream.flows()
        for step, keys in enumerate([(OLD, NEW), (NEW, OLD), (NEW,)], 1):
            for box in boxes:
                box.write("keys", "\n".join(keys))
                box.daemon.send_signal(signal.SIGHUP)
                eventually(lambda b=box, n=step: b.log.count("reloaded") == n, "the reload")
                stream.flows()
        assert stream.lost() == 0

    c.stop()
    launch(c, NEW)  # it could not join if the others still signed with the old key
    c.reaches(a.address)


def test_a_running_mesh_adopts_its_first_key_without_a_lost_packet(rig):
    a, b, c, d = boxes = rig.chain(4)
    rig.start(boxes)

    def unsigned(box):
        return [f["subject"] for f in box.ask("status")["findings"] if f["code"] == "unsigned"]

    def reload(box, settings):
        box.write("keys", NEW)
        box.write("etxd.toml", f'key_file = "keys"\n{settings}')
        box.ask("reload")
        stream.flows(25)

    with Stream(a, d) as stream:
        stream.flows()
        for box in (b, d, a):
            reload(box, "accept_unsigned = true")
        eventually(lambda: unsigned(b) == [c.address], "the last node to be named")
        d.reaches(b.address)  # a new search, across the node that has no key
        reload(c, "accept_unsigned = true")
        eventually(lambda: not any(map(unsigned, boxes)), "all to sign")
        for box in boxes:
            reload(box, "")
        assert stream.lost() == 0
    assert [box.counter("dropped") for box in boxes] == [0] * 4

    c.stop(signal.SIGKILL)
    c.start()
    eventually(lambda: b.ask("status")["dropped"]["unauthenticated"], "a stranger to be refused")
