"""IGMP and MLD reports, of every version."""

import random

from scapy.layers import inet6
from scapy.layers.inet import IP, IPOption_Router_Alert

from etxd.linux.multicast.reports import read_report
from etxd.protocol.addresses import format_address

V4 = IP(src="192.168.1.2", dst="224.0.0.22", proto=2, options=IPOption_Router_Alert())
V6 = inet6.IPv6(src="fe80::2", dst="ff02::16") / inet6.IPv6ExtHdrHopByHop(
    options=inet6.RouterAlert()
)
RECORDS = (  # RFC 3376 §4.2.4: exclude none, allow two sources, block one, and include none
    "04000000 ef000001"
    "05000002 ef000002 0a000001 0a000002"
    "06000001 ef000003 0a000001"
    "03000000 ef000004"
)


def igmp(digits):
    return bytes(V4 / bytes.fromhex(digits))


REPORTS = {
    igmp("12000000 ef000001"): {"239.0.0.1": True},
    igmp("16000000 ef000001"): {"239.0.0.1": True},
    igmp("17000000 ef000001"): {"239.0.0.1": False},
    igmp("11640000 ef000001"): {},
    igmp("22000000 00000004" + RECORDS): {f"239.0.0.{n}": n < 3 for n in range(1, 5)},
    bytes(V6 / inet6.ICMPv6MLReport(mladdr="ff05::1")): {"ff05::1": True},
    bytes(V6 / inet6.ICMPv6MLDone(mladdr="ff05::1")): {"ff05::1": False},
    bytes(V6 / inet6.ICMPv6MLReport2(records=inet6.ICMPv6MLDMultAddrRec(dst="ff05::1"))): {
        "ff05::1": True
    },
}


def test_every_version_of_a_report_is_read():
    for packet, expected in REPORTS.items():
        assert {format_address(group): joins for group, joins in read_report(packet)} == expected


def test_a_report_that_is_cut_short_or_damaged_raises_nothing():
    rng = random.Random(1)
    for packet in REPORTS:
        whole = list(read_report(packet))
        for size in range(len(packet)):
            found = list(read_report(packet[:size]))
            assert found == whole[: len(found)]
            list(read_report(packet[:size] + rng.randbytes(1) + packet[size + 1 :]))
