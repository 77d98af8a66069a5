"""Bad input: in flags, in the file, and from a neighbour."""

import json
import random
from dataclasses import replace

import pytest

from etxd.protocol.reservations.model import MAX_OWN
from etxd.protocol.wire.codec import decode, encode
from etxd.protocol.wire.reservations import FlowMessage
from etxlab.media.sim.frames import Datagram, Transmission
from tests.control.mesh import etxd
from tests.protocol.ett.mesh import Mesh

FLAGS = {"--to": "10.0.0.6", "--protocol": "udp", "--port": "5004", "--rate": "5mbit"}
SECTION = '[[reservation]]\nto = "10.0.0.6"\nprotocol = "udp"\nport = 5004\nrate = "5mbit"\n'


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        *(("--rate", rate) for rate in ("5", "0mbit", "5MB", "fast")),
        *(("--port", port) for port in ("0", "65535", "70000", "http", "1.5")),
        *(("--to", address) for address in ("10.0.0", "224.0.0.1", "::1", "10.0.0.0/24")),
        ("--protocol", "icmp"),
        ("--priority", "256"),
        ("--dscp", "64"),
    ],
)
def test_a_bad_flag_is_refused_by_name(flag, value):
    words = [word for pair in (FLAGS | {flag: value}).items() for word in pair]
    outcome = etxd("reserve", "add", *words)
    assert outcome.status == 2
    assert f"argument {flag}: " in outcome.err


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (SECTION.replace("5004", "0"), "reservation[0].port must be"),
        (SECTION.replace('rate = "5mbit"', ""), "reservation[0].rate is missing"),
        (SECTION + "bothways = true", "'both_ways'"),
        (SECTION * 2, "reservation[1] covers the same packets"),
        (SECTION * (MAX_OWN + 1), f"the limit is {MAX_OWN}"),
        (SECTION.replace("reservation", "reservations"), "[[reservation]]"),
        ('[neighbor.10.0.0.2]\ncapacity = "1mbit"', "in quotes"),
        ('[neighbor."10.0.0.2"]\ncapacity = 7', "capacity"),
    ],
)
def test_a_bad_section_is_refused_by_name(tmp_path, text, complaint):
    (file := tmp_path / "etxd.toml").write_text(text)
    outcome = etxd("check", file)
    assert outcome.status == 1
    assert complaint in outcome.err


def test_check_prints_sections_that_read_back_the_same(tmp_path):
    file = tmp_path / "etxd.toml"
    file.write_text(f'{SECTION}dscp = "ef"\n[neighbor."10.0.0.2"]\ncapacity = "7 Mbit/s"')
    printed, document = etxd("check", file), json.loads(etxd("check", file, "--json").out)
    assert "need the metric ett" in printed.err
    assert document["neighbor"] == {"10.0.0.2": {"capacity": "7mbit"}}
    assert document["reservation"][0]["dscp"] == 46
    file.write_text(printed.out)
    assert etxd("check", file).out == printed.out


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"destination": 0x0A000001}, "own address"),
        ({"destination": 0xC0000201}, "192.0.2.1 is no node of the mesh"),
        ({"source": 0x0A000009}, "10.0.0.9 is not this node's"),
        ({}, "reservation 1 covers these packets"),
    ],
)
def test_a_demand_that_cannot_be_meant_changes_nothing(change, complaint):
    mesh = Mesh({"SD": 7})
    mesh.reserve("SD", 1)
    with pytest.raises(ValueError, match=complaint):
        mesh.ett("S").reserve(replace(mesh.demand("D", 1), **change))
    assert mesh.states("S") == ["confirmed"]


@pytest.mark.parametrize("seed", range(3))
def test_damaged_messages_break_nothing_and_leave_nothing(seed):
    rng, mesh, seen = random.Random(seed), Mesh(seed=seed, configured=False), []
    mesh.observe(lambda each: isinstance(each, Transmission) and seen.append(each.frame))
    mesh.ett("S").reserve(mesh.demand("D", 2, both_ways=True, dscp=34))
    mesh.nodes["S"].act("a test")
    mesh.send("SD", 0.5)
    mesh.wait(3)
    mesh.release("S", 1)
    mesh.wait(0.1)
    frames = [f for f in seen if isinstance(f.payload, Datagram) and f.payload.data[0] >= 10]
    assert {frame.payload.kind for frame in frames} >= {"BANDWIDTH", "RESV", "RESV-RELEASE"}
    for _ in range(1500):
        frame = rng.choice(frames)
        message = decode(frame.payload.data)
        if isinstance(message, FlowMessage):
            message = replace(message, round=(message.round + rng.randrange(9999)) % 2**32)
        data = bytearray(encode(replace(message, extensions=())))
        for _ in range(rng.randrange(3)):
            data[rng.randrange(1, len(data))] = rng.choice((0, 1, 2, 5, 255, rng.randrange(256)))
        mesh.nodes[frame.receiver].receive(
            replace(frame, payload=replace(frame.payload, data=bytes(data)))
        )
        mesh.run_until(mesh.now + 0.005)
    mesh.run_until(mesh.now + 10)
    assert mesh.flow_routes() == ""
    assert [mesh.listed(name) for name in mesh.nodes] == [[]] * 6
