import dataclasses
import json
from ipaddress import ip_address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import rdpcap

from etxd.capture import layers
from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES
from etxd.protocol.addresses import parse_address
from etxd.protocol.wire.codec import encode
from etxd.protocol.wire.extensions import Opaque
from tests.capture.frames import DATA, udp
from tests.capture.strategies import messages, messages_of

ENTRY_LAYERS = {
    "unreachable": layers.Unreachable,
    "neighbors": layers.Neighbor,
    "hops": layers.Hop,
    "loads": layers.Load,
    "path": layers.PathLink,
}


def layer_for(name):
    return getattr(layers, name.replace("-", "_"))


def build(layer, values):
    """Set fields by name, as a user would."""
    packet = layer()
    for name, value in values.items():
        is_address = isinstance(packet.getfieldval(name), str)
        packet.setfieldval(name, str(ip_address(value)) if is_address else value)
    return packet


def by_name(instance):
    names = [field.name for field in dataclasses.fields(instance)]
    return {name.replace("neighbours", "neighbors"): getattr(instance, name) for name in names}


def to_scapy(message):
    values = by_name(message)
    values["extensions"] = [
        build(
            layers.Extension if isinstance(e, Opaque) else layer_for(type(e).__name__), by_name(e)
        )
        for e in message.extensions
    ]
    for name in ENTRY_LAYERS.keys() & values.keys():
        columns = [field.name for field in ENTRY_LAYERS[name].fields_desc]
        rows = (dict(zip(columns, row, strict=True)) for row in values[name])
        values[name] = [build(ENTRY_LAYERS[name], row) for row in rows]
    return build(layer_for(message.NAME), values)


def plain(value):
    if not isinstance(value, str):
        return value
    return ip_address(value).packed if ":" in value else parse_address(value)


@settings(max_examples=200)
@given(messages)
def test_layers_build_the_codecs_bytes(message):
    datagram = IP(bytes(IP(src="10.0.0.1", dst="10.0.0.2") / UDP() / to_scapy(message)))
    assert (datagram.sport, datagram.dport) == (654, 654)
    assert datagram.original[28:] == encode(message)


@settings(max_examples=200)
@given(messages)
def test_layers_dissect_the_codecs_bytes(message):
    layer = IP(udp(encode(message)))[layers.AODV]
    assert type(layer) is layer_for(message.NAME)
    assert not layer.payload
    for name, value in by_name(message).items():
        seen = layer.getfieldval(name)
        if name == "extensions":
            for ours, theirs in zip(value, seen, strict=True):
                assert {k: plain(theirs.getfieldval(k)) for k in by_name(ours)} == by_name(ours)
        elif name in ENTRY_LAYERS:
            assert tuple(tuple(map(plain, entry.fields.values())) for entry in seen) == value
        else:
            assert plain(seen) == value


def test_every_message_and_extension_has_a_layer():
    for number, schema in MESSAGES.items():
        assert layer_for(schema.name)().type == number
    for number, schema in KNOWN_EXTENSIONS.items():
        assert layer_for(schema.extension.__name__)().type == number


@given(messages_of(MESSAGES[1]), st.integers(1, 255))
def test_a_dissected_request_can_be_changed_and_sent_on(request, hop_count):
    layer = layers.AODV(encode(request))
    layer.hop_count = hop_count
    assert bytes(layer) == encode(dataclasses.replace(request, hop_count=hop_count))


@given(st.integers(0, 12), st.binary(max_size=60))
def test_any_bytes_survive_dissection(number, rest):
    packet = udp(bytes([number]) + rest)
    dissected = IP(packet)
    assert bytes(dissected) == packet
    assert dissected.summary().startswith("IP / UDP")


def test_the_longest_probe_is_dissected_whole():
    probe = layers.LPP(neighbors=[layers.Neighbor(address=f"10.0.0.{n}") for n in range(255)])
    assert layers.AODV(bytes(probe)).neighbors[-1].address == "10.0.0.254"


@pytest.mark.parametrize("name", ["paper-live-ethernet.pcap", "paper-fig1-nodeA-rawip.pcap"])
def test_scapy_finds_the_messages_in_ns3s_captures(name):
    expected = json.loads((DATA / "counts.json").read_text())["files"][name]["by_type"]
    packets = rdpcap(str(DATA / name))
    assert {kind: sum(layer_for(kind) in p for p in packets) for kind in expected} == expected


def test_ethernet_padding_is_not_taken_for_an_etx_field():
    frame = bytes(Ether(src="02:00:00:00:00:01", dst="ff:ff:ff:ff:ff:ff", type=0x800))
    assert Ether(frame + udp(bytes(layers.RREP())) + bytes(4))[layers.RREP].etx is None
