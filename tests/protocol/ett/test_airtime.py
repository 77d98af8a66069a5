"""Admission and pacing on one radio channel, whose links at 24 Mbit/s have a capacity of 14.4."""

import pytest

from etxlab.media.sim.frames import PacketDelivered
from tests.protocol.ett.mesh import Mesh

LINE = dict.fromkeys(("AB", "BC", "CD", "DE", "BX"), 24)


def radio_mesh(configured=False):
    channel = {"standard": "802.11g", "rate_bps": 24_000_000, "shared": True, "qos": True}
    mesh = Mesh(LINE, configured=configured, channel=channel)
    mesh.wait(5)
    return mesh


@pytest.mark.parametrize(
    ("pair", "both_ways", "room_mbit"),
    [("AB", False, 14.4), ("AC", False, 7.2), ("AE", False, 4.8), ("AE", True, 2.4)],
)
def test_the_hops_of_a_path_share_the_air(pair, both_ways, room_mbit):
    mesh = radio_mesh()
    refused = mesh.reserve(pair, 1.05 * room_mbit, both_ways=both_ways)
    assert refused["state"] == "refused"
    assert refused["bottleneck"]["room_bps"] == pytest.approx(room_mbit * 1e6)
    assert mesh.reserve(pair, 0.95 * room_mbit, both_ways=both_ways)["state"] == "confirmed"


@pytest.mark.parametrize(("configured", "state"), [(False, "refused"), (True, "confirmed")])
def test_flows_that_share_a_radio_but_no_link_compete(configured, state):
    mesh = radio_mesh(configured)
    assert mesh.reserve("AC", 5)["state"] == "confirmed"
    assert mesh.reserve("XB", 5)["state"] == state
    assert mesh.reserve("XB", 4, port=7001)["state"] == "confirmed"


def test_a_higher_priority_takes_the_air_of_a_flow_on_another_link():
    mesh = radio_mesh()
    assert mesh.reserve("AC", 5)["state"] == "confirmed"
    assert mesh.reserve("BX", 10, priority=1)["state"] == "confirmed"
    mesh.wait(5)
    states = [[v.state.value for v in mesh.ett(name).reservations()] for name in "AB"]
    assert states == [["best-effort"], ["confirmed"]]


def paces(mesh):
    return {name: pace for name in mesh.nodes if (pace := mesh.ett(name).paces().get("mesh0"))}


def test_the_nodes_of_a_path_pace_other_traffic_until_the_reservation_ends():
    mesh = radio_mesh()
    assert paces(mesh) == {}
    number = mesh.reserve("AD", 2)["id"]
    assert paces(mesh) == dict.fromkeys("ABCD", pytest.approx((14.4e6 - 3 * 2e6) / 6))
    mesh.release("A", number)
    mesh.wait(1)
    assert paces(mesh) == {}


@pytest.mark.parametrize(("pair", "configured"), [("AB", False), ("AD", True)])
def test_nothing_is_paced_for_one_hop_or_for_links_with_a_capacity_of_their_own(pair, configured):
    mesh = radio_mesh(configured)
    assert mesh.reserve(pair, 2)["state"] == "confirmed"
    assert paces(mesh) == {}


def test_a_stream_survives_a_download_from_a_hidden_relay():
    mesh, seconds, arrived = radio_mesh(), 3, []
    assert mesh.reserve("AD", 1.1)["state"] == "confirmed"
    download = mesh.send("CD", None, protocol="tcp")
    mesh.wait(1)
    mesh.observe(
        lambda seen: isinstance(seen, PacketDelivered) and arrived.append(seen.packet.port)
    )
    stream = mesh.send("AD", 1, port=7000)
    mesh.wait(seconds)
    assert arrived.count(7000) >= 0.95 * seconds / stream.flow.interval_s
    assert 8 * sum(size for _, size in download.samples.transfers) > 1e6 * (1 + seconds)
