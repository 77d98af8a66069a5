"""Which packets get an ICMP error, and the socket options of other architectures."""

import pytest
from scapy.layers.inet6 import (
    ICMPv6EchoRequest,
    ICMPv6ND_RS,
    ICMPv6PacketTooBig,
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
)
from scapy.packet import Raw

from etxd.linux.holding import packets
from etxd.linux.system.sockets import option_numbers

HEADER = IPv6(src="fd00:1::2", dst="fd00:2::2")


@pytest.mark.parametrize(
    ("packet", "deserves"),
    [
        (HEADER / ICMPv6EchoRequest(), True),
        (HEADER / ICMPv6PacketTooBig(), False),
        (HEADER / IPv6ExtHdrDestOpt() / ICMPv6EchoRequest(), True),
        (HEADER / IPv6ExtHdrDestOpt() / ICMPv6PacketTooBig(), False),
        (HEADER / IPv6ExtHdrFragment(m=1) / ICMPv6EchoRequest(), True),
        (HEADER / IPv6ExtHdrFragment(offset=100) / Raw(bytes(20)), False),
        (IPv6(src="::", dst="fd00:2::2") / ICMPv6EchoRequest(), False),
        (IPv6(src="fd00:1::2", dst="fd00:2::2", nh=0), False),  # cut short
    ],
)
def test_icmpv6_errors_follow_rfc_4443(packet, deserves):
    assert packets.deserves_icmp_error(bytes(packet)) == deserves


def test_the_trap_takes_only_what_a_route_could_carry():
    assert packets.is_routable(bytes(HEADER))
    solicitation = IPv6(src="fe80::1", dst="ff02::2") / ICMPv6ND_RS()
    assert not any(map(packets.is_routable, [bytes(solicitation), bytes(HEADER)[:39], b"", b"\0"]))


@pytest.mark.parametrize(
    ("machine", "number"), [("x86_64", 32), ("armv7l", 32), ("mips", 31), ("mips64", 31)]
)
def test_so_sndbufforce_has_each_architectures_number(machine, number):
    assert option_numbers(machine).send_buffer_force == number
