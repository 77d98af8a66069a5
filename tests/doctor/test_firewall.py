"""The doctor reads rules, and the kernel applies them. They must agree."""

import json
import shlex
import socket
import sys
from contextlib import ExitStack

import pytest

from tests.doctor.visit import doctor, found, logged
from tests.kernel.rig import eventually

pytestmark = pytest.mark.kernel

IN, OUT, RELAYED = "arriving on mesh0", "leaving by mesh0", "relayed from mesh0 to mesh0"
#: A packet that has not come by then was dropped. The kernel delivers it inside the send call.
SILENCE_S = 0.3


def nft(hook, *rules, policy="accept", family="inet", more=""):
    chain = [f"chain c {{ type filter hook {hook} priority 0; policy {policy};", *rules, "}"]
    script = "\n".join([f"table {family} fw {{", more, *chain, "}"])
    return f"nft {shlex.quote(script)}"


def iptables(*lines, tool="iptables-nft"):
    return "; ".join(f"{tool} {line}" for line in lines)


STATEFUL = ("ct state established,related accept", "ct state invalid drop", "iif lo accept")
ZONES = """
chain trusted { accept; }
chain public { tcp dport 22 accept; ip6 daddr fe80::/64 udp dport 546 accept; icmp type 8 accept; }
map zones { type ifname : verdict; elements = { "%s" : goto trusted }; }
"""
BY_ZONE = ("ct status dnat accept", "iifname vmap @zones", "jump public", "reject")
PORTS = "set ports { type inet_service; flags interval; elements = { 53, %s }; }"
LIKE_UFW = (
    *("-P INPUT DROP", "-P FORWARD DROP", "-N before", "-N not-local"),
    *("-A INPUT -j before", "-A FORWARD -j before"),
    "-A before -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT",
    "-A before -p icmp -m icmp --icmp-type 8 -j ACCEPT",
    "-A before -p udp --sport 67 --dport 68 -m comment --comment 'the -j word' -j ACCEPT",
    "-A INPUT -j not-local",
    "-A not-local -m addrtype --dst-type LOCAL,BROADCAST -j RETURN",
    "-A not-local -j DROP",
    "-A INPUT -m limit --limit 3/min -j MARK --set-mark 1",
)
LIKE_DOCKER = (
    *("-P FORWARD DROP", "-N DOCKER-USER", "-A FORWARD -j DOCKER-USER", "-A DOCKER-USER -j RETURN"),
    "-A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT",
    "-A FORWARD -i docker0 ! -o docker0 -j ACCEPT",
)
FIREWALLS = [
    (nft("input", *STATEFUL, "tcp dport 22 accept", policy="drop"), {IN}),
    (nft("input", *STATEFUL, 'iifname "mesh*" udp dport 654 accept', policy="drop"), set()),
    (nft("input", "ip saddr 10.0.0.0/24 th dport 600-700 accept", policy="drop"), set()),
    (nft("input", "ip daddr 10.0.0.2 udp dport 654 accept", policy="drop"), {IN}),
    (nft("input", "meta pkttype broadcast counter drop", family="ip"), {IN}),
    (nft("input", "udp dport < 1024 reject"), {IN}),
    (nft("input", "udp dport > 654 drop", "meta nfproto ipv6 drop", "tcp flags syn drop"), set()),
    (nft("input", "udp dport 654 limit rate 900/second accept", policy="drop"), set()),
    (nft("input", "ip protocol . th dport { udp . 654 } accept", policy="drop"), set()),
    (nft("input", "ip protocol . th dport { tcp . 654, udp . 53 } accept", policy="drop"), {IN}),
    (nft("input", "udp dport @ports accept", policy="drop", more=PORTS % "650-660"), set()),
    (nft("input", "udp dport @ports accept", policy="drop", more=PORTS % "655-660"), {IN}),
    (nft("input", *STATEFUL, *BY_ZONE, more=ZONES % "mesh0"), set()),
    (nft("input", *STATEFUL, *BY_ZONE, more=ZONES % "eth0"), {IN}),
    (nft("input", policy="drop", family="ip6"), set()),
    (nft("input", policy="drop", more="flags dormant"), set()),
    (nft("ingress device mesh0", "udp dport 654 drop", family="netdev"), {IN}),
    (nft("ingress device lo", "udp dport 654 drop", family="netdev"), set()),
    (nft("prerouting", 'iifname != "lo" drop'), {IN, RELAYED}),
    (nft("output", "udp sport 654 drop"), {OUT}),
    (nft("forward", 'iifname "mesh0" oifname "eth0" accept', policy="drop"), {RELAYED}),
    (nft("forward", "ip daddr 10.0.0.0/8 accept", policy="drop"), set()),
    (iptables(*LIKE_UFW), {IN, RELAYED}),
    (iptables(*LIKE_UFW, "-A INPUT -p udp -m multiport --dports 1,650:660 -j ACCEPT"), {RELAYED}),
    (iptables(*LIKE_DOCKER), {RELAYED}),
    (iptables(*LIKE_DOCKER, "-I DOCKER-USER -i mesh+ -j ACCEPT"), set()),
    (iptables("-t raw -A OUTPUT -p udp ! --dport 53 -j DROP"), {OUT}),
    (iptables(*LIKE_UFW, tool="iptables-legacy"), {IN, RELAYED}),
]


def arrives(sender, receiver, address):
    with ExitStack() as stack:
        ear, mouth = (stack.enter_context(box.socket(bind=("", 654))) for box in (receiver, sender))
        ear.settimeout(SILENCE_S)
        mouth.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        try:
            mouth.sendto(b"?", (address, 654))
            return ear.recv(1) == b"?"
        except (TimeoutError, PermissionError):
            return False


def really_dropped(a, b, c):
    with c.socket(socket.SOCK_STREAM, bind=("", 0)) as server, a.socket(socket.SOCK_STREAM) as call:
        server.listen()
        call.settimeout(SILENCE_S)
        connected = call.connect_ex((c.address, server.getsockname()[1])) == 0
    passed = {
        IN: all(arrives(a, b, address) for address in ("10.0.0.255", b.address)),
        OUT: all(arrives(b, c, address) for address in ("10.0.0.255", c.address)),
        RELAYED: connected,
    }
    return {what for what, passes in passed.items() if not passes}


def said_to_be_dropped(box):
    mesh = json.dumps([["mesh0", box.address, "10.0.0.255", "10.0.0.0/24"]])
    findings = json.loads(box.run(sys.executable, "-m", "etxd.doctor.firewall.needs", mesh))
    return {w: f for w in (IN, OUT, RELAYED) for f in findings if w in f["problem"]}


@pytest.mark.parametrize(("firewall", "dropped"), FIREWALLS, ids=range(len(FIREWALLS)))
def test_the_doctor_and_the_kernel_agree_and_the_remedy_works(rig, firewall, dropped):
    a, b, c = rig.chain(3)
    b.sysctl({"ipv4/ip_forward": 1, "ipv4/conf/all/send_redirects": 0})
    b.sysctl({"ipv4/conf/mesh0/send_redirects": 0})
    a.ip(f"route add {c.address} via {b.address}")
    c.ip(f"route add {a.address} via {b.address}")
    eventually(lambda: not really_dropped(a, b, c), "the path to work")
    b.run("sh", "-ec", firewall)
    findings = said_to_be_dropped(b)
    assert set(findings) == really_dropped(a, b, c) == dropped
    if findings:
        b.run("sh", "-ec", "; ".join(each["command"] for each in findings.values()))
        assert set(said_to_be_dropped(b)) == really_dropped(a, b, c) == set()


def test_a_relay_logs_its_firewall_and_routes_once_the_remedies_are_applied(rig):
    a, b, c = rig.chain(3)
    b.run("sh", "-ec", iptables(*LIKE_UFW))
    alone = doctor(b)["findings"]
    assert [each["code"] for each in alone] == [
        "firewall-control",
        "firewall-forward",
        "firewall-trap",
    ]
    assert "the policy of chain INPUT in the iptables-nft table filter" in alone[0]["problem"]
    for box in (a, b, c):
        box.start()
    assert [logged(b, each["code"]) for each in alone] == alone
    assert doctor(b, under=["setpriv", "--bounding-set=-net_admin"])["findings"] == alone

    b.run("sh", "-ec", "; ".join(each["command"] for each in alone))
    assert found(b) == []
    a.reaches(c.address)
    eventually(lambda: b.log.count("no longer so: the firewall") == 3, "the daemon to see that")


def test_a_firewall_that_lets_out_only_by_the_mesh_interface_starves_the_trap(rig):
    a, b, c = rig.chain(3)
    a.run("sh", "-ec", nft("output", 'oifname { "lo", "mesh0" } accept', policy="drop"))
    rig.start([a, b, c])
    (finding,) = doctor(a)["findings"]
    assert finding["code"] == "firewall-trap"
    assert not a.pings(c.address)
    a.run("sh", "-ec", finding["command"])
    a.reaches(c.address)


def test_with_source_nat_the_trap_needs_no_rule(rig):
    a, b, c = rig.chain(3)
    a.run("sh", "-ec", nft("output", 'oifname { "lo", "mesh0" } accept', policy="drop"))
    a.run("sh", "-ec", iptables("-t nat -A POSTROUTING -o eth0 -j MASQUERADE"))
    rig.start([a, b, c])
    assert found(a) == []
    a.reaches(c.address)
