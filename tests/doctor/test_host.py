"""Each fault is planted on a real kernel. Radios and missing modules are in test_in_vm.py."""

import errno
import os
import signal
import socket

import pytest

from etxd.doctor import features
from etxd.errors import UserError
from etxd.linux.system import netlink
from tests.doctor.visit import doctor, found, logged, run_doctor
from tests.kernel.rig import eventually

kernel = pytest.mark.kernel
NO_RIGHTS = ["setpriv", "--bounding-set=-net_admin,-net_raw"]


def mounted(*words):
    """Runs a command under a mount of its own."""
    return ["unshare", "--mount", "sh", "-ec", f'mount {" ".join(words)}; exec "$@"', "sh"]


@kernel
def test_a_healthy_host_raises_nothing_and_is_left_as_it_was(rig):
    a, b = rig.chain(2)
    rig.cable(a, "eth0", "192.168.1.2/24", rig.box(radio=False), "eth0", "192.168.1.1/24")
    a.ip("route add default via 192.168.1.1", "address add 10.0.0.77/32 dev lo")
    b.start()
    before = a.kernel_state()
    alone = eventually(lambda: (r := doctor(a))["heard"] and r, "a's doctor to hear b")
    assert (alone["findings"], alone["not_checked"], alone["daemon"]) == ([], [], None)
    assert alone["heard"] == [b.address]
    assert a.kernel_state() == before
    assert b.ask("status")["counters"]["datagrams_received"] == 0

    a.launch()
    rig.settle([a, b])
    a.reaches(b.address)
    assert run_doctor(a) == (0, "No findings for mesh0. The daemon answers. Heard 1 other node.\n")
    assert a.ask("status")["findings"] == []


@kernel
def test_missing_rights_are_named_and_so_is_what_they_hid(rig):
    report = doctor(rig.box(), under=NO_RIGHTS)
    (finding,) = report["findings"]
    assert finding["code"] == "rights"
    assert finding["problem"] == "missing CAP_NET_ADMIN and CAP_NET_RAW"
    assert "firewall" in report["not_checked"][0]


@kernel
def test_a_missing_tun_device_and_a_missing_nft(rig):
    box, without_tun = rig.box(), mounted("-t tmpfs none /dev/net")
    env = os.environ | {"PATH": "/nowhere"}
    assert found(box, under=without_tun) == [("kernel-feature", "tun")]
    assert found(box, env=env) == [("kernel-feature", "nft")]
    assert "CONFIG_TUN" in box.refusal(under=without_tun)


def test_a_kernel_without_policy_routing_stops_the_start(monkeypatch):
    """No kernel here lacks it, so this is the answer of one: rtnetlink has no handler."""

    def dump(self, kind, payload):
        if kind == features.RTM_GETRULE:
            raise OSError(errno.EOPNOTSUPP, os.strerror(errno.EOPNOTSUPP))
        return iter(())

    monkeypatch.setattr(netlink.Reader, "dump", dump)
    monkeypatch.setattr(features, "check_rights", lambda port: None)
    with pytest.raises(UserError, match=r"no policy routing .* CONFIG_IP_MULTIPLE_TABLES"):
        features.require_features()


@kernel
def test_what_would_stop_a_start(rig):
    box = rig.box()
    with box.socket(bind=("", 654)):
        assert found(box) == [("port-in-use", "mesh0")]
    read_only = found(box, under=mounted("--bind -o ro /proc/sys /proc/sys"))
    assert ("sysctl", "/proc/sys/net/ipv4/conf/mesh0/forwarding") in read_only
    status, text = run_doctor(box, "mesh0", settings="probe_sise = 1")
    assert status == 1
    assert "error [configuration]: /run/doctor.toml: probe_sise is not a known key\n" in text
    assert "remedy: did you mean 'probe_size'?" in text
    assert "no interface is named" in run_doctor(box)[1]


@kernel
def test_interfaces_that_cannot_route(rig):
    box = rig.box(radio=False)
    rig.add_radio(box, None, "bare")
    rig.add_radio(box, "10.0.0.1/24", "off")
    rig.add_radio(box, "10.1.0.1/32", "single")
    box.ip("link set off down")
    findings = doctor(box, "absent", "bare", "off", "single")["findings"]
    assert [(each["problem"], each["remedy"].split()[0]) for each in findings] == [
        ("absent does not exist", "create"),
        ("bare has no IPv4 address", "give"),
        ("off is down", "set"),
        ("single has only a /32 address, so the mesh's range is unknown", "give"),
    ]


@kernel
def test_a_daemon_that_does_not_answer_and_one_whose_file_is_now_broken(rig):
    box = rig.box()
    box.start()
    assert found(box, "mesh0", "--control", "/run/other.sock") == [("daemon", "etxd0")]
    box.write("etxd.toml", "metric = 7")
    assert found(box) == [("configuration", "/run/etxd.toml")]
    box.stop(signal.SIGKILL)
    assert found(box) == []


@kernel
@pytest.mark.parametrize(
    ("lan", "settings", "overlaps"),
    [
        ("10.0.0.129/25", "", True),
        ("10.0.0.200/24", "", True),
        ("10.9.0.1/8", "", True),
        ("10.0.0.129/25", 'announce = "10.0.0.128/25"', False),
        ("10.0.0.129/25", 'redistribute = "10.0.0.0/8 dev lan*"', False),
        ("10.0.0.129/25", 'announce = "0.0.0.0/0"', True),
    ],
)
def test_overlapping_prefixes(rig, lan, settings, overlaps):
    box = rig.box()
    rig.add_radio(box, lan, "lan0")
    box.ip("link set mesh0 down")  # so that the doctor does not stop to listen
    expected = [("prefix-overlap", "lan0")] * overlaps
    assert found(box, settings=settings) == [("interface", "mesh0"), *expected]
    if overlaps:
        box.start(settings=settings)
        assert "overlaps the mesh, 10.0.0.0/24" in logged(box, "prefix-overlap")["problem"]
        assert found(box) == [("interface", "mesh0"), *expected]


VPN = "route add default dev vpn0 table 9"
RULES = [
    [VPN, "rule add table 9"],
    [VPN, "rule add not fwmark 51820 table 9"],
    [VPN, "rule add fwmark 51820 table 9"],
    [VPN, "rule add table 9 suppress_prefixlength 0"],
    [VPN, "rule add table 9", "route add throw 10.0.0.0/8 table 9"],
    [VPN, "rule add to 192.168.0.0/16 table 9"],
    [VPN, "rule add not to 10.0.0.0/8 table 9"],
    [VPN, "rule add uidrange 1000-1000 table 9"],
    [VPN, "rule add iif vpn0 table 9"],
    [VPN, "rule add ipproto tcp dport 80 table 9"],
    ["route add 10.0.0.8/29 dev vpn0 table 9", "rule add table 9"],
    ["route add 100.64.0.0/10 dev vpn0 table 9", "rule add table 9"],
    ["rule add table main suppress_prefixlength 0"],
    ["rule add to 10.0.0.0/8 prohibit"],
]


@kernel
def test_a_rule_is_named_exactly_when_the_kernel_lets_it_take_the_meshs_packets(rig):
    box = rig.box()
    rig.add_radio(box, "172.16.0.1/24", "vpn0")
    box.start()
    verdicts = []
    for lines in RULES:
        box.ip(*(line.replace("rule add", "rule add priority 0") for line in lines))
        taken = box.way_to("10.0.0.9")[1] != "etxd0"
        assert found(box) == [("rule-ahead", "rule 0")] * taken, lines
        if not verdicts:
            assert "table 9" in logged(box, "rule-ahead")["problem"]
        verdicts.append(taken)
        box.ip(*(x.replace("rule add", "rule add priority 0").replace("add", "del") for x in lines))
    assert verdicts.count(True) == 5
    eventually(lambda: "no longer so: policy rule 0" in box.log, "the daemon to see it gone")


@kernel
def test_a_rule_that_the_daemon_will_pass_is_no_finding(rig):
    box = rig.box()
    rig.add_radio(box, "172.16.0.1/24", "vpn0")
    box.ip(
        "route add default dev vpn0 table 51820",
        "rule add priority 100 not fwmark 51820 table 51820",
        "rule add priority 50 to 10.0.0.8/29 table 51820",
    )
    assert found(box) == [("rule-ahead", "rule 50")]
    box.start()
    assert found(box) == [("rule-ahead", "rule 50")]
    assert [box.way_to(node)[1] for node in ("10.0.0.9", "10.0.0.99")] == ["vpn0", "etxd0"]


@kernel
def test_a_daemon_that_cannot_set_up_the_kernel_says_why(rig):
    box = rig.box()
    box.start("mesh0", "wg*")
    assert found(box) == []
    with box.socket() as squatter:
        rig.add_radio(box, None, "other")
        squatter.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"other")
        squatter.bind(("", 654))
        box.ip("link set other down", "link set other name wg0", "link set wg0 up")
        box.ip("address add 10.0.0.1/24 dev wg0")
        eventually(lambda: box.ask("status")["problems"], "the daemon to fail")
        (finding,) = doctor(box)["findings"]
    assert (finding["code"], finding["problem"]) == ("daemon", "UDP port 654 is in use on wg0")
